"""The maps between a point of `BetaOdds` and its log odds of probability, with their derivatives.

Values are found without a graph. Their slopes follow from the implicit function theorem and are
written in differentiable operations, so higher derivatives are right too.
"""

import math

import torch
from torch import Tensor

from ..core.autodiff import attach_slopes
from .beta_integrals import TERMS
from .beta_odds import BetaOdds
from .beta_solver import solve
from .interpolation import Function, interpolated


def log_odds_at(s: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`log(P(S <= s) / P(S > s))` under `BetaOdds(a, b)`."""
    point = _finite(s)
    fixed = point.detach(), a.detach(), b.detach()
    value = attach_slopes(
        _of_point(lambda s, a, b: BetaOdds(a, b).log_odds(s), *fixed, floor=1.0),
        (point, _steepness),
        (a, lambda o, s, a, b: -shift(s, a, b) * _steepness(o, s, a, b)),
        (b, lambda o, s, a, b: shift(-s, b, a) * _steepness(o, s, a, b)),
    )
    return torch.where(s.abs() == math.inf, s, value)


def point_at(log_odds: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The inverse of `log_odds_at`."""
    target = _finite(log_odds)
    fixed = target.detach(), a.detach(), b.detach()
    options = {"width": a.new_ones(()), "floor": _spread(a, b)}
    value = attach_slopes(
        interpolated(lambda o, a, b: solve(BetaOdds(a, b), o), *fixed, **options, cost=TERMS),
        (target, lambda s, o, a, b: 1 / _steepness(o, s, a, b)),
        (a, lambda s, _, a, b: shift(s, a, b)),
        (b, lambda s, _, a, b: -shift(-s, b, a)),
    )
    return torch.where(log_odds.abs() == math.inf, log_odds, value)


def shift(s: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The derivative in `a` of the quantile `s`; that in `b` is `-shift(-s, b, a)`."""
    return _of_point(lambda s, a, b: BetaOdds(a, b).shift(s), s, a, b, floor=0.0)


def _steepness(log_odds: Tensor, s: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return BetaOdds(a, b).log_odds_slope(s, log_odds)


def _of_point(function: Function, s: Tensor, a: Tensor, b: Tensor, floor: float) -> Tensor:
    width, least = _spread(a, b), a.new_full((), floor)
    return interpolated(function, s, a, b, width=width, floor=least, cost=TERMS)


def _spread(a: Tensor, b: Tensor) -> Tensor:
    """The scale on which the law's functions vary."""
    return (1 / a.detach().clamp_min(1) + 1 / b.detach().clamp_min(1)).sqrt() * 0.6


def _finite(value: Tensor) -> Tensor:
    return torch.where(value.abs() == math.inf, 0.0, value)
