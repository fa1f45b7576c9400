"""The law of the log odds of a beta variable, from which the gamma law follows too.

Everything here is in float64. Its density is log-concave and its own log odds of probability are
nearly linear in both tails, which is what the integrals, the solver and the tables rely on.
"""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ...core.backend.device import known_true
from ...core.backend.tables import Table
from ..branches import either
from ..stirling import digamma_excess, log_gamma_ratio, log_peak
from . import integrals
from .effort import Effort

# Beyond these log odds of probability, a tail over its density is the inverse of the score to more
# digits than a difference of their logarithms keeps.
FAR = 1e8
SIGNS = Table([1, -1])


def odds_unit(a: Tensor, b: Tensor) -> Tensor:
    """A constant near the typical odds. Measured from it, log odds keep their digits."""
    return a.detach().clamp_min(1) / b.detach().clamp_min(1)


class BetaOdds:
    """The law of `s = log(x / (1 - x) / odds_unit(a, b))` for `x ~ Beta(a, b)`.

    The shapes must have as many axes as the points.
    """

    def __init__(self, a: Tensor, b: Tensor, effort: Effort) -> None:
        self.shapes, self.effort = torch.stack(torch.broadcast_tensors(a, b)), effort
        self.a, self.b = self.shapes.unbind()
        self.total = self.a + self.b
        self.sizes = self.shapes.detach().clamp_min(1)
        self.unit = self.sizes[0] / self.sizes[1]
        self.log_unit = self.unit.log()
        self.mode = torch.sub(*(self.shapes / self.sizes).log())
        self.swapped = self.a > self.b
        self._small, self._large = torch.where(self.swapped, self.mirrored, self.shapes).unbind()
        self._toward_large = sign_unless(self.swapped, self.a)
        self._share = self._small / self.total
        self._saturated = (40 - self._share.detach().log()).clamp_max(700)

    @cached_property
    def mirrored(self) -> Tensor:
        return self.shapes.flip(0)

    @cached_property
    def mirrored_unit(self) -> Tensor:
        return self.sizes[1] / self.sizes[0]

    @cached_property
    def log_peak(self) -> Tensor:
        first, second, both = log_peak(torch.cat([self.shapes, self.total[None]])).unbind()
        return first + (second - both)

    @cached_property
    def log_limits(self) -> Tensor:
        """`log(P(X <= x) / (b x)^a)` as `x` goes to 0, stacked with its mirror image at 1."""
        bases = torch.stack([self.mirrored, torch.ones_like(self.shapes)])
        return torch.sub(*log_gamma_ratio(bases, self.shapes))

    def log_shares(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithms of the smaller and the larger shape's share, less those at the mode."""
        distance = self._toward_large * (s - self.mode)
        held = distance.clamp_max(self._saturated)  # from there on the smaller shape has it all
        fall = torch.log1p(self._share * held.expm1())
        return held - fall, (self._saturated - distance).clamp_max(0) - fall

    def log_kernel(self, log_shares: tuple[Tensor, Tensor]) -> Tensor:
        """The log density, less that at the mode."""
        return torch.addcmul(self._small * log_shares[0], self._large, log_shares[1])

    def pulls(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """`a (1 - x)` and `b x`, whose difference is the derivative of the log density."""
        logit = s + self.log_unit
        return self.a * torch.sigmoid(-logit), self.b * torch.sigmoid(logit)


class Point:
    """The functions of a `BetaOdds` at finite points `s`, which have the full broadcast shape."""

    def __init__(self, law: BetaOdds, s: Tensor) -> None:
        self.law, self.s = law, s
        self._log_shares = law.log_shares(s)

    @cached_property
    def log_density(self) -> Tensor:
        return self.law.log_peak + self.law.log_kernel(self._log_shares)

    @cached_property
    def score(self) -> Tensor:
        """The derivative of `log_density`."""
        return torch.sub(*self.law.pulls(self.s))

    def log_odds(self) -> Tensor:
        """`log(P(S <= s) / P(S > s))`, for a point and shapes without a graph."""
        flipped, sign, a, b, x, log_bx, side, near = self._mirrored
        limit = torch.where(flipped, self.law.log_limits[1], self.law.log_limits[0])
        arguments = x, a, b, torch.addcmul(limit, a, log_bx), side, self.log_density
        return sign * self._either(near, _series_odds, _rule_odds, arguments)

    def steepness(self, log_odds: Tensor) -> Tensor:
        """The derivative of `log_odds` in `s`, given its value."""
        far = log_odds.abs() > FAR
        log_slope = self.log_density + torch.sub(log_odds, logsigmoid(log_odds), alpha=2)
        if known_true(lambda: ~far, far):
            return log_slope.exp()
        return torch.where(far, self.score.abs(), log_slope.masked_fill(far, 0).exp())

    def shifts(self, count: int) -> Tensor:
        """The derivatives of a quantile in the first `count` shapes, with `odds_unit` held."""
        flipped, sign, a, b, x, log_bx, side, near = self._mirrored
        law = self.law
        shapes, others = law.shapes[:count], law.mirrored[:count]
        of_far_shape = torch.stack([flipped, ~flipped][:count])
        is_large = torch.stack([law.swapped, ~law.swapped][:count])
        excess = digamma_excess(shapes, others)
        scores = torch.where(is_large, self._log_shares[1], self._log_shares[0]) + excess
        own = law.total.digamma() - others.log() - (1 + shapes).digamma()
        leading = torch.where(of_far_shape, excess + torch.log1p(others / shapes), own + log_bx)
        arguments = x, a, b, leading, side, scores, of_far_shape.to(x.dtype)
        return sign * self._either(near.expand(scores.shape), _series_shift, _rule_shift, arguments)

    @cached_property
    def _mirrored(self) -> tuple[Tensor, ...]:
        """The same point with `x <= 1/2`, by swapping the shapes where needed.

        With it come the side of the mode that it lies on, and whether the series reaches it.
        """
        law = self.law
        flipped = self.s > -law.log_unit
        sign = sign_unless(flipped, self.s)
        a, b = torch.where(flipped, law.mirrored, law.shapes).unbind()
        unit, s = torch.where(flipped, law.mirrored_unit, law.unit), sign * self.s
        odds = unit * s.exp()
        x, log_bx = odds / (1 + odds), s + (unit * b).log() - odds.log1p()
        side = sign_unless(s < sign * law.mode, s)
        return flipped, sign, a, b, x, log_bx, side, b * x <= integrals.SERIES_REACH

    def _either(
        self, near: Tensor, series: Callable, rule: Callable, arguments: tuple[Tensor, ...]
    ) -> Tensor:
        effort = self.law.effort
        return either(near, partial(series, effort), partial(rule, effort), *arguments)


def sign_unless(negative: Tensor, like: Tensor) -> Tensor:
    """-1 where the mask holds, and 1 elsewhere."""
    plus, minus = SIGNS.like(like).unbind()
    return torch.where(negative, minus, plus)


def _series_odds(
    effort: Effort, x: Tensor, a: Tensor, b: Tensor, leading: Tensor, *_: Tensor
) -> Tensor:
    # Every term is of order `a`, so for a tiny shape the complement keeps its digits too.
    log_lower = leading + torch.log1p(a * integrals.series(a, b, x, effort))
    return log_lower - log_lower.expm1().abs().log()


def _rule_odds(
    effort: Effort, x: Tensor, a: Tensor, b: Tensor, _: Tensor, side: Tensor, log_density: Tensor
) -> Tensor:
    log_tail = log_density + integrals.quadrature(a, b, x, side, effort)[2].sum(0).log()
    return side * (torch.log1p(-log_tail.exp()) - log_tail)


def _series_shift(effort: Effort, x: Tensor, a: Tensor, b: Tensor, *rest: Tensor) -> Tensor:
    leading, _, _, of_far_shape = rest
    total, by_a, by_b = integrals.series_slopes(a, b, x, effort)
    change = torch.addcmul(torch.where(of_far_shape > 0, by_b, by_a), leading, 1 + total)
    return change / (-a * (b * torch.log1p(-x)).exp())


def _rule_shift(effort: Effort, x: Tensor, a: Tensor, b: Tensor, *rest: Tensor) -> Tensor:
    _, side, score, of_far_shape = rest
    t, fall, weights = integrals.quadrature(a, b, x, side, effort)
    change = score * weights.sum(0) - (weights * fall).sum(0)
    return side * torch.addcmul(change, 1 - of_far_shape, (weights * t).sum(0))
