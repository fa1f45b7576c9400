"""Gamma draws with an exact pathwise derivative in the shape."""

import math

import torch
from torch import Generator, Tensor

from .. import noise
from ..backend import private_torch
from ..backend.derivatives import Pullback, attach_pullbacks, attach_slopes, first_order
from ..backend.device import on_host, tuned
from ..parameters import Shape
from .gamma_slope import log_slope
from .random_bits import random_words

_BULK = 1 << 14
_SQUEEZE = 0.0222
_NAME = "a gamma draw in its shape"


def log_gamma(concentration: Tensor, shape: Shape, generator: Generator | None = None) -> Tensor:
    """Logarithms of Gamma(concentration, 1) draws; `concentration` broadcasts to `shape`.

    A draw of small shape underflows, but its logarithm is `log G(a + 1) + log(U) / a`. A shape
    that is negative, infinite or NaN gives NaN.
    """
    a = concentration.detach()
    pullback: Pullback
    if _from_one(a):
        draws = _draw(a, shape, generator)
        logs, pullback, saved = draws.log(), _pull_back, [draws]
    else:
        # torch's rejection loop must not see a shape on which it would never accept.
        safe = a.nan_to_num(0, 0, 0).clamp_min(0)
        raised = safe + 1
        draws = _draw(raised, shape, generator)
        shrink = noise.uniform(shape, a, generator).log() / torch.where(safe == a, a, torch.nan)
        logs, pullback, saved = draws.log() + shrink, _pull_back_raised, [draws, raised, shrink]
    inputs = concentration, pullback
    return attach_pullbacks(logs, inputs, saved=saved, first_order=_NAME, fresh=True)


def gamma(concentration: Tensor, shape: Shape, generator: Generator | None = None) -> Tensor:
    """Gamma(concentration, 1) draws. Tiny shapes underflow to zero: prefer `log_gamma` there."""
    if not _from_one(concentration.detach()):
        return log_gamma(concentration, shape, generator).exp()
    return attach_slopes(_draw(concentration.detach(), shape, generator), (concentration, _SLOPE))


def chi(degrees: Tensor, shape: Shape, generator: Generator | None = None) -> Tensor:
    """Square roots of chi-square draws, which stay positive when squared."""
    halves, tiny = gamma(degrees / 2, shape, generator), torch.finfo(degrees.dtype).tiny
    if tuned(halves):  # three times as fast as sqrt
        return halves.mul_(2).clamp_min_(tiny).rsqrt_().reciprocal_()
    return (2 * halves + tiny).sqrt()


def _from_one(a: Tensor) -> bool:
    """Whether every shape is known to be finite and at least 1."""
    if not (on_host(a) and a.numel()):
        return False
    low, high = a.aminmax()
    return low.item() >= 1 and high.item() < math.inf


def _pull_back(grad: Tensor, a: Tensor, draws: Tensor) -> Tensor:
    return grad * log_slope(draws, a)


def _pull_back_raised(
    grad: Tensor, a: Tensor, draws: Tensor, raised: Tensor, shrink: Tensor
) -> Tensor:
    return grad * log_slope(draws, raised).addcdiv(shrink, a, value=-1)


_SLOPE = first_order(lambda draws, a: draws * log_slope(draws, a), _NAME)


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
