"""Multinomial draws as sequences of binomial ones, exact for every count that float64 holds."""

from collections.abc import Callable

import torch
from torch import Generator, Size, Tensor

from ..backend import private_torch
from ..backend.device import on_host
from ..validation import surely_finite
from . import poisson_tables

# torch's acceptance test has a rounding error of `count * eps`, which is below 1e-6 up to here.
KERNEL_LIMIT = 2.0**32
# By Hoeffding's bound, a draw is this many `sqrt(count)` from its mean with chance below 1e-30.
_BRACKET = 6.0
# More outcomes than this are drawn as groups first, so that the steps number `O(log d)`.
_LONGEST_CHAIN = 16

Binomial = Callable[[Tensor, Tensor, Generator | None], Tensor]


def multinomial(
    total: Tensor, probs: Tensor, shape: Size, generator: Generator | None, bound: float
) -> Tensor:
    """Share `total` trials, at most `bound`, among the outcomes on the last axis of `probs`.

    `total` and the other axes of `probs` broadcast to `shape`. NaN gives NaN.
    """
    if on_host(probs) and total.numel() == 1 and probs.numel() == probs.shape[-1] <= shape.numel():
        law = total.item(), probs.reshape(-1).tolist()
        if poisson_tables.pays(*law, shape.numel()):
            return poisson_tables.draw(*law, shape, generator)
    if surely_finite(total) and surely_finite(probs):
        return _distribute(total.expand(shape), probs, generator, bound)
    # torch's kernel would never return from a count of NaN.
    counts = _distribute(total.nan_to_num(0.0, 0.0, 0.0).expand(shape), probs, generator, bound)
    return counts + 0 * (total[..., None] + probs)


def _distribute(total: Tensor, masses: Tensor, generator: Generator | None, bound: float) -> Tensor:
    # Drawing the rarest first spares a chance near 1, which has lost its complement to rounding.
    masses, order = masses.sort(descending=True)
    masses = masses.view((1,) * (total.dim() + 1 - masses.dim()) + masses.shape).movedim(-1, 0)
    binomial = torch.binomial if bound <= KERNEL_LIMIT else _bracketed
    counts = _in_groups(total, masses, binomial, generator).movedim(0, -1)
    return counts.new_empty(counts.shape).scatter_(-1, order.expand(counts.shape), counts)


def _in_groups(
    total: Tensor, masses: Tensor, binomial: Binomial, generator: Generator | None
) -> Tensor:
    """Counts for falling masses on the first axis."""
    size = len(masses)
    if size <= _LONGEST_CHAIN:
        return _in_sequence(total, masses, binomial, generator)
    groups = -(-size // _LONGEST_CHAIN)
    padding = masses.new_zeros(-size % groups, *masses.shape[1:])
    grid = torch.cat([masses, padding]).unflatten(0, (-1, groups))
    totals = _in_groups(total, grid.sum(0), binomial, generator)
    return _in_sequence(totals, grid, binomial, generator).flatten(0, 1)[:size]


def _in_sequence(
    total: Tensor, masses: Tensor, binomial: Binomial, generator: Generator | None
) -> Tensor:
    """Each outcome, from the last, takes a binomial share of the trials that are left."""
    chances = (masses / masses.cumsum(0)).nan_to_num(0.0).expand(-1, *total.shape)
    counts = []
    for chance in chances.unbind()[:0:-1]:
        counts.append(binomial(total, chance, generator))
        total = total - counts[-1]
    return torch.stack([total, *reversed(counts)])


def _bracketed(count: Tensor, chance: Tensor, generator: Generator | None) -> Tensor:
    """A binomial draw through one of about `12 sqrt(count)` trials.

    The draw is the number of `count` uniforms below `chance`. Two order statistics that bracket
    `chance` come from three gamma draws, and only the uniforms between them are left to count.
    """
    mean, margin = count * chance, _BRACKET * count.sqrt() + 1
    low = (mean - margin).floor().clamp_min(0)
    high = torch.minimum((mean + margin).ceil(), count + 1)
    ranks = torch.stack([low, high - low, count + 1 - high])
    gaps = private_torch.standard_gamma(ranks.clamp_min(1), generator) * (ranks > 0)
    within = (chance * gaps.sum(0) - gaps[0]) / gaps[1]
    return low + torch.binomial(high - low - 1, within.clamp(0, 1), generator)
