"""Student's t for any degrees of freedom, in float64: `x^2 / df` is the odds of a Beta(1/2, df/2).

A point is `scaled * exp(log_scale)`, since for small `df` it soon overflows.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..beta import maps
from ..beta.log_odds import density_over_tails
from ..branches import either
from ..stirling import log_gamma_ratio

# Stands for infinity: the law differs from the normal by about `x^4 / df`.
LARGEST_DF = 1e60
# A larger point keeps its excess in `log_scale`, so that its square is finite in float32 too.
REACH = 1e13
_TINY = 1e-100


def log_odds(scaled: Tensor, log_scale: Tensor, df: Tensor) -> Tensor:
    """`log(P(T <= x) / P(T > x))`. Its graph is of no use at zero."""
    within = maps.log_odds_at(_beta_point(scaled.abs(), log_scale, df), *_shapes(df))
    return -logsigmoid(-within - math.log(2)) * scaled.sign()


def quantile(log_odds: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `log_odds`, as `(scaled, log_scale)`. Its graph is of no use at zero."""
    size = log_odds.abs()
    within = size + (torch.expm1(-size) / -2).log()
    log_x = (maps.point_at(within, *_shapes(df)) - _log_stretch(df)) / 2
    log_scale = (log_x - math.log(REACH)).clamp_min(0).nan_to_num(0.0, 0.0)
    return (log_x - log_scale).exp() * log_odds.sign(), log_scale


def log_density(scaled: Tensor, log_scale: Tensor, df: Tensor) -> Tensor:
    constant = log_gamma_ratio(df / 2, 0.5) - math.log(2 * math.pi) / 2
    return constant - (df + 1) / 2 * _log_kernel(scaled, log_scale, df)


def steepness(log_odds: Tensor, scaled: Tensor, log_scale: Tensor, df: Tensor) -> Tensor:
    """The derivative of `log_odds` in `scaled`, given its value."""

    def score() -> Tensor:
        size = scaled.abs().clamp_min(1e-30)
        return df / (size + df * (-2 * log_scale).exp() / size)

    return density_over_tails(log_density(scaled, log_scale, df) + log_scale, log_odds, score)


def shift(scaled: Tensor, log_scale: Tensor, df: Tensor) -> Tensor:
    """The derivative of the quantile `scaled` in `df`."""
    half, other = _shapes(df)
    point = _beta_point(scaled.abs().clamp_min(_TINY), log_scale, df)
    return scaled * (0.5 / df - maps.beta_shift(-point, other, half) / 4)


def _log_kernel(scaled: Tensor, log_scale: Tensor, df: Tensor) -> Tensor:
    """`log(1 + x^2 / df)`."""
    x, *_ = torch.broadcast_tensors(scaled, log_scale, df)
    moderate = x.abs() * log_scale.exp() < 1e100
    return either(moderate, _moderate_kernel, _huge_kernel, x, log_scale, df)


def _moderate_kernel(scaled: Tensor, log_scale: Tensor, df: Tensor) -> Tensor:
    return torch.log1p((scaled * log_scale.exp()).square() / df)


def _huge_kernel(scaled: Tensor, log_scale: Tensor, df: Tensor) -> Tensor:
    return -logsigmoid(df.log() - 2 * (scaled.abs().log() + log_scale))


def _shapes(df: Tensor) -> tuple[Tensor, Tensor]:
    return df.new_full((), 0.5), df / 2


def _beta_point(size: Tensor, log_scale: Tensor, df: Tensor) -> Tensor:
    return 2 * (size.log() + log_scale) + _log_stretch(df)


def _log_stretch(df: Tensor) -> Tensor:
    """The logarithm of `1 / (df * odds_unit)`."""
    return ((df.detach() / 2).clamp_min(1) / df).log()
