"""The maps between a point of `BetaOdds` and its log odds of probability, with their derivatives.

Values are found without a graph. Their slopes follow from the implicit function theorem and are
written in differentiable operations, so higher derivatives are right too.
"""

from torch import Tensor

from ...core.backend.derivatives import attach_slopes
from ..branches import keeping_infinities
from ..interpolation import interpolated
from ..opaque import opaque
from .log_odds import BetaOdds
from .solver import solve


def log_odds_at(s: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`log(P(S <= s) / P(S > s))` under `BetaOdds(a, b)`."""
    return keeping_infinities(_log_odds_at, s, a, b)


def point_at(log_odds: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The inverse of `log_odds_at`."""
    return keeping_infinities(_point_at, log_odds, a, b)


@opaque
def beta_shift(s: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The derivative in `a` of the quantile `s`; that in `b` is `-beta_shift(-s, b, a)`."""
    return interpolated(
        lambda s, a, b: BetaOdds(a, b).shift(s),
        s,
        a,
        b,
        scales=lambda: (_expand_to_own_batch(a, b), 0.0),
    )


def _log_odds_at(s: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return attach_slopes(
        _beta_log_odds(s.detach(), a.detach(), b.detach()),
        (s, _steepness),
        (a, lambda o, s, a, b: -beta_shift(s, a, b) * _steepness(o, s, a, b)),
        (b, lambda o, s, a, b: beta_shift(-s, b, a) * _steepness(o, s, a, b)),
    )


def _point_at(log_odds: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return attach_slopes(
        _beta_point(log_odds.detach(), a.detach(), b.detach()),
        (log_odds, lambda s, o, a, b: 1 / _steepness(o, s, a, b)),
        (a, lambda s, _, a, b: beta_shift(s, a, b)),
        (b, lambda s, _, a, b: -beta_shift(-s, b, a)),
    )


@opaque
def _beta_log_odds(s: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return interpolated(
        lambda s, a, b: BetaOdds(a, b).log_odds(s),
        s,
        a,
        b,
        scales=lambda: (_expand_to_own_batch(a, b), 1.0),
    )


@opaque
def _beta_point(log_odds: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return interpolated(
        lambda o, a, b: solve(BetaOdds(a, b), o),
        log_odds,
        a,
        b,
        scales=lambda: (1.0, _expand_to_own_batch(a, b)),
    )


def _steepness(log_odds: Tensor, s: Tensor, a: Tensor, b: Tensor) -> Tensor:
    law = BetaOdds(a, b)
    return law.log_odds_slope(s, log_odds, law.log_density(s))


def _expand_to_own_batch(a: Tensor, b: Tensor) -> Tensor:
    """The scale on which the law's functions vary."""
    return (1 / a.detach().clamp_min(1) + 1 / b.detach().clamp_min(1)).sqrt() * 0.6
