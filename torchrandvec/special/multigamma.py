"""The multivariate gamma function, less the terms that cancel in Wishart densities."""

import math

import torch
from torch import Tensor

from ..core.backend.derivatives import attach_slopes
from ..core.backend.device import known_true, needs_grad, tuned
from ..core.backend.tables import kept_per_size
from ..core.backend.traced_sizes import pin
from .stirling import log_gamma_ratio

# Above `dim` times this, two terms of Stirling's series beat the rounding of `a log a`.
_SERIES_FROM = 2000.0


def multigamma_remainder(a: Tensor, dim: int) -> Tensor:
    """`log Gamma_dim(a) - dim (a log a - a)`, in float64."""
    constant, start = dim * (dim - 1) / 4 * math.log(math.pi), _SERIES_FROM * dim
    if a.numel() == 1 and tuned(a) and (dim - 1) / 2 < (one := a.item()) <= start:
        each = [math.lgamma(one - j / 2) - one * (math.log(one) - 1) for j in range(dim)]
        return torch.full_like(a, sum(each) + constant, dtype=torch.float64)
    if needs_grad(a):
        pin([dim])  # the slope keeps this one
    wide = a.double()
    a = wide.detach()
    log_a = a.log()
    value = (a[..., None] - _shifts(dim, a)).lgamma().sum(-1).addcmul(a, log_a - 1, value=-dim)
    if not known_true(lambda: a <= start, a):
        power, first, second = _series(dim)
        inverse = a.reciprocal()
        series = ((inverse * second + first) * inverse).add(log_a, alpha=power)
        value = torch.where(a > start, series + dim / 2 * math.log(2 * math.pi), value)
    return attach_slopes(value + constant, (wide, lambda _, a: multigamma_remainder_slope(a, dim)))


def multigamma_remainder_slope(a: Tensor, dim: int) -> Tensor:
    """The derivative of `multigamma_remainder`: `digamma_dim(a) - dim log a`, in float64."""
    a, start = a.double(), _SERIES_FROM * dim
    slope = (a[..., None] - _shifts(dim, a)).digamma().sum(-1).sub(a.log(), alpha=dim)
    if known_true(lambda: a <= start, a):
        return slope
    power, first, second = _series(dim)
    inverse = a.clamp_min(1).reciprocal()
    series = ((inverse * (-2 * second) - first) * inverse + power) * inverse
    return torch.where(a > start, series, slope)


def log_gamma_rise(a: Tensor, step: float) -> Tensor:
    """`lgamma(a + step) - lgamma(a)` for float64 `a`, with an absolute error below 1e-11."""
    if known_true(lambda: a <= _SERIES_FROM, a):
        return (a + step).lgamma() - a.lgamma()
    return log_gamma_ratio(a, step).add(a.log(), alpha=step)


def _series(dim: int) -> tuple[float, float, float]:
    """The coefficients of `log a`, `1 / a` and `1 / a^2`: sums of Bernoulli polynomials."""
    shifts = dim * (dim - 1) / 4
    squares, cubes = shifts * (2 * dim - 1) / 6, shifts * shifts / 2
    first, second = squares + shifts + dim / 6, cubes + 1.5 * squares + shifts / 2
    return -shifts - dim / 2, first / 2, second / 6


@kept_per_size
def _shifts(dim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.arange(dim, dtype=dtype, device=device) / 2
