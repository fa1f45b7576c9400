"""Reading a caller's edges, and showing them."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..base import Copula
from ..elliptical.base import EllipticalCopula
from ..rotated import RotatedCopula
from .structure import Link


class Edge(NamedTuple):
    """The `copula` of `F(i | given)` and `F(j | given)`, for `(i, j) = pair`."""

    pair: tuple[int, int]
    given: tuple[int, ...]
    copula: Copula


def read_edge(edge: Any) -> tuple[Link, Copula]:
    """Check one `((i, j), given, copula)`."""
    try:
        (first, second), given, copula = edge
        link = Link((_variable(first), _variable(second)), tuple(sorted(map(_variable, given))))
    except (TypeError, ValueError):
        raise ValueError(
            "each edge must be ((i, j), given, copula), where i, j and the sequence given are "
            f"variables counted from 0, but got {edge!r}"
        ) from None
    if len(set(link.variables)) < len(link.variables):
        raise ValueError(f"edge {link} must name each variable once")
    if not isinstance(copula, Copula):
        raise ValueError(f"edge {link} must have a copula, but got {type(copula).__name__}")
    if copula._dim != 2:
        raise ValueError(f"edge {link} must have a bivariate copula, but got d = {copula._dim}")
    return link, copula


def _variable(value: Any) -> int:
    if isinstance(value, bool) or operator.index(value) < 0:
        raise ValueError
    return operator.index(value)


def table(edges: Sequence[Edge]) -> str:
    """A line for each edge, tree by tree, in aligned columns."""
    rows: list[tuple[str, ...]] = [("tree", "pair", "given", "copula", "flip", "parameters", "tau")]
    for pair, given, copula in sorted(edges, key=lambda edge: len(edge.given)):
        inner, flipped = copula, set[int]()
        while isinstance(inner, RotatedCopula):
            inner, flipped = inner._copula, flipped ^ set(inner.flip)
        places = (pair, given, [pair[place] for place in sorted(flipped)])
        names = [", ".join(map(str, each)) for each in places]
        family = type(inner).__name__.removesuffix("Copula")
        rows.append(
            (str(len(given) + 1), *names[:2], family, names[2], _parameters(inner), _tau(copula))
        )
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _parameters(copula: Copula) -> str:
    named = {k: v for k, v in copula._arguments.items() if isinstance(v, Tensor)}
    if isinstance(copula, EllipticalCopula):
        named = {k: v for k, v in named.items() if k == "df"}
        named = {"rho": copula._scale_tril[..., 1, 0], **named}
    return ", ".join(f"{name} {_number(value, '.4g')}" for name, value in named.items())


def _tau(copula: Copula) -> str:
    try:
        return _number(copula.kendall_tau()[..., 0, 1], " .3f")
    except NotImplementedError:
        return ""


def _number(value: Tensor, form: str) -> str:
    return format(value.item(), form) if value.numel() == 1 else f"of shape {tuple(value.shape)}"
