"""Differences of log-gamma and digamma values, without the cancellation of subtracting them.

Each argument is first raised by `_SHIFT` with the recurrence, where Stirling's series is exact to
rounding. Nothing branches, so derivatives of every order are right.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..core.backend.tables import Table

_SHIFT = 10
_STEPS = Table(range(_SHIFT))
# lgamma(a) = (a - 1/2) log a - a + log(2 pi) / 2 + sum of c / a^p, as {p: c}.
_SERIES = {
    1: 1 / 12,
    3: -1 / 360,
    5: 1 / 1260,
    7: -1 / 1680,
    9: 1 / 1188,
    11: -691 / 360360,
    13: 1 / 156,
    15: -3617 / 122400,
}
_POWERS, _COEFFICIENTS = np.array(list(_SERIES.items())).T
_LOG_GAMMA = Table(np.stack([-_POWERS, _COEFFICIENTS]))
_DIGAMMA = Table(np.stack([np.r_[-1, -_POWERS - 1], np.r_[-0.5, -_POWERS * _COEFFICIENTS]]))


def log_gamma_ratio(a: Tensor, b: Tensor | float) -> Tensor:
    """`lgamma(a + b) - lgamma(a) - b log a` for `a > 0` and `b >= 0`; zero at infinite `a`.

    The rounding error is proportional to `b`, however large `a` or small `b` is.
    """
    dtype = torch.promote_types(a.dtype, b.dtype) if isinstance(b, Tensor) else a.dtype
    finite = a != math.inf
    a = torch.where(finite, a, 1.0).double()
    b = b.double() if isinstance(b, Tensor) else a.new_full((), b)
    raised = a + _SHIFT
    growth = torch.log1p(b / raised)
    ratio = (raised + b - 0.5) * growth - b + _series_change(_LOG_GAMMA, raised, growth)
    steps = torch.log1p(b[..., None] / (a[..., None] + _STEPS.like(a))).sum(-1)
    return torch.where(finite, ratio + b * torch.log1p(_SHIFT / a) - steps, 0.0).to(dtype)


def digamma_difference(a: Tensor, b: Tensor) -> Tensor:
    """`digamma(a + b) - digamma(a)`, with relative accuracy."""
    return digamma_excess(a, b) + torch.log1p(b / a)


def digamma_excess(a: Tensor, b: Tensor) -> Tensor:
    """`digamma(a + b) - digamma(a) - log(1 + b / a)`, with relative accuracy."""
    raised = a + _SHIFT
    series = _series_change(_DIGAMMA, raised, torch.log1p(b / raised))
    each = a[..., None] + _STEPS.like(a)
    steps = (b[..., None] / (each + b[..., None]) / each).sum(-1)
    return series + steps - torch.log1p(_SHIFT / a * (b / (raised + b)))


def log_peak(a: Tensor) -> Tensor:
    """`a log a - a - lgamma(a)`: the log density at the mode of the logarithm of a Gamma(a)."""
    # From torch 2.14 on, `clamp_min` would have no slope at the bound itself.
    small, large = a.clamp_max(_SHIFT), torch.where(a < _SHIFT, _SHIFT, a)
    powers, coefficients = _LOG_GAMMA.like(a).unbind()
    series = (coefficients * _raised(large, powers)).sum(-1)
    direct = small * (small.log() - 1) - small.lgamma()
    return torch.where(a < _SHIFT, direct, (large / (2 * math.pi)).log() / 2 - series)


def _series_change(series: Table, a: Tensor, growth: Tensor) -> Tensor:
    """How much a sum of powers changes from `a` to `a exp(growth)`."""
    powers, coefficients = series.like(a).unbind()
    return (coefficients * _raised(a, powers) * (growth[..., None] * powers).expm1()).sum(-1)


def _raised(a: Tensor, powers: Tensor) -> Tensor:
    """Each power of `a` on a new last axis, several times faster than by `pow`."""
    return (a.log2()[..., None] * powers).exp2()
