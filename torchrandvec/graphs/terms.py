"""The statistics of an exponential random graph, and how one edge changes the named ones."""

import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from .statistics import closed_triples

Statistic: TypeAlias = str | Callable[[Tensor], Tensor]


class Terms:
    """A checked list of statistics. `count` is their number, or None if any is a function."""

    def __init__(self, statistics: Statistic | Sequence[Statistic]) -> None:
        listed = isinstance(statistics, Sequence) and not isinstance(statistics, str)
        self.statistics: list[Statistic] = list(statistics) if listed else [statistics]  # type: ignore[arg-type, list-item]
        if not self.statistics or not all(map(_is_known, self.statistics)):
            raise ValueError(
                "statistics must be one or more of 'edges', 'triangles', 'k-stars' for a whole "
                f"k >= 2 (such as '2-stars') and functions of the matrix, but got {statistics!r}"
            )
        self._names = [each for each in self.statistics if isinstance(each, str)]
        self.count = len(self._names) if len(self._names) == len(self.statistics) else None

    def evaluate(self, graphs: Tensor) -> Tensor:
        """All the statistics along a last axis, in float64, where counts are exact."""
        columns = [
            _count(each, graphs)[..., None] if isinstance(each, str) else _call(each, graphs)
            for each in self.statistics
        ]
        return torch.cat(columns, -1)

    def reads_per_sweep(self, n: int) -> int:
        """About how many entries of a matrix one Gibbs sweep reads."""
        per_pair = n * n if self.count is None else n if "triangles" in self._names else 1
        return n * (n - 1) // 2 * per_pair

    def effects(self, coefficients: Tensor, n: int) -> tuple[Tensor, Tensor | None]:
        """What an edge adds to its log odds: by the other edges at each end, and per triangle.

        The first has a last axis over the degrees from 0 to `n - 1`.
        """
        others = torch.arange(n, dtype=torch.float64, device=coefficients.device)
        by_degree, per_triangle = torch.zeros_like(others), None
        for name, coefficient in zip(self._names, coefficients.double().unbind(-1)):
            if name == "triangles":
                per_triangle = coefficient if per_triangle is None else per_triangle + coefficient
            else:
                gained = 0.5 if name == "edges" else _choose(others, _rays(name) - 1)
                by_degree = by_degree + coefficient[..., None] * gained
        return by_degree, per_triangle


def _is_known(statistic: object) -> bool:
    if isinstance(statistic, str):
        return re.fullmatch(r"edges|triangles|([2-9]|[1-9][0-9]{1,2})-stars", statistic) is not None
    return callable(statistic)


def _rays(name: str) -> int:
    return int(name.removesuffix("-stars"))


def _choose(degrees: Tensor, k: int) -> Tensor:
    ways = degrees
    for taken in range(1, k):
        ways = ways * (degrees - taken) / (taken + 1)
    return ways


def _count(name: str, graphs: Tensor) -> Tensor:
    if name == "triangles":
        return closed_triples(graphs) / 3
    degrees = graphs.sum(-1).double()
    return degrees.sum(-1) / 2 if name == "edges" else _choose(degrees, _rays(name)).sum(-1)


def _call(function: Callable[[Tensor], Tensor], graphs: Tensor) -> Tensor:
    values, shape = function(graphs), graphs.shape[:-2]
    if not isinstance(values, Tensor) or shape not in (values.shape, values.shape[:-1]):
        got = (
            f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
        )
        raise ValueError(
            "a function in statistics must map matrices (..., n, n) to a tensor (...) or (..., r), "
            f"but got {got} from shape {tuple(graphs.shape)}"
        )
    return (values[..., None] if values.shape == shape else values).double()
