"""Raw noise, in the dtype and on the device of a given tensor."""

import math

import torch
from torch import Generator, Tensor

from ..backend.device import on_host
from ..cpu.blocks import fill_rows
from ..parameters import Shape
from . import ziggurat
from .random_bits import random_words

# Below these counts one call of torch's generator beats a dozen whole-tensor operations.
_BULK_UNIFORM = 1 << 14
_BULK_NORMAL = {torch.float32: 1 << 18, torch.float64: 1 << 14}


def uniform(shape: Shape, like: Tensor, generator: Generator | None = None) -> Tensor:
    """Uniform draws strictly inside (0, 1)."""
    count = math.prod(shape)
    if count >= _BULK_UNIFORM and on_host(like):
        flat = fill_rows(lambda a, b: _bulk_uniform(b - a, like.dtype, generator), count, 1)
        return flat.view(tuple(shape))
    draws = torch.rand(tuple(shape), dtype=like.dtype, device=like.device, generator=generator)
    return draws.clamp_min(torch.finfo(like.dtype).eps / 4)


def normal(shape: Shape, like: Tensor, generator: Generator | None = None) -> Tensor:
    """Standard normal draws."""
    count = math.prod(shape)
    if count >= _BULK_NORMAL[like.dtype] and on_host(like):
        return ziggurat.normal(count, like, generator).view(tuple(shape))
    return torch.randn(tuple(shape), dtype=like.dtype, device=like.device, generator=generator)


def exponential(shape: Shape, like: Tensor, generator: Generator | None = None) -> Tensor:
    """Standard exponential draws, positive and finite."""
    return uniform(shape, like, generator).log_().neg_()


def _bulk_uniform(count: int, dtype: torch.dtype, generator: Generator | None) -> Tensor:
    """Random mantissas under the exponent of 1, moved to the midpoints of a grid on (0, 1)."""
    if dtype == torch.float64:
        bits, one, mantissa = random_words(count, generator), 0x3FF << 52, 52
    else:
        words = random_words((count + 1) // 2, generator)
        bits, one, mantissa = words.view(torch.int32)[:count], 0x7F << 23, 23
    bits.bitwise_and_((1 << mantissa) - 1).bitwise_or_(one)
    return bits.view(dtype).sub_(1 - 2.0 ** -(mantissa + 1))
