"""Incomplete rows of a copula, alone or joined to its marginals."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from ..copulas.cube import CubeDistribution, choose_tails, inside, pick
from ..copulas.joint import CopulaDistribution, discrete
from ..copulas.joint.incomplete import masked_rows
from ..core.backend.tracing import refuse_tracing, uncompiled
from ..core.parameters import broadcast_shapes
from ..special.tails import Tails
from .family import Family


class _Cube(Family):
    def log_prob(self, law: Any, value: Tensor, observed: Tensor) -> Tensor:
        return law._log_prob_observed(*self._rows(law, value, observed))

    def draw(
        self, law: Any, value: Tensor, observed: Tensor, generator: Generator | None
    ) -> Tensor:
        return inside(law._draw_missing(*self._rows(law, value, observed), generator).probability)

    def typical(self, law: Any) -> Tensor:
        return law._like.new_full((), 0.5)

    @staticmethod
    def _rows(law: Any, value: Tensor, observed: Tensor) -> tuple[Tails, Tensor]:
        return masked_rows(law, Tails.of(torch.where(observed, value, 0.5)), observed)


class _Continuous(Family):
    def log_prob(self, law: Any, value: Tensor, observed: Tensor) -> Tensor:
        return law._log_prob(value, observed)

    def draw(
        self, law: Any, value: Tensor, observed: Tensor, generator: Generator | None
    ) -> Tensor:
        tails = law._tails_inside(law._marginals.typical_where(~observed, value))
        return _completed(law, tails, observed, generator)

    def typical(self, law: Any) -> Tensor:
        return law._marginals.typical(law._like)


class _Counts(_Continuous):
    """An observed count stands for an interval of the copula, so each pattern is worked apart."""

    def log_prob(self, law: Any, value: Tensor, observed: Tensor) -> Tensor:
        def score(index: tuple[int, ...], rows: Tensor) -> Tensor:
            if not index:
                return rows.new_zeros(1)
            return law._marginal(index)._log_prob(pick(rows, index))[..., None]

        return _by_pattern(score, law, value, observed, 1)[..., 0]

    @torch.no_grad()
    def draw(
        self, law: Any, value: Tensor, observed: Tensor, generator: Generator | None
    ) -> Tensor:
        wide = law._widened()

        def complete(index: tuple[int, ...], rows: Tensor) -> Tensor:
            dim, counts = rows.shape[-1], tuple(j for j in index if j in law._discrete)
            if len(index) == dim:
                return rows
            discrete.require_tractable(wide._copula, counts)
            tails, positions = wide._tails_inside(rows), torch.arange(dim, device=rows.device)
            for j in counts:
                low = wide._marginals.chosen(counts).tails(rows[..., j, None] - 1).log_odds[..., 0]
                copula, high = wide._copula._marginal(index), pick(tails.log_odds, index)
                drawn = discrete.draw_in_interval(copula, index.index(j), low, high, generator)
                tails = choose_tails(positions == j, Tails.of_log_odds(drawn[..., None]), tails)
            mask = torch.stack([positions == j for j in (-1, *index)]).any(0)
            return _completed(wide, tails, mask, generator)

        return _by_pattern(complete, wide, value.double(), observed, law._event_shape[0]).to(
            value.dtype
        )


def family_of(law: CubeDistribution | CopulaDistribution) -> Family:
    """Raise `ValueError` unless the copula can integrate out any of its coordinates."""
    copula: Any = law
    while hasattr(copula, "copula"):  # a joint, rotated or conditional law
        copula = copula.copula
    if type(copula)._log_prob_observed is CubeDistribution._log_prob_observed:
        raise ValueError(
            "distribution must have a closed form for any subset of its coordinates, "
            f"which {type(copula).__name__} has not"
        )
    if isinstance(law, CubeDistribution):
        return _Cube()
    return _Counts() if law._discrete else _Continuous()


def _completed(law: Any, tails: Tails, observed: Tensor, generator: Generator | None) -> Tensor:
    rows, observed = masked_rows(law._copula, tails, observed)
    drawn = law._copula._draw_missing(rows, observed, generator)
    # The quantile of an observed tail is not used, and far out its slope could be infinite.
    return law._marginals.quantile(masked_rows(law._copula, drawn, ~observed)[0])


@uncompiled
def _by_pattern(
    function: Callable[[tuple[int, ...], Tensor], Tensor],
    law: Any,
    value: Tensor,
    observed: Tensor,
    width: int,
) -> Tensor:
    """`function(observed coordinates, rows)`, which gives `width` numbers a row, for each pattern.

    Rows are taken whole along the axes of the law's batch, with typical values in the members that
    have another pattern.
    """
    refuse_tracing("NanMasked with discrete marginals", "it loops over the patterns in the data")
    batch, dim = law._parameter_shape, value.shape[-1]
    shape = broadcast_shapes({"value": value.shape[:-1], "the distribution": batch})
    outer = shape[: len(shape) - len(batch)]
    inner = shape[len(outer) :]
    value, observed = (
        each.expand(*shape, dim).reshape(outer.numel(), *inner, dim) for each in (value, observed)
    )
    result = value.new_zeros(len(value), *inner, width)
    for pattern in observed.reshape(-1, dim).unique(dim=0):
        matches = (observed == pattern).all(-1, keepdim=True)
        chosen = matches.flatten(1).any(1).nonzero()[:, 0]
        matches = matches[chosen]
        rows = law._marginals.typical_where(~(matches & pattern), value[chosen])
        index = tuple(pattern.nonzero()[:, 0].tolist())
        result = result.index_add(0, chosen, torch.where(matches, function(index, rows), 0.0))
    return result.view(*shape, width)
