"""The arithmetic of Clayton's generator, smooth at `theta = 0` and finite for large `theta`.

Probabilities appear as depths `t = -log u`, in which the copula's CDF has the depth
`log(1 + sum(expm1(theta t))) / theta`. `theta` broadcasts against the depths as it is.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..core.device import needs_grad, on_host, tuned
from ..core.linalg import row_sums

# Beside an exponential of this size, the 1 under a logarithm is far below rounding.
_CAP = {torch.float32: 30.0, torch.float64: 300.0}
# Below this, a quotient by `theta` loses digits from its derivatives, and six terms are enough.
_SERIES_BELOW = {torch.float32: 0.05, torch.float64: 1e-3}
# From here on, the digits that `exp(y) - 1` loses are not magnified by dividing by `theta`.
_PLAIN_POWERS_FROM = 0.5
_LOG2_E = math.log2(math.e)  # exp2 is several times faster than exp or expm1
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
    if tuned(depths, theta) and bool((theta >= _PLAIN_POWERS_FROM).all()):
        total = row_sums((depths * (theta * _LOG2_E)).exp2_())
        return total.sub_(depths.shape[-1]).log1p_().div_(theta[..., 0])
    return _log1p_over(row_sums(_expm1_over(depths, theta)), theta[..., 0])


def rise(height: Tensor, step: Tensor, theta: Tensor) -> Tensor:
    """`log(1 + exp(theta height) (1 - exp(-theta step))) / theta`, which tends to `step`.

    Let a coordinate of depth `t` raise the joint depth from `G` by `g`. Then `g = rise(t - G, t)`
    and `t = rise(G + g, g)`.
    """
    cap, exponent = _CAP[height.dtype], height * theta
    capped = exponent.clamp_max(cap).exp() * -_expm1_over(-step, theta)
    return _log1p_over(capped, theta) + (exponent - cap).clamp_min(0) / theta.clamp_min(1e-10)


def depths_after(log_w: Tensor, rates: Tensor, theta: Tensor, start: Tensor | None) -> Tensor:
    """The depths of coordinates that raise the joint depth from `start` by `-log_w / rates`."""
    if start is not None or not (tuned(log_w, theta) and log_w.numel()):
        steps = -log_w / rates
        heights = steps.cumsum(-1)
        return rise(heights if start is None else heights + start, steps, theta)
    theta, cap = _positive(theta), _CAP[log_w.dtype] * _LOG2_E
    falls = log_w * (theta / rates)
    exponents = falls.cumsum(-1).mul_(-_LOG2_E)
    excess = (exponents - cap).clamp_min_(0) if exponents.max() > cap else None
    powers = (exponents if excess is None else exponents.clamp_max_(cap)).exp2_()
    scaled = powers.mul_(falls.expm1_()).neg_().log1p_()
    return (scaled if excess is None else scaled.add_(excess, alpha=1 / _LOG2_E)).mul_(1 / theta)


def probability_at(depths: Tensor) -> Tensor:
    """`exp(-depths)`, which may overwrite them."""
    return depths.mul_(-_LOG2_E).exp2_() if tuned(depths) else (-depths).exp()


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
