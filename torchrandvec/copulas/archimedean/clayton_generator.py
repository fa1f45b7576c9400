"""The arithmetic of Clayton's generator, smooth at `theta = 0` and finite for large `theta`.

Probabilities appear as depths `t = -log u`, in which the copula's CDF has the depth
`log(1 + sum(expm1(theta t))) / theta`. `theta` broadcasts against the depths as it is.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...core.backend.device import needs_grad, on_host, tuned
from ...core.linalg import row_sums
from ...core.validation import surely_finite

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
    excess, lowered = _lower_depths(depths, theta)
    return excess + _lowered_joint_depth(lowered, theta)


def _lower_depths(depths: Tensor, theta: Tensor) -> tuple[Tensor | float, Tensor]:
    """Take from each row an `excess` that keeps `exp(theta t)` finite, and return both.

    The joint depth falls by just that excess, whatever its size, so it needs no derivative.
    """
    limit = _CAP[depths.dtype] / theta.detach().abs()
    if on_host(depths) and limit.numel() and depths.numel() and depths.max() <= limit.min():
        return 0.0, depths
    excess = (depths.detach().amax(-1, keepdim=True) - limit).clamp_min(0)
    return excess[..., 0], depths - excess


def _lowered_joint_depth(depths: Tensor, theta: Tensor) -> Tensor:
    """`joint_depth` of rows that `_lower_depths` returned."""
    if _plain_powers_serve(depths, theta):
        total = row_sums((depths * (theta * _LOG2_E)).exp2_())
        return total.sub_(depths.shape[-1]).log1p_().div_(theta[..., 0])
    return _log1p_over(row_sums(_expm1_over(depths, theta)), theta[..., 0])


def log_kernel(depths: Tensor, theta: Tensor) -> Tensor:
    """`log(prod(u)^(-1 - theta) C(u)^(1 + d theta))`, for `theta` of shape `(..., 1)`."""
    # The terms in `theta * excess` cancel, and are left out before they can cost digits.
    excess, lowered = _lower_depths(depths, theta)
    dim, joint = depths.shape[-1], _lowered_joint_depth(lowered, theta)
    return _combined(row_sums(lowered), joint, theta[..., 0], dim) + (dim - 1) * excess


def log_kernel_at(u: Tensor, theta: Tensor) -> Tensor:
    """`log_kernel` of probabilities. Rows that need no lowering take one temporary."""
    if theta.shape == (1,) and u.numel() and _plain_powers_serve(u, theta):
        logs, dim = u.log(), u.shape[-1]
        total = row_sums(logs).neg_()
        powers = row_sums(logs.mul_(theta * -_LOG2_E).exp2_())
        if powers.max().item() <= math.exp(_CAP[u.dtype]):
            return _combined(total, powers.sub_(dim).log1p_().div_(theta[0]), theta[0], dim)
    return log_kernel(u.log().neg_(), theta)


def _combined(total: Tensor, joint: Tensor, theta: Tensor, dim: int) -> Tensor:
    return torch.addcmul((1 + theta) * total, joint, 1 + dim * theta, value=-1)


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
    if start is None and (depths := _depths_in_place(log_w, rates, theta, 1.0)) is not None:
        return depths
    return _plain_depths(log_w, rates, theta, start)


def probabilities_after(log_w: Tensor, rates: Tensor, theta: Tensor) -> Tensor:
    """`exp(-depths_after(...))` from a joint depth of zero."""
    if (exponents := _depths_in_place(log_w, rates, theta, -_LOG2_E)) is not None:
        return exponents.exp2_()
    return (-_plain_depths(log_w, rates, theta, None)).exp()


def _plain_depths(log_w: Tensor, rates: Tensor, theta: Tensor, start: Tensor | None) -> Tensor:
    steps = -log_w / rates
    heights = steps.cumsum(-1)
    return rise(heights if start is None else heights + start, steps, theta)


def _depths_in_place(log_w: Tensor, rates: Tensor, theta: Tensor, scale: float) -> Tensor | None:
    """`scale` times the depths; None off the tuned path, or if a power overflows."""
    if not tuned(log_w, theta):
        return None
    theta = _positive(theta)
    gains = (log_w * (-theta / rates)).expm1_()
    factors = gains + 1
    powers = factors.cumprod(-1)  # C^-theta of the coordinates so far; it rises by u^-theta - 1
    if not surely_finite(powers):
        return None
    return powers.mul_(gains.div_(factors)).log1p_().mul_(scale / theta)


def _plain_powers_serve(depths: Tensor, theta: Tensor) -> bool:
    return tuned(depths, theta) and bool((theta >= _PLAIN_POWERS_FROM).all())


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
