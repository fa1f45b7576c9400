"""Binomial draws in float64, exact for every count that float64 holds."""

import torch
from torch import Generator, Tensor

from . import compat

# torch's acceptance test has a rounding error of `count * eps`, which is below 1e-6 up to here.
KERNEL_LIMIT = 2.0**31
# By Hoeffding's bound, a draw is this many `sqrt(count)` from its mean with chance below 1e-30.
_BRACKET = 6.0


def split_count(
    count: Tensor, first: Tensor, second: Tensor, generator: Generator | None, *, huge: bool
) -> Tensor:
    """How many of `count` trials fall to the mass `first` and not to the mass `second`.

    The masses broadcast to `count`, and must not be NaN. Pass `huge` unless every count is known
    to be within `KERNEL_LIMIT`.
    """
    # Drawing the rarer outcome spares a probability near 1, which has lost its complement.
    chance = (torch.minimum(first, second) / (first + second)).nan_to_num(0.0).expand(count.shape)
    draw = _bracketed if huge else torch.binomial
    rarer = draw(count, chance, generator)
    return torch.where(first <= second, rarer, count - rarer)


def _bracketed(count: Tensor, chance: Tensor, generator: Generator | None) -> Tensor:
    """A binomial draw through one of about `12 sqrt(count)` trials.

    The draw is the number of `count` uniforms below `chance`. Two order statistics that bracket
    `chance` come from three gamma draws, and only the uniforms between them are left to count.
    """
    mean, margin = count * chance, _BRACKET * count.sqrt() + 1
    low = (mean - margin).floor().clamp_min(0)
    high = torch.minimum((mean + margin).ceil(), count + 1)
    ranks = torch.stack([low, high - low, count + 1 - high])
    gaps = compat.standard_gamma(ranks.clamp_min(1), generator) * (ranks > 0)
    within = (chance * gaps.sum(0) - gaps[0]) / gaps[1]
    return low + torch.binomial(high - low - 1, within.clamp(0, 1), generator)
