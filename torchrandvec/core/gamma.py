"""Gamma draws with an exact pathwise derivative in the shape."""

import math

import torch
from torch import Generator, Tensor

from . import compat, noise
from .autodiff import attach_slopes, first_order
from .blocks import map_elements
from .device import on_host
from .parameters import Shape
from .tables import gauss_legendre

_BULK = 1 << 11
_NODE_COUNT = 32
_NODES, _WEIGHTS = gauss_legendre(_NODE_COUNT)
_CUTOFF = 32.0  # the slope's integrand is dropped once it has fallen by exp(-32)


def log_gamma(concentration: Tensor, shape: Shape, generator: Generator | None = None) -> Tensor:
    """Logarithms of Gamma(concentration, 1) draws; `concentration` broadcasts to `shape`.

    A draw of small shape underflows, but its logarithm is `log G(a + 1) + log(U) / a`.
    """
    if _none_below_one(concentration):
        return _gamma_from_one(concentration, shape, generator).log()
    boosted = _gamma_from_one(concentration + 1, shape, generator).log()
    return torch.addcdiv(boosted, noise.uniform(shape, boosted, generator).log(), concentration)


def gamma(concentration: Tensor, shape: Shape, generator: Generator | None = None) -> Tensor:
    """Gamma(concentration, 1) draws. Tiny shapes underflow to zero: prefer `log_gamma` there."""
    if _none_below_one(concentration):
        return _gamma_from_one(concentration, shape, generator)
    return log_gamma(concentration, shape, generator).exp()


def _none_below_one(concentration: Tensor) -> bool:
    return on_host(concentration) and bool((concentration >= 1).all())


def _gamma_from_one(concentration: Tensor, shape: Shape, generator: Generator | None) -> Tensor:
    """Draws for shapes of at least 1; any other shape, or NaN, gives NaN."""
    fixed = concentration.detach()
    # torch's rejection loop must not see a shape on which it would never accept.
    safe = fixed.nan_to_num(1.0, 1.0, 1.0).clamp_min(1)
    draws = _draw(safe, shape, generator)
    if not (on_host(fixed) and torch.equal(safe, fixed)):
        draws = torch.where(safe == fixed, draws, torch.nan)
    return attach_slopes(draws, (concentration, _SLOPE))


def _draw(a: Tensor, shape: Shape, generator: Generator | None) -> Tensor:
    """Marsaglia and Tsang's method on whole tensors; only the rejected are drawn again.

    Each pass accepts over 95% and the last few go to torch's kernel, so the recursion is shallow.
    """
    expanded = a.expand(tuple(shape))
    if expanded.numel() < _BULK or not on_host(a):
        return compat.standard_gamma(expanded, generator)
    if a.dtype != torch.float64 and a.max() > 1000:
        # The acceptance test is a difference of terms of size `sqrt(a)`.
        return _draw(a.double(), shape, generator).to(a.dtype)
    d = a - 1 / 3
    z = noise.normal(shape, a, generator)
    cube = z.mul((9 * d).rsqrt()).add_(1).clamp_min_(torch.finfo(a.dtype).eps).pow_(3)
    margin = cube.log().sub_(cube - 1).mul_(d).addcmul_(z, z, value=0.5)
    # exp2 is several times faster than exp or log.
    chance = margin.mul_(math.log2(math.e)).exp2_()
    rejected = (chance < noise.uniform(shape, a, generator)).view(-1).nonzero()[:, 0]
    draws = cube.mul_(d)
    again = a.reshape(()) if a.numel() == 1 else expanded.take(rejected)
    return draws.put_(rejected, _draw(again, rejected.shape, generator))


def _implicit_slope(x: Tensor, a: Tensor) -> Tensor:
    """`-(dF/da) / f` at a draw `x`, as an integral over the nearer tail.

    With `s = x exp(t)`, it is `x` times the integral of
    `(log s - digamma(a)) exp(a t - x expm1(t))` from 0 to either infinity. The integrand keeps
    one sign on the side away from `digamma(a)`, so nothing cancels.
    """
    dtype, x, a = x.dtype, x.double(), a.double()
    offset = x.log() - a.digamma()
    excess = x - a
    # Each limit solves a lower bound on the exponent's fall for `_CUTOFF`.
    above = 2 * _CUTOFF / (excess + (excess.square() + 2 * _CUTOFF * x).sqrt())
    above = torch.log1p((_CUTOFF + a * above) / x)
    linear = -2 * excess - _CUTOFF
    below = -4 * _CUTOFF / (linear + (linear.square() + 8 * _CUTOFF * a).sqrt())
    limit = torch.where(offset > 0, above, below)
    t = limit[..., None] * _NODES.like(x)
    integrand = (a[..., None] * t - x[..., None] * t.expm1()).exp() * (offset[..., None] + t)
    return (x * limit * (integrand @ _WEIGHTS.like(x))).to(dtype)


def _slope_in_blocks(x: Tensor, a: Tensor) -> Tensor:
    return map_elements(_implicit_slope, x, a, cost=_NODE_COUNT)


_SLOPE = first_order(_slope_in_blocks, "a gamma draw in its shape")
