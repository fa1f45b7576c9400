"""Multinomial draws as a tree of binomial ones, exact for every count that float64 holds.

torch's binomial kernel is used only on the host: CUDA's draws 24-bit uniforms, in float64 too.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Generator, Size, Tensor
from torch.nn.functional import pad

from ..backend import private_torch
from ..backend.device import on_host
from ..validation import surely_finite
from . import poisson_tables
from .basic import uniform

# torch's acceptance test has a rounding error of `count * eps`, which is below 1e-6 up to here.
KERNEL_LIMIT = 2.0**32
# By Hoeffding's bound, a draw is this many `sqrt(count)` from its mean with chance below 1e-30.
_BRACKET = 6.0
# `_narrowed` ends by inverting a distribution function that is known at so many counts.
_WINDOW = 32
_INVERTED_AT_ONCE = 1 << 16

Binomial = Callable[[Tensor, Tensor, Generator | None], Tensor]


def count_bound(counts: Tensor, may_wait: bool) -> float | None:
    """A bound on `counts`, or None if finding one would wait for the device without leave."""
    if not (may_wait or on_host(counts)):
        return None
    limits = (_WINDOW, 2.0**24, KERNEL_LIMIT)
    return next((n for n in limits if private_torch.all_true(counts <= n)), 2.0**53)


def multinomial(
    total: Tensor, probs: Tensor, shape: Size, generator: Generator | None, bound: float
) -> Tensor:
    """Share `total` trials, at most `bound`, among the outcomes on the last axis of `probs`.

    `total` and the other axes of `probs` broadcast to `shape`. NaN gives NaN.
    """
    binomial: Binomial = functools.partial(_narrowed, bound)
    if on_host(probs):
        binomial = torch.binomial if bound <= KERNEL_LIMIT else _bracketed
        if total.numel() == 1 and probs.numel() == probs.shape[-1] <= shape.numel():
            law = total.item(), probs.reshape(-1).tolist()
            if poisson_tables.pays(*law, shape.numel()):
                return poisson_tables.draw(*law, shape, generator)
    if surely_finite(total) and surely_finite(probs):
        return _distribute(total.expand(shape), probs, binomial, generator)
    # torch's kernels would never return from a count of NaN.
    counts = _distribute(total.nan_to_num(0.0, 0.0, 0.0).expand(shape), probs, binomial, generator)
    return counts + 0 * (total[..., None] + probs)


def _distribute(
    total: Tensor, masses: Tensor, binomial: Binomial, generator: Generator | None
) -> Tensor:
    """Pair the outcomes, share the trials among the pairs, and then within each pair."""
    size = masses.shape[-1]
    if size == 1:
        return total[..., None].clone()
    pairs = size // 2
    first, second, single = masses.split([pairs, pairs, size % 2], -1)
    joint = first + second
    counts = _distribute(total, torch.cat([joint, single], -1), binomial, generator)
    trials = counts[..., :pairs]
    # Drawing the rarer spares a chance near 1, which has lost its complement to rounding.
    chance = (torch.minimum(first, second) / joint).nan_to_num(0.0)
    rarer = binomial(trials, chance.expand_as(trials), generator)
    taken = torch.where(first <= second, rarer, trials - rarer)
    return torch.cat([taken, trials - taken, counts[..., pairs:]], -1)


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


def _narrowed(bound: float, count: Tensor, chance: Tensor, generator: Generator | None) -> Tensor:
    """A binomial draw in a fixed number of operations, decided by a 53-bit uniform.

    The draw is the number of `count` uniforms below `chance`. A round draws the order statistic
    whose rank is the mean, from two gamma draws. That leaves to count, up or down from this rank,
    the uniforms between it and `chance`: a binomial whose mean is about the root of the last.
    After the rounds it exceeds `_WINDOW` with a chance below 1e-19.
    """
    known, sign = torch.zeros_like(count), torch.ones_like(count)
    for _ in range(num_rounds(bound)):
        rank = torch.minimum((count * chance).round().clamp_min(1), count)
        after = count - rank
        shapes = torch.stack([rank.clamp_min(1), after.clamp_min(0) + 1])
        low, high = private_torch.standard_gamma(shapes, generator)
        gap = chance * (low + high) - low
        up = gap >= 0
        count = torch.where(up, after, (rank - 1).clamp_min(0))
        chance = gap.abs() / torch.where(up, high, low)
        known = torch.addcmul(known, sign, torch.where(up, rank, count))
        sign = torch.where(up, sign, -sign)
    window = math.ceil(bound) if 1 <= bound < _WINDOW else _WINDOW
    parts = (count, chance, uniform(count.shape, count, generator))
    blocks = zip(*(each.reshape(-1).split(_INVERTED_AT_ONCE) for each in parts))
    rest = torch.cat([_inverted(window, *block) for block in blocks])
    return torch.addcmul(known, sign, rest.view(count.shape))


def num_rounds(bound: float) -> int:
    """How many square roots take a mean of `bound` below `sqrt(2)`; none within the window."""
    return math.ceil(math.log2(math.log2(min(bound, 2.0**53)))) + 1 if bound > _WINDOW else 0


def _inverted(window: int, count: Tensor, chance: Tensor, level: Tensor) -> Tensor:
    """The binomial quantile at `level`, for vectors, if it is at most `window`."""
    rare = torch.minimum(chance, 1 - chance).clamp_min(0)
    below = torch.arange(1, window, dtype=count.dtype, device=count.device)[:, None]
    ratios = ((count + 1) / below - 1).clamp_min_(0).mul_(rare / (1 - rare))
    # The distribution function is in units of the probability of 0.
    sums = pad(ratios.cumprod(0), (0, 0, 1, 0), value=1.0).cumsum(0)
    drawn = torch.minimum((sums < level * (-count * (-rare).log1p()).exp()).sum(0), count)
    return torch.where(chance <= 0.5, drawn, count - drawn)
