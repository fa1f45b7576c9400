"""The t law's tails and quantile with their derivatives, for a finite `df` and finite points.

A point is `x exp(log_scale)`, and its depth is `-log P(|T| > |point|)`. Values are computed without
a graph. Their slopes follow from those of the depth, and are smooth through zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.backend.device import known_true, needs_grad
from ...core.backend.kept_slopes import attach_kept_slopes
from ..tails import Tails
from .tables import Expansion

DF_COST = 48  # numbers in a temporary, for each `df`
_FAR = 1e9  # beyond this ratio to `sqrt(df)`, the tail is a power of the point to rounding


class _Point:
    """What the depth of a point is made of. With `slopes`, its derivatives as well.

    Attributes:
        decay: `df / 2 log(1 + point^2 / df)`.
        excess: the depth is `decay + log(1 + excess)`.
        by_x, by_df: the derivatives of the depth, times the sign of the point.
    """

    def __init__(self, x: Tensor, log_scale: Tensor, law: Expansion, slopes: bool) -> None:
        df, self.x = law.df, x
        unit = df.rsqrt()
        stretch = log_scale.exp() * unit
        ratio = x * stretch
        square = ratio * ratio
        if known_true(lambda: square.numel() > 0 and square.amax() < _FAR**2, square):
            log_kernel = square.log1p()
        else:
            room = math.log(_FAR) - unit.detach().log() - x.detach().abs().log()
            kept = torch.minimum(log_scale, room)
            stretch = (kept.exp() * unit).clamp_max(torch.finfo(x.dtype).max)
            ratio = x * stretch
            square = ratio * ratio
            log_kernel = square.log1p().add(log_scale - kept, alpha=2)
        self.sign, self.decay = x.detach().sign(), log_kernel * (df / 2)
        shrink = (square + 1).rsqrt()
        signed = ratio * shrink
        y = signed.abs()
        if not slopes:
            self.excess = law.excess(y) * y
            return
        centre, excess, drift = law.excess_and_drift(y)
        self.excess = excess * y
        hazard = (self.excess + 1) * centre
        self.by_x = hazard * (stretch * shrink)
        self.by_df = (
            torch.addcmul(self.sign * self.decay, signed, drift.sub(hazard, alpha=0.5)) / df
        )

    def both_tails(self) -> Tensor:
        return (-self.decay).exp() / (self.excess + 1)


class Measure(NamedTuple):
    """A way to state a probability: its value at a point, and its slope in the signed depth."""

    value: Callable[[_Point], Tensor]
    rate: Callable[[_Point], Tensor]


def _probability(point: _Point) -> Tensor:
    return torch.addcmul((point.sign + 1).mul_(0.5), point.sign, point.both_tails(), value=-0.5)


def _log_odds(point: _Point) -> Tensor:
    rest = torch.rsub((-point.decay).expm1(), 2 * point.excess).log1p()
    return (point.decay + rest) * point.sign


PROBABILITY = Measure(_probability, lambda point: point.both_tails() / 2)
LOG_ODDS = Measure(_log_odds, lambda point: (1 - point.both_tails() / 2).reciprocal())


def level_at(measure: Measure, x: Tensor, log_scale: Tensor, df: Tensor) -> Tensor:
    """`P(T <= x exp(log_scale))`, as `measure` states it."""
    inputs = x, log_scale, df
    moving = needs_grad(*inputs)
    point = _Point(x.detach(), log_scale.detach(), Expansion(df.detach()), moving)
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
    """A probability as a `measure` states it, with its point's sign and depth without a graph."""

    measure: Measure
    value: Tensor
    sign: Tensor
    depth: Tensor

    @classmethod
    def of_probability(cls, p: Tensor) -> "Level":
        """The depth is in float64: at small `df` a copula magnifies its rounding."""
        twice = 2 * p.detach()
        return cls(PROBABILITY, p, (twice - 1).sign(), -twice.minimum(2 - twice).double().log())

    @classmethod
    def of_tails(cls, tails: Tails) -> "Level":
        log_odds = tails.log_odds
        return cls(LOG_ODDS, log_odds, log_odds.detach().sign(), depth_of(tails))


def depth_of(tails: Tails) -> Tensor:
    """Without a graph."""
    return -math.log(2) - torch.minimum(tails.log_lower.detach(), tails.log_upper.detach())


class Quantile(NamedTuple):
    """The point `x exp(log_scale)`, where `log_scale = depth / df` leaves `x` of modest size.

    The gradient is all in `x`. `fall` is `exp(-2 log_scale) - 1`.
    """

    x: Tensor
    log_scale: Tensor
    fall: Tensor


def quantile_at(level: Level, df: Tensor) -> Quantile:
    """The inverse of `level_at`, in the dtype of `df`."""
    law, measure, value = Expansion(df.detach()), level.measure, level.value.to(df.dtype)
    log_scale = level.depth.to(df.dtype) / law.df
    fall = (-2 * log_scale).expm1()
    x = law.damped_size(fall) * level.sign.to(df.dtype)
    if not needs_grad(value, df):
        return Quantile(x, log_scale, fall)

    def slopes(point: _Point) -> tuple[Tensor, ...]:
        return (measure.rate(point) * point.by_x).reciprocal(), -point.by_df / point.by_x

    def again(x: Tensor, _: Tensor, df: Tensor, log_scale: Tensor) -> tuple[Tensor, ...]:
        return slopes(_Point(x, log_scale, Expansion(df), True))

    kept = slopes(_Point(x, log_scale, law, True))
    return Quantile(attach_kept_slopes(x, (value, df), kept, again, log_scale), log_scale, fall)


def log_peak_ratio(df: Tensor) -> Tensor:
    """The logarithm of the density at zero over the normal law's."""

    def slopes(_: Tensor, df: Tensor) -> tuple[Tensor]:
        return (Expansion(df).centre()[1] / df,)

    peak, slope = Expansion(df.detach()).centre()
    value = (peak * math.sqrt(2 * math.pi)).log()
    return attach_kept_slopes(value, (df,), (slope / df.detach(),), slopes)
