"""The maps between a point of `BetaOdds` and its log odds of probability, with their derivatives.

Values are found without a graph. Their slopes follow from the implicit function theorem and are
written in differentiable operations, so higher derivatives are right too.
"""

import math

import torch
from torch import Tensor

from ..core.autodiff import attach_slopes
from .beta_odds import BetaOdds
from .beta_solver import solve
from .interpolation import interpolated
from .opaque import opaque


def log_odds_at(s: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`log(P(S <= s) / P(S > s))` under `BetaOdds(a, b)`."""
    point = _finite(s)
    value = attach_slopes(
        _beta_log_odds(point.detach(), a.detach(), b.detach()),
        (point, _steepness),
        (a, lambda o, s, a, b: -beta_shift(s, a, b) * _steepness(o, s, a, b)),
        (b, lambda o, s, a, b: beta_shift(-s, b, a) * _steepness(o, s, a, b)),
    )
    return torch.where(s.abs() == math.inf, s, value)


def point_at(log_odds: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The inverse of `log_odds_at`."""
    target = _finite(log_odds)
    value = attach_slopes(
        _beta_point(target.detach(), a.detach(), b.detach()),
        (target, lambda s, o, a, b: 1 / _steepness(o, s, a, b)),
        (a, lambda s, _, a, b: beta_shift(s, a, b)),
        (b, lambda s, _, a, b: -beta_shift(-s, b, a)),
    )
    return torch.where(log_odds.abs() == math.inf, log_odds, value)


@opaque
def beta_shift(s: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The derivative in `a` of the quantile `s`; that in `b` is `-beta_shift(-s, b, a)`."""
    return interpolated(
        lambda s, a, b: BetaOdds(a, b).shift(s), s, a, b, scales=lambda: (_spread(a, b), 0.0)
    )


@opaque
def _beta_log_odds(s: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return interpolated(
        lambda s, a, b: BetaOdds(a, b).log_odds(s), s, a, b, scales=lambda: (_spread(a, b), 1.0)
    )


@opaque
def _beta_point(log_odds: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return interpolated(
        lambda o, a, b: solve(BetaOdds(a, b), o),
        log_odds,
        a,
        b,
        scales=lambda: (1.0, _spread(a, b)),
    )


def _steepness(log_odds: Tensor, s: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return BetaOdds(a, b).log_odds_slope(s, log_odds)


def _spread(a: Tensor, b: Tensor) -> Tensor:
    """The scale on which the law's functions vary."""
    return (1 / a.detach().clamp_min(1) + 1 / b.detach().clamp_min(1)).sqrt() * 0.6


def _finite(value: Tensor) -> Tensor:
    return torch.where(value.abs() == math.inf, 0.0, value)
