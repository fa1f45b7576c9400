"""The standard normal law, far beyond where its tail probabilities underflow."""

import math

import torch
from torch import Tensor

from ..core.backend.derivatives import attach_slopes
from ..core.backend.device import on_host
from .probit import normal_icdf
from .tails import Tails

_ROOT_HALF = math.sqrt(0.5)
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Out to these points a tail probability is a normal number of the dtype.
_REACH = {torch.float32: 12.0, torch.float64: 37.0}


def normal_tails(x: Tensor) -> Tails:
    """Both tails of the standard normal law at `x`."""
    log_lower, log_upper = _tails(x.detach())
    return Tails(
        attach_slopes(log_lower, (x, lambda _, x: _hazard(-x))),
        attach_slopes(log_upper, (x, lambda _, x: -_hazard(x))),
    )


def normal_quantile(tails: Tails) -> Tensor:
    """The point at which the standard normal law has these tails."""
    log_odds = tails.log_odds
    size = _distance(torch.minimum(tails.log_lower.detach(), tails.log_upper.detach()))
    return attach_slopes(size.copysign(log_odds.detach()), (log_odds, _quantile_slope))


def _tails(x: Tensor) -> Tails:
    size = x.abs()
    small = torch.erfc(size * _ROOT_HALF) / 2
    log_large = torch.log1p(-small)
    if _all_below(size, _REACH[x.dtype]):
        # Between finite numbers, a weight of 0 or 1 selects exactly, and far faster than `where`.
        log_small, side = small.log_(), x.sign().clamp_min_(0)
        return Tails(log_small.lerp(log_large, side), log_large.lerp_(log_small, side))
    log_small = (torch.special.erfcx(size * _ROOT_HALF) / 2).log() - size * (size / 2)
    negative = x < 0
    return Tails(
        torch.where(negative, log_small, log_large), torch.where(negative, log_large, log_small)
    )


def _distance(log_tail: Tensor) -> Tensor:
    """How far out a tail of at most one half begins."""
    depth, limit = -log_tail, _REACH[log_tail.dtype] ** 2 / 2
    near = -normal_icdf(log_tail.exp())
    if _all_below(depth, limit):
        return near
    # x^2 / 2 = depth + log(tail * exp(x^2 / 2)) is a contraction by 1 / x^2.
    scaled = (depth - depth.log() / 2 - 1.2655).sqrt()
    for _ in range(3):
        scaled = (depth + (torch.special.erfcx(scaled) / 2).log()).sqrt()
    far = torch.where(depth == math.inf, depth, scaled / _ROOT_HALF)
    return torch.where(depth < limit, near, far)


def _hazard(x: Tensor) -> Tensor:
    """The density over the upper tail; zero at the infinities, where nothing can move."""
    finite = x.abs() != math.inf
    x = torch.where(finite, x, 0.0)
    positive = x > 0
    right, left = torch.where(positive, x, 0.0), torch.where(positive, 0.0, x)
    above = math.sqrt(2 / math.pi) / torch.special.erfcx(right * _ROOT_HALF)
    below = 2 * (-left * (left / 2) - _LOG_ROOT_TWO_PI).exp() / torch.erfc(left * _ROOT_HALF)
    return torch.where(positive, above, below) * finite


def _quantile_slope(x: Tensor, log_odds: Tensor) -> Tensor:
    """The product of the two tails over the density, which is even in `x`."""
    # Unlike `abs`, this keeps a one-sided derivative at zero.
    scaled = torch.where(x < 0, -x, x) * _ROOT_HALF
    return math.sqrt(math.pi / 8) * torch.special.erfcx(scaled) * torch.erfc(-scaled)


def _all_below(values: Tensor, limit: float) -> bool:
    return on_host(values) and (values.numel() == 0 or values.max().item() < limit)
