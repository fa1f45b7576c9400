"""The t law's tails and quantile with their derivatives, for a finite `df` and finite points.

A point is `x exp(log_scale)`, its ratio is `point / sqrt(df)`, and its depth is
`-log P(|T| > |point|)`. Values are computed without a graph. Their slopes follow from those of the
depth, and are smooth through zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.backend.device import known_at_most, needs_grad
from ...core.backend.kept_slopes import attach_kept_slopes
from ...core.backend.tables import constant
from ..tails import Tails
from .tables import Expansion, KeptExpansion, expand

DF_COST = 48  # numbers in a temporary, for each `df`
_FAR = 1e9  # beyond this ratio to `sqrt(df)`, the tail is a power of the point to rounding


class _Point:
    """What the depth of a point is made of. With `slopes`, its derivatives as well.

    Args:
        ratio: the point's ratio, over any constant.
        shrink: that constant over `sqrt(1 + point^2 / df)`.
        log_kernel: `log(1 + point^2 / df)`.

    Attributes:
        log_decay: `-df / 2 log_kernel`.
        excess: the depth is `log(1 + excess) - log_decay`.
        by_ratio, by_log_df: the derivatives of the depth, each with the other held, times the sign
            of the point.
    """

    _smaller_tail: Tensor | None = None

    def __init__(
        self, ratio: Tensor, shrink: Tensor, log_kernel: Tensor, law: Expansion, slopes: bool
    ) -> None:
        self.sign, self.log_decay = ratio.sign(), log_kernel * law.minus_half_df
        signed = ratio * shrink
        y = signed * self.sign
        if not slopes:
            self.excess = law.excess(y).mul_(y)
            return
        centre, excess, drift = law.excess_and_drift(y)
        self.excess = excess * y
        self.by_ratio = torch.addcmul(centre, centre, self.excess) * shrink
        self.by_log_df = torch.addcmul(signed * drift, self.sign, self.log_decay, value=-1)

    def smaller_tail(self) -> Tensor:
        if self._smaller_tail is None:
            twice = constant(2, self.excess).add(self.excess, alpha=2)
            self._smaller_tail = self.log_decay.exp() / twice
        return self._smaller_tail


class Measure(NamedTuple):
    """A way to state a probability: its value at a point, and its slope in the signed depth."""

    value: Callable[[_Point], Tensor]
    rate: Callable[[_Point], Tensor]


def _probability(point: _Point) -> Tensor:
    end = constant(0.5, point.sign).add(point.sign, alpha=0.5)
    return torch.addcmul(end, point.sign, point.smaller_tail(), value=-1)


def _log_odds(point: _Point) -> Tensor:
    rest = (2 * point.excess).sub_(point.log_decay.expm1()).log1p_()
    return rest.sub_(point.log_decay).mul_(point.sign)


PROBABILITY = Measure(_probability, _Point.smaller_tail)
LOG_ODDS = Measure(_log_odds, lambda point: (1 - point.smaller_tail()).reciprocal())


def level_at(
    measure: Measure, kept: KeptExpansion | None, x: Tensor, log_scale: Tensor, df: Tensor
) -> Tensor:
    """`P(T <= x exp(log_scale))`, as `measure` states it."""

    def point_and_slopes(
        x: Tensor, log_scale: Tensor, law: Expansion, moving: bool
    ) -> tuple[_Point, tuple[Tensor, ...]]:
        stretch, ratio, square, log_kernel = _stretched(x, log_scale, law.unit)
        point = _Point(ratio, (square + constant(1, x)).rsqrt_(), log_kernel, law, moving)
        if not moving:
            return point, ()
        by_log_scale = point.by_ratio * ratio
        by_df = point.by_log_df.sub(by_log_scale, alpha=0.5) / law.df
        rate = measure.rate(point)
        return point, (rate * (point.by_ratio * stretch), rate * by_log_scale, rate * by_df)

    def again(_: Tensor, x: Tensor, log_scale: Tensor, df: Tensor) -> tuple[Tensor, ...]:
        return point_and_slopes(x, log_scale, Expansion(df), True)[1]

    inputs, law = (x, log_scale, df), expand(df.detach(), kept)
    point, slopes = point_and_slopes(x.detach(), log_scale.detach(), law, needs_grad(*inputs))
    value = measure.value(point)
    return attach_kept_slopes(value, inputs, slopes, again) if slopes else value


def _stretched(x: Tensor, log_scale: Tensor, unit: Tensor) -> tuple[Tensor, ...]:
    """What turns `x` into its ratio, that ratio, its square, and the log kernel.

    A far ratio is held at `_FAR`, and only the log kernel goes on growing.
    """
    stretch = log_scale.exp() * unit
    ratio = x * stretch
    square = ratio * ratio
    if known_at_most(square, _FAR**2):
        return stretch, ratio, square, square.log1p()
    room = math.log(_FAR) - unit.detach().log() - x.detach().abs().log()
    kept = torch.minimum(log_scale, room)
    stretch = (kept.exp() * unit).clamp_max(torch.finfo(x.dtype).max)
    ratio = x * stretch
    square = ratio * ratio
    return stretch, ratio, square, square.log1p().add(log_scale - kept, alpha=2)


class Level(NamedTuple):
    """A probability as a `measure` states it, with its point's side and depth without a graph."""

    measure: Measure
    value: Tensor
    side: Tensor  # it has the sign of the point
    depth: Tensor

    @classmethod
    def of_probability(cls, p: Tensor) -> "Level":
        """The depth is in float64: at small `df` a copula magnifies its rounding."""
        twice = p.detach() * constant(2, p)
        depth = twice.minimum(constant(2, p) - twice).double().log_().neg_()
        return cls(PROBABILITY, p, twice - constant(1, p), depth)

    @classmethod
    def of_tails(cls, tails: Tails) -> "Level":
        log_odds = tails.log_odds
        return cls(LOG_ODDS, log_odds, log_odds.detach(), depth_of(tails))


def depth_of(tails: Tails) -> Tensor:
    """Without a graph."""
    return -math.log(2) - torch.minimum(tails.log_lower.detach(), tails.log_upper.detach())


class Quantile(NamedTuple):
    """The point `sqrt(df) ratio exp(depth / df)`. `ratio` is of modest size, and has the gradient.

    `fall` is `exp(-2 depth / df) - 1`, which is held constant like the exponential.
    """

    ratio: Tensor
    fall: Tensor


def quantile_at(level: Level, df: Tensor, law: Expansion) -> Quantile:
    """The inverse of `level_at`, in the dtype of `df`. `law` is the expansion of `df.detach()`."""
    measure, parts = level.measure, (level.value, level.side, level.depth)
    value, side, depth = (each.to(dtype=df.dtype) for each in parts)
    log_fall = depth / law.minus_half_df
    fall = log_fall.expm1()
    ratio = law.damped_lower_ratio(fall).copysign(side)
    if not needs_grad(value, df):
        return Quantile(ratio, fall)

    def by_level(point: _Point) -> Tensor:
        return (measure.rate(point) * point.by_ratio).reciprocal()

    def by_df(point: _Point, df: Tensor) -> Tensor:
        return (point.by_log_df / point.by_ratio / df).neg_()

    def again(ratio: Tensor, _: Tensor, df: Tensor, log_fall: Tensor) -> tuple[Tensor, ...]:
        point = _damped_point(ratio, log_fall.expm1(), log_fall, Expansion(df))
        return by_level(point), by_df(point, df)

    point = _damped_point(ratio, fall, log_fall, law)
    kept = by_level(point) if needs_grad(value) else None, by_df(point, law.df)
    return Quantile(attach_kept_slopes(ratio, (value, df), kept, again, log_fall), fall)


def _damped_point(ratio: Tensor, fall: Tensor, log_fall: Tensor, law: Expansion) -> _Point:
    rest = torch.addcmul(fall, ratio, ratio)
    return _Point(ratio, (rest + constant(1, rest)).rsqrt_(), rest.log1p() - log_fall, law, True)


def log_peak_ratio(law: Expansion, slope: bool) -> tuple[Tensor, ...]:
    """The log of the density at zero over the normal law's; with `slope`, that in `log df` too."""
    excess, drift = law.centre(slope)
    value = (excess * law.unit * constant(math.sqrt(math.pi / 2), excess)).log()
    return (value, torch.addcdiv(constant(-0.5, excess), drift, excess)) if slope else (value,)
