"""The t law's tails and quantile with their derivatives, for a finite `df` and finite points.

A point is `x exp(log_scale)`, and its depth is `-log P(|T| > |point|)`. Values are computed without
a graph. Their slopes follow from those of the depth, and are smooth through zero.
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

    Attributes:
        log_decay: `-df / 2 log(1 + point^2 / df)`.
        excess: the depth is `log(1 + excess) - log_decay`.
        by_x, by_df: the derivatives of the depth, times the sign of the point.
    """

    _smaller_tail: Tensor | None = None

    def __init__(self, x: Tensor, log_scale: Tensor, law: Expansion, slopes: bool) -> None:
        df, unit, self.x = law.df, law.unit, x
        stretch = log_scale.exp() * unit
        ratio = x * stretch
        square = ratio * ratio
        if known_at_most(square, _FAR**2):
            log_kernel = square.log1p()
        else:
            room = math.log(_FAR) - unit.detach().log() - x.detach().abs().log()
            kept = torch.minimum(log_scale, room)
            stretch = (kept.exp() * unit).clamp_max(torch.finfo(x.dtype).max)
            ratio = x * stretch
            square = ratio * ratio
            log_kernel = square.log1p().add(log_scale - kept, alpha=2)
        self.sign, self.log_decay = x.detach().sign(), log_kernel * (df * constant(-0.5, df))
        shrink = (square + constant(1, df)).rsqrt_()
        signed = ratio * shrink
        y = signed * self.sign
        if not slopes:
            self.excess = law.excess(y).mul_(y)
            return
        centre, excess, drift = law.excess_and_drift(y)
        self.excess = excess * y
        hazard = torch.addcmul(centre, centre, self.excess)
        self.by_x = hazard * (stretch * shrink)
        by_log_df = signed * drift.sub(hazard, alpha=0.5)
        self.by_df = torch.addcmul(by_log_df, self.sign, self.log_decay, value=-1) / df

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
    inputs = x, log_scale, df
    moving = needs_grad(*inputs)
    point = _Point(x.detach(), log_scale.detach(), expand(df.detach(), kept), moving)
    if not moving:
        return measure.value(point)

    def slopes(point: _Point) -> tuple[Tensor, ...]:
        rate = measure.rate(point)
        by_x = rate * point.by_x
        return by_x, by_x * point.x, rate * point.by_df

    def again(_: Tensor, x: Tensor, log_scale: Tensor, df: Tensor) -> tuple[Tensor, ...]:
        return slopes(_Point(x, log_scale, Expansion(df), True))

    return attach_kept_slopes(measure.value(point), inputs, slopes(point), again)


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
    """The point `x exp(depth / df)`, which leaves `x` of modest size and gives it all the gradient.

    `fall` is `exp(-2 depth / df) - 1`.
    """

    x: Tensor
    fall: Tensor


def quantile_at(level: Level, df: Tensor, law: Expansion) -> Quantile:
    """The inverse of `level_at`, in the dtype of `df`. `law` is the expansion of `df.detach()`."""
    measure, parts = level.measure, (level.value, level.side, level.depth)
    value, side, depth = (each.to(dtype=df.dtype) for each in parts)
    fall = (depth * (constant(-2, df) / law.df)).expm1_()
    x = law.damped_lower_quantile(fall).copysign(side)
    if not needs_grad(value, df):
        return Quantile(x, fall)

    def by_level(point: _Point) -> Tensor:
        return (measure.rate(point) * point.by_x).reciprocal()

    def again(x: Tensor, _: Tensor, df: Tensor, log_scale: Tensor) -> tuple[Tensor, ...]:
        point = _Point(x, log_scale, Expansion(df), True)
        return by_level(point), -point.by_df / point.by_x

    log_scale = depth / law.df
    point = _Point(x, log_scale, law, True)
    kept = by_level(point) if needs_grad(value) else None, (point.by_df / point.by_x).neg_()
    return Quantile(attach_kept_slopes(x, (value, df), kept, again, log_scale), fall)


def log_peak_ratio(df: Tensor, law: Expansion) -> Tensor:
    """The logarithm of the density at zero over the normal law's; `law` is as in `quantile_at`."""

    def slope(df: Tensor, excess: Tensor, drift: Tensor) -> tuple[Tensor]:
        return (torch.addcdiv(constant(-0.5, df), drift, excess) / df,)

    def again(_: Tensor, df: Tensor) -> tuple[Tensor]:
        return slope(df, *Expansion(df).centre())

    moving = needs_grad(df)
    excess, drift = law.centre(moving)
    value = (excess * law.unit).mul_(constant(math.sqrt(math.pi / 2), df)).log_()
    if not moving:
        return value
    return attach_kept_slopes(value, (df,), slope(law.df, excess, drift), again)
