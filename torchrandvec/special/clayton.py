"""The arithmetic of Clayton's generator, smooth at `theta = 0` and finite for large `theta`.

Probabilities appear as depths `t = -log u`, in which the copula's CDF has the depth
`log(1 + sum(expm1(theta t))) / theta`. `theta` broadcasts against the depths as it is.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..core.device import needs_grad, on_host, tuned
from ..core.short_rows import row_sums

# Beside an exponential of this size, the 1 under a logarithm is far below rounding.
_CAP = {torch.float32: 30.0, torch.float64: 300.0}
# Below this, a quotient by `theta` loses digits from its derivatives, and six terms are enough.
_SERIES_BELOW = {torch.float32: 0.05, torch.float64: 1e-3}
_EXPM1_SERIES = [1 / math.factorial(k + 1) for k in range(6)]
_LOG1P_SERIES = [(-1) ** k / (k + 1) for k in range(6)]


def joint_depth(depths: Tensor, theta: Tensor) -> Tensor:
    """`-log C(u)` over the last axis, for `theta` of shape `(..., 1)`."""
    excess, lowered = lower_depths(depths, theta)
    return excess + lowered_joint_depth(lowered, theta)


def lower_depths(depths: Tensor, theta: Tensor) -> tuple[Tensor | float, Tensor]:
    """Take from each row an `excess` that keeps `exp(theta t)` finite, and return both.

    The joint depth falls by just that excess, whatever its size, so it needs no derivative.
    """
    limit = _CAP[depths.dtype] / theta.detach().abs()
    if on_host(depths) and limit.numel() and depths.numel() and depths.max() <= limit.min():
        return 0.0, depths
    excess = (depths.detach().amax(-1, keepdim=True) - limit).clamp_min(0)
    return excess[..., 0], depths - excess


def lowered_joint_depth(depths: Tensor, theta: Tensor) -> Tensor:
    """`joint_depth` of rows that `lower_depths` returned."""
    if tuned(depths, theta):
        theta = _positive(theta)
        return row_sums((depths * theta).expm1_()).log1p_().div_(theta[..., 0])
    return _log1p_over(row_sums(_expm1_over(depths, theta)), theta[..., 0])


def rise(height: Tensor, step: Tensor, theta: Tensor) -> Tensor:
    """`log(1 + exp(theta height) (1 - exp(-theta step))) / theta`, which tends to `step`.

    Let a coordinate of depth `t` raise the joint depth from `G` by `g`. Then `g = rise(t - G, t)`
    and `t = rise(G + g, g)`.
    """
    cap, exponent = _CAP[height.dtype], height * theta
    if tuned(height, step, theta):
        theta = _positive(theta)
        capped = exponent.clamp_max(cap)
        excess = exponent.sub_(capped)
        power = capped.mul_(math.log2(math.e)).exp2_()  # exp2 is several times faster than exp
        return power.mul_((step * -theta).expm1_()).neg_().log1p_().add_(excess).div_(theta)
    capped = exponent.clamp_max(cap).exp() * -_expm1_over(-step, theta)
    return _log1p_over(capped, theta) + (exponent - cap).clamp_min(0) / theta.clamp_min(1e-10)


def _expm1_over(x: Tensor, theta: Tensor) -> Tensor:
    return _quotient(torch.expm1, _EXPM1_SERIES, x, theta)


def _log1p_over(x: Tensor, theta: Tensor) -> Tensor:
    return _quotient(torch.log1p, _LOG1P_SERIES, x, theta)


def _quotient(
    function: Callable[[Tensor], Tensor], series: Sequence[float], x: Tensor, theta: Tensor
) -> Tensor:
    """`function(theta x) / theta`, where `series` expands `function(y) / y` around zero."""
    if not needs_grad(theta):
        theta = _positive(theta)
        return function(theta * x) / theta
    product, threshold = theta * x, _SERIES_BELOW[x.dtype]
    if on_host(theta) and bool((theta > threshold).all()):
        return function(product) / theta
    small = product.abs() < threshold
    y = torch.where(small, product, 0.0)
    total = y * series[-1] + series[-2]
    for coefficient in series[-3::-1]:
        total = total * y + coefficient
    return torch.where(small, x * total, function(product) / torch.where(small, 1.0, theta))


def _positive(theta: Tensor) -> Tensor:
    """`theta`, raised to where it can divide and still gives independence to within rounding."""
    return theta.clamp_min(torch.finfo(theta.dtype).eps ** 2)
