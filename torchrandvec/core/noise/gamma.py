"""Gamma draws with an exact pathwise derivative in the shape."""

import torch
from torch import Generator, Tensor

from .. import noise
from ..backend import private_torch
from ..backend.derivatives import attach_slopes, first_order
from ..backend.device import on_host
from ..backend.tables import gauss_legendre
from ..cpu.blocks import map_elements
from ..parameters import Shape
from .random_bits import random_words

_BULK = 1 << 14
_SQUEEZE = 0.0222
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
        return private_torch.standard_gamma(expanded, generator)
    if a.dtype != torch.float64 and a.max() > 1000:
        # The acceptance test is a difference of terms of size `sqrt(a)`.
        return _draw(a.double(), shape, generator).to(a.dtype)
    d = a - 1 / 3
    z = noise.normal(shape, a, generator)
    draws = z.mul((9 * d).rsqrt()).add_(1).pow_(3).mul_(d)
    # One random byte shows that most candidates are accepted. The rest take a whole uniform.
    count = draws.numel()
    levels = random_words(-(-count // 8), generator).view(torch.uint8)[:count]
    doubt = z.square().square_().mul_(256 * _SQUEEZE / d).view(-1)
    doubtful = (doubt.clamp_max_(255).to(torch.uint8) >= levels).nonzero()[:, 0]
    a = a.reshape(()) if a.numel() == 1 else expanded.take(doubtful)
    uniform = (levels[doubtful] + noise.uniform(doubtful.shape, a, generator)) / 256
    rejected = (uniform < _rejection_chance(z.take(doubtful), a - 1 / 3)).nonzero()[:, 0]
    again = _draw(a[rejected] if a.dim() else a, rejected.shape, generator)
    draws.view(-1).index_copy_(0, doubtful[rejected], again)
    return draws


def _rejection_chance(z: Tensor, d: Tensor) -> Tensor:
    """That of the candidate `d (1 + z / sqrt(9 d))^3`. It is below `_SQUEEZE z^4 / d`."""
    t = (z * (9 * d).rsqrt()).clamp_min(-1)
    return -torch.expm1(d * (3 * (t.log1p() - t) + t.square() * (1.5 - t)))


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
