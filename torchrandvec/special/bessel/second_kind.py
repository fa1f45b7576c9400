"""The Bessel function K in its normalised form, the Matern correlation.

With `z^2 = 2 nu s`, the function `2^(1 - nu) z^nu K_nu(z) / Gamma(nu)` is the mean of
`exp(-s / (2 G))` over a gamma variable `G` of shape `nu` and mean 1. In `v = log G` that is a
constant times the integral of

    exp(-nu (exp(v) - 1 - v) - s exp(-v) / 2).

Nothing in it overflows or cancels, whereas `K_nu` and `z^nu` do both. The integrand is entire and
log-concave, so the trapezoid rule converges geometrically, and each derivative in `nu` or `s` is
one more integral of the same kind.
"""

import functools
import math

import torch
from torch import Tensor

from ...core.backend.derivatives import attach_slopes
from ...core.backend.device import on_host
from ...core.cpu.blocks import map_elements
from ..stirling import log_peak

_CUTOFF = 38.0  # the integrand is dropped once it has fallen by exp(-38)
_FEWEST_AT_ONCE = 8  # nodes are taken a few at a time, to bound the memory
_ELEMENTS_AT_ONCE = 1 << 16
_FIXED_NODES = 384  # where values cannot be read: enough for s down to 1e-36
_MOST_NODES = 3200  # enough for any positive float64
_LOG2_E = math.log2(math.e)
_LARGEST_POLYNOMIAL_ARGUMENT = 700.0  # the polynomial is below exp(z), so it cannot overflow
CLOSED_FORM_BELOW = 1000  # up to this order the correlation is under 1e-50 beyond that argument


def matern_correlation(nu: float | Tensor, s: Tensor) -> Tensor:
    """`2^(1 - nu) z^nu K_nu(z) / Gamma(nu)` at `z = sqrt(2 nu s)`, for a squared distance `s`.

    A number `nu` that is half an odd integer takes the closed form. At `s = 0` the slope in `s` is
    the limit where that is finite, which is for `nu > 1`, and zero otherwise.
    """
    dtype, s = s.dtype, s.double()
    together = s == 0
    apart = s.masked_fill(together, 1.0)
    if not isinstance(nu, Tensor) and nu % 1 == 0.5 and nu < CLOSED_FORM_BELOW:
        correlation = _half_integer(int(nu), (2 * nu * apart).sqrt())
        slope: float | Tensor = nu / (2 - 2 * nu) if nu > 1 else 0.0
    else:
        nu = nu.double() if isinstance(nu, Tensor) else s.new_full((), nu)
        correlation = log_peak(nu).exp() * _integral(0, 0, nu, apart)
        slope = torch.where(nu > 1, nu / (2 - 2 * torch.where(nu > 1, nu, 2.0)), 0.0)
    return torch.where(together, 1 + slope * s, correlation).to(dtype)


def _half_integer(degree: int, z: Tensor) -> Tensor:
    """`exp(-z)` times a polynomial, nested by the ratios of its coefficients, which underflow."""
    bounded = z.clamp_max(_LARGEST_POLYNOMIAL_ARGUMENT)
    polynomial = one = z.new_ones(())
    for i in reversed(range(degree)):
        ratio = 2 * (degree - i) / ((2 * degree - i) * (i + 1))
        polynomial = torch.addcmul(one, bounded, polynomial, value=ratio)
    return polynomial * (-z).exp()


def _integral(in_nu: int, in_s: int, nu: Tensor, s: Tensor) -> Tensor:
    """The integral's derivative of these two orders, itself differentiable."""
    rule = functools.partial(_trapezoid, in_nu, in_s)
    return attach_slopes(
        map_elements(rule, nu.detach(), s.detach(), cost=64),
        (nu, lambda _, nu, s: _integral(in_nu + 1, in_s, nu, s)),
        (s, lambda _, nu, s: _integral(in_nu, in_s + 1, nu, s)),
    )


def _trapezoid(in_nu: int, in_s: int, nu: Tensor, s: Tensor) -> Tensor:
    start, width, curvature = _window(nu - in_s, nu, s)
    count = _FIXED_NODES
    if on_host(s) and width.numel():
        # The step is at most 1/4, and 0.7 standard deviations where the integrand is Gaussian.
        needed = (width * (17 + 2 * curvature).sqrt()).nan_to_num(0, 0).max().item()
        count = max(1, math.ceil(min(needed, _MOST_NODES)))
    step = width / count
    nodes = torch.arange(count, dtype=s.dtype, device=s.device) + 0.5
    pull = s * (-0.5 * _LOG2_E)
    total = torch.zeros_like(step)
    at_once = max(_FEWEST_AT_ONCE, _ELEMENTS_AT_ONCE // max(1, step.numel()))
    for chunk in nodes.view(-1, *[1] * step.dim()).split(at_once):
        v = torch.addcmul(start, chunk, step)
        excess = v.expm1() - v
        # exp2 is several times faster than exp.
        exponent = torch.addcmul(excess * (nu * -_LOG2_E), (v * -_LOG2_E).exp2(), pull)
        terms = (exponent.add(v, alpha=-in_s * _LOG2_E) if in_s else exponent).exp2()
        total = total + (terms * excess**in_nu if in_nu else terms).sum(0)
    return total * step * ((-1) ** in_nu * (-0.5) ** in_s)


def _window(power: Tensor, nu: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where `power v - nu exp(v) - s exp(-v) / 2` is near its peak: start, width and curvature.

    At `t` past the peak it has fallen by `a f(t) + b f(-t)`, where `f(t) = exp(t) - 1 - t`,
    `a - b = power` and `a b = nu s / 2`.
    """
    product = nu * s / 2
    larger = (power.abs() + (power.square() + 4 * product).sqrt()) / 2
    smaller = (product / larger).clamp_min(1e-300)
    a, b = torch.where(power > 0, larger, smaller), torch.where(power > 0, smaller, larger)
    left = _reach(b, a)
    return (a / nu).log() - left, left + _reach(a, b), a + b


def _reach(steep: Tensor, gentle: Tensor) -> Tensor:
    """A `t` at which `steep f(t)` or `gentle f(-t)` has passed the cutoff."""
    x, y = _CUTOFF / steep, _CUTOFF / gentle
    return torch.minimum(torch.minimum((2 * x).sqrt(), (2 + 2 * x).log()), y + (2 * y).sqrt())
