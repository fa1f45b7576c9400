"""The standard normal CDF and quantile of plain probabilities, exact in the lower tail."""

import math

import torch
from torch import Tensor

from ..core.backend.device import tuned
from .branches import overwrite

TO_ERFC = -math.sqrt(0.5)
_BULK = 1 << 12
# Beyond these tails the rounding of `2 p - 1` would show in the quantile.
_TAIL = {torch.float32: 1e-2, torch.float64: 1e-3}


def normal_cdf(x: Tensor) -> Tensor:
    """`P(X <= x)`. torch's `ndtr` returns zero from -6 in float32 and -9 in float64."""
    return half_erfc(x * TO_ERFC)


def half_erfc(fresh: Tensor) -> Tensor:
    """`normal_cdf(fresh / TO_ERFC)`, for a caller that can scale more cheaply; it may overwrite."""
    return fresh.erfc_().mul_(0.5) if tuned(fresh) else fresh.erfc() * 0.5


def normal_icdf(p: Tensor) -> Tensor:
    """The inverse of `normal_cdf`."""
    if p.numel() < _BULK or not tuned(p):
        return torch.special.ndtri(p)
    # `erfinv` is vectorised and `ndtri` is not.
    centred = p.mul(2).sub_(1)
    far = centred.abs() > 1 - 2 * _TAIL[p.dtype]
    return overwrite(centred.erfinv_().mul_(math.sqrt(2)), far, torch.special.ndtri, p)
