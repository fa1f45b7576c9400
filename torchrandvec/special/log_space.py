"""Elementary functions of numbers that are held as logarithms.

The depth of a probability is `-log p`. Its logarithm, the log depth, is one real number that
keeps both tails: it is `log(1 - p)` near 1. Every function here has exact higher derivatives.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..core.backend.derivatives import attach_slopes
from ..core.backend.device import known_at_most, known_true, tuned
from ..core.backend.tables import Table
from ..core.linalg import row_sums
from ..core.validation import surely_finite
from .tails import Tails

# Beside `exp(NEGLIGIBLE)`, 1 is below rounding in either dtype.
NEGLIGIBLE = 40.0
_BEFORE_OVERFLOW = {torch.float32: 80.0, torch.float64: 700.0}
_LARGEST_EXPONENT = {torch.float32: 30.0, torch.float64: 300.0}
# From here on, the digits that `exp(y) - 1` loses are not magnified by dividing by the scale.
_PLAIN_FROM = 0.5
# Below this many numbers, a route with fewer exponentials but more operations is no faster.
_BULK = 1 << 12
# The odd terms of `mean_decay_slope`, and where its closed form has stopped cancelling.
_SERIES = Table([-1 / 2, 1 / 12, -1 / 720, 1 / 30240])
_SERIES_BELOW = {torch.float32: 0.4, torch.float64: 0.04}


def complement_depth(depth: Tensor) -> Tensor:
    """`-log(1 - exp(-depth))`, the depth of `1 - p`. It is its own inverse."""
    tiny = 8 * torch.finfo(depth.dtype).tiny  # in torch 2.6, `log1p` overflows above 1e307
    value = depth.detach().expm1().clamp_min_(tiny).reciprocal_().log1p_()
    return attach_slopes(value, (depth, lambda value, _: -value.expm1()))


def total_complement_depth(depths: Tensor) -> Tensor:
    """The sum of `complement_depth` over the last axis, which is kept."""
    if depths.numel() >= _BULK * depths.shape[-1] and tuned(depths):
        # `prod(1 + odds) - 1`, built up without a subtraction, needs one logarithm for the row.
        total, *others = depths.expm1().reciprocal_().split(1, -1)
        for odds in others:
            total = torch.addcmul(odds, odds, total).add_(total)
        if surely_finite(total):
            return total.log1p()
    return row_sums(complement_depth(depths), keepdim=True)


def log_depth(tails: Tails) -> Tensor:
    """`log(-log p)`."""
    lower, upper = tails
    if _surely_above(upper, -NEGLIGIBLE):
        return (-lower).log()
    near_one = upper < -NEGLIGIBLE
    return torch.where(near_one, upper, torch.where(near_one, 1.0, -lower).log())


def tails_of_log_depth(z: Tensor) -> Tails:
    """The inverse of `log_depth`."""
    return Tails(-z.clamp_max(_BEFORE_OVERFLOW[z.dtype]).exp(), log_upper_tail(z))


def log_upper_tail(z: Tensor) -> Tensor:
    """`log(1 - exp(-exp(z)))`, which is `log(1 - p)` at the log depth `z`."""
    largest = _BEFORE_OVERFLOW[z.dtype]
    return _linear_far_below(lambda z: -complement_depth(z.clamp_max(largest).exp()), z)


def log1p_exp(z: Tensor) -> Tensor:
    """`log(1 + exp(z))`."""
    return softplus(z, threshold=NEGLIGIBLE)


def log_log1p_exp(z: Tensor) -> Tensor:
    """`log(log(1 + exp(z)))`."""
    return _linear_far_below(lambda z: log1p_exp(z).log(), z)


def log_expm1_exp(z: Tensor) -> Tensor:
    """`log(exp(exp(z)) - 1)`, the inverse of `log_log1p_exp`."""
    return z.exp() + log_upper_tail(z)


def log1p_scaled_exp(scale: Tensor, z: Tensor) -> Tensor:
    """`log(1 + scale exp(z))` for `scale >= 0`, with its derivatives at `scale = 0` too."""

    def in_scale(value: Tensor, scale: Tensor, z: Tensor) -> Tensor:
        return (z - value).clamp_max(_BEFORE_OVERFLOW[z.dtype] / 2).exp()

    def in_z(value: Tensor, scale: Tensor, z: Tensor) -> Tensor:
        return -(-value).expm1()

    return attach_slopes(log1p_exp(z.detach() + scale.detach().log()), (scale, in_scale), (z, in_z))


def log_log1p_over(scale: Tensor, z: Tensor) -> Tensor:
    """`log(log(1 + scale exp(z)) / scale)`, which is `z` at `scale = 0`."""

    def in_z(value: Tensor, scale: Tensor, z: Tensor) -> Tensor:
        return log_mean_decay(scale * value.exp()).exp()

    def in_scale(value: Tensor, scale: Tensor, z: Tensor) -> Tensor:
        return value.exp() * in_z(value, scale, z) * mean_decay_slope(-scale * value.exp())

    log_scale = as_divisor(scale.detach()).log_()
    value = log_log1p_exp(z.detach() + log_scale).sub_(log_scale)
    return attach_slopes(value, (scale, in_scale), (z, in_z))


def log_mean_decay(x: Tensor) -> Tensor:
    """`log((1 - exp(-x)) / x)`, the logarithm of the mean of `exp(-x U)` for a uniform `U`."""
    fixed = x.detach()
    negative = as_divisor(fixed.abs()).neg_()
    value = negative.expm1().div_(negative).log_().sub_(fixed.clamp_max(0))
    return attach_slopes(value, (x, lambda _, x: mean_decay_slope(x)))


def mean_decay_slope(x: Tensor) -> Tensor:
    """`1 / expm1(x) - 1 / x`, the derivative of `log_mean_decay`. It is -1/2 at zero."""
    small = x.abs() < _SERIES_BELOW[x.dtype]
    near, far = x * small, x + small
    constant, first, third, fifth = _SERIES.like(x).unbind()
    square = near * near
    odd = torch.addcmul(first, torch.addcmul(third, fifth, square), square)
    closed = far.clamp_max(NEGLIGIBLE).expm1().reciprocal() - far.reciprocal()
    return torch.where(small, torch.addcmul(constant, odd, near), closed)


def expm1_over(x: Tensor, scale: Tensor) -> Tensor:
    """`expm1(scale x) / scale` for `scale >= 0`, which is `x` at zero."""

    def in_x(value: Tensor, x: Tensor, scale: Tensor) -> Tensor:
        return (scale * x).exp()

    def in_scale(value: Tensor, x: Tensor, scale: Tensor) -> Tensor:
        negative = -x
        return value * negative * mean_decay_slope(scale * negative)

    divisor = as_divisor(scale.detach())
    value = (x.detach() * divisor).expm1_().div_(divisor)
    return attach_slopes(value, (x, in_x), (scale, in_scale))


def total_expm1_over(x: Tensor, scale: Tensor) -> Tensor:
    """The sum of `expm1_over` over the last axis, which is kept, with an absolute error."""
    if x.numel() >= _BULK and tuned(x, scale) and known_true(lambda: scale >= _PLAIN_FROM, x):
        powers = (x * (scale / math.log(2))).exp2_()  # several times faster than expm1
        total = powers if x.shape[-1] == 1 else row_sums(powers, keepdim=True)
        return total.sub_(x.shape[-1]).div_(scale)
    terms = expm1_over(x, scale)
    return terms if x.shape[-1] == 1 else row_sums(terms, keepdim=True)


def log1p_over(x: Tensor, scale: Tensor) -> Tensor:
    """`log1p(scale x) / scale` for `x, scale >= 0`, the inverse of `expm1_over`."""

    def in_x(value: Tensor, x: Tensor, scale: Tensor) -> Tensor:
        return (1 + scale * x).reciprocal()

    def in_scale(value: Tensor, x: Tensor, scale: Tensor) -> Tensor:
        return x / (1 + scale * x) * value * mean_decay_slope(-scale * value)

    divisor = as_divisor(scale.detach())
    value = (x.detach() * divisor).log1p_().div_(divisor)
    return attach_slopes(value, (x, in_x), (scale, in_scale))


def as_divisor(scale: Tensor) -> Tensor:
    """`scale`, raised to where it can divide and is still zero to within rounding."""
    return scale.clamp_min(torch.finfo(scale.dtype).eps ** 2)


def largest_exponent(like: Tensor) -> float:
    """An exponent beside whose power 1 is negligible, and whose power can still be squared."""
    return _LARGEST_EXPONENT[like.dtype]


def excess_over_largest_exponent(exponents: Tensor) -> Tensor | None:
    """By how much each exceeds `largest_exponent`, or None if it is known that none does."""
    largest = largest_exponent(exponents)
    return None if known_at_most(exponents, largest) else (exponents - largest).clamp_min_(0)


def log_sum_exp(terms: Tensor) -> Tensor:
    """`logsumexp` over the last axis, which is kept. One or two terms take a cheaper way."""
    if terms.shape[-1] > 2:
        return terms.logsumexp(-1, keepdim=True)
    return terms if terms.shape[-1] == 1 else log_add_exp(*terms.split(1, -1))


def log_add_exp(first: Tensor, second: Tensor) -> Tensor:
    """`torch.logaddexp`, whose own second derivative is NaN for terms that are far apart."""
    return attach_slopes(
        torch.logaddexp(first.detach(), second.detach()),
        (first, lambda _, first, second: (first - second).sigmoid()),
        (second, lambda _, first, second: (second - first).sigmoid()),
    )


def _linear_far_below(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """A function that tends to `z` as that falls, without its underflow there."""
    if _surely_above(z, -NEGLIGIBLE):
        return function(z)
    return torch.where(z < -NEGLIGIBLE, z, function(z.clamp_min(-NEGLIGIBLE)))


def _surely_above(values: Tensor, bound: float) -> bool:
    return known_true(lambda: not values.numel() or values.detach().amin().item() >= bound, values)
