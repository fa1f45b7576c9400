"""The law of the log odds of a beta variable, from which the gamma and t laws follow too.

Everything here is in float64. Its density is log-concave and its own log odds of probability are
nearly linear in both tails, which is what the integrals and the solver rely on.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ...core.backend.device import on_host
from ..branches import either
from ..stirling import digamma_excess, log_gamma_ratio, log_peak
from ..tails import log_complement
from . import integrals

# Beyond these log odds of probability, a tail over its density is the inverse of the score to more
# digits than a difference of their logarithms keeps.
FAR = 1e8


def odds_unit(a: Tensor, b: Tensor) -> Tensor:
    """A constant near the typical odds. Measured from it, log odds keep their digits."""
    return a.detach().clamp_min(1) / b.detach().clamp_min(1)


def density_over_tails(
    log_density: Tensor, log_odds: Tensor, score: Callable[[], Tensor]
) -> Tensor:
    """A density over the product of its two tails; far out, the size of the `score`."""
    far = log_odds.abs() > FAR
    log_slope = log_density - (2 * logsigmoid(log_odds) - log_odds)
    if on_host(far) and not far.any():
        return log_slope.exp()
    return torch.where(far, score(), torch.where(far, 0.0, log_slope).exp())


class BetaOdds:
    """The law of `s = log(x / (1 - x) / odds_unit(a, b))` for `x ~ Beta(a, b)`.

    Points must be finite and have the full broadcast shape.
    """

    def __init__(self, a: Tensor, b: Tensor) -> None:
        self.a, self.b = a, b = torch.broadcast_tensors(a, b)
        self.unit = odds_unit(a, b)
        self.mode = (a / a.detach().clamp_min(1)).log() - (b / b.detach().clamp_min(1)).log()
        first, second, both = log_peak(torch.stack([a, b, a + b])).unbind()
        self.log_peak = first + (second - both)
        self._limits: Tensor | None = None

    @property
    def log_limits(self) -> Tensor:
        """`log(P(X <= x) / (b x)^a)` as `x` goes to 0, stacked with its mirror image at 1."""
        if self._limits is None:
            a, b, one = self.a, self.b, torch.ones_like(self.a)
            ratios = log_gamma_ratio(torch.stack([b, a, one, one]), torch.stack([a, b, a, b]))
            self._limits = ratios[:2] - ratios[2:]
        return self._limits

    def log_density(self, s: Tensor) -> Tensor:
        log_x, log_y = self._log_shares(s)
        return self.log_peak + (self.a * log_x + self.b * log_y)

    def score(self, s: Tensor) -> Tensor:
        """The derivative of `log_density`."""
        logit = s + self.unit.log()
        return self.a * torch.sigmoid(-logit) - self.b * torch.sigmoid(logit)

    def log_odds(self, s: Tensor, log_density: Tensor | None = None) -> Tensor:
        """`log(P(S <= s) / P(S > s))`."""
        log_density = self.log_density(s) if log_density is None else log_density
        flipped, sign, a, b, x, log_bx = self._mirrored(s)
        limit = torch.where(flipped, self.log_limits[1], self.log_limits[0])
        side = _side(sign * (s - self.mode))
        arguments = x, a, b, a * log_bx + limit, side, log_density
        return sign * either(b * x <= integrals.SERIES_REACH, _series_odds, _rule_odds, *arguments)

    def log_odds_slope(self, s: Tensor, log_odds: Tensor, log_density: Tensor) -> Tensor:
        """The derivative of `log_odds` in `s`, given its value."""
        return density_over_tails(log_density, log_odds, lambda: self.score(s).abs())

    def shift(self, s: Tensor) -> Tensor:
        """The derivative of a quantile in `a`, with `odds_unit` held fixed."""
        flipped, sign, a, b, x, log_bx = self._mirrored(s)
        side = _side(sign * (s - self.mode))
        excess = digamma_excess(self.a, self.b)
        score = self._log_shares(s)[0] + excess
        own = (self.a + self.b).digamma() - self.b.log() - (1 + self.a).digamma()
        leading = torch.where(flipped, excess + torch.log1p(self.b / self.a), own + log_bx)
        arguments = x, a, b, leading, side, score, flipped.to(x.dtype)
        near = b * x <= integrals.SERIES_REACH
        return sign * either(near, _series_shift, _rule_shift, *arguments)

    def _mirrored(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The same point with `x <= 1/2`, by swapping the shapes where needed."""
        flipped = s > -self.unit.log()
        sign = 1 - 2 * flipped.to(s.dtype)
        a, b = torch.where(flipped, self.b, self.a), torch.where(flipped, self.a, self.b)
        unit, s = odds_unit(a, b), sign * s
        odds = unit * s.exp()
        return flipped, sign, a, b, odds / (1 + odds), s + (unit * b).log() - odds.log1p()

    def _log_shares(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """`log x` and `log(1 - x)`, less their values at the mode."""
        swap = self.a > self.b
        ratio = torch.where(swap, self.b, self.a) / torch.where(swap, self.a, self.b)
        d = torch.where(swap, self.mode - s, s - self.mode)
        major = either(d < 300, _major_share, _far_major_share, d, ratio)
        minor = d + major
        return torch.where(swap, major, minor), torch.where(swap, minor, major)


def _major_share(d: Tensor, ratio: Tensor) -> Tensor:
    return -torch.log1p(ratio / (1 + ratio) * d.expm1())


def _far_major_share(d: Tensor, ratio: Tensor) -> Tensor:
    return logsigmoid(-d - ratio.log()) + ratio.log1p()


def _side(distance: Tensor) -> Tensor:
    return 2 * (distance > 0).to(distance.dtype) - 1


def _series_odds(x: Tensor, a: Tensor, b: Tensor, leading: Tensor, *_: Tensor) -> Tensor:
    # Every term is of order `a`, so for a tiny shape the complement keeps its digits too.
    log_lower = leading + torch.log1p(a * integrals.series(a, b, x))
    return log_lower - log_complement(log_lower)


def _rule_odds(
    x: Tensor, a: Tensor, b: Tensor, _: Tensor, side: Tensor, log_density: Tensor
) -> Tensor:
    log_tail = log_density + integrals.quadrature(a, b, x, side)[2].sum(0).log()
    return side * (torch.log1p(-log_tail.exp()) - log_tail)


def _series_shift(
    x: Tensor, a: Tensor, b: Tensor, leading: Tensor, _: Tensor, __: Tensor, flipped: Tensor
) -> Tensor:
    total, by_a, by_b = integrals.series_slopes(a, b, x)
    change = leading * (1 + total) + torch.where(flipped > 0, by_b, by_a)
    return -change / a * (-b * torch.log1p(-x)).exp()


def _rule_shift(
    x: Tensor, a: Tensor, b: Tensor, _: Tensor, side: Tensor, score: Tensor, flipped: Tensor
) -> Tensor:
    t, fall, weights = integrals.quadrature(a, b, x, side)
    return side * (weights * (score + (1 - flipped) * t - fall)).sum(0)
