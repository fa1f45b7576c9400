"""Uniform frames as products of reflections (Stewart's construction).

Column `j` is a uniform direction in the `n - j` dimensions that the earlier columns leave, carried
there by their reflections. This is the law of a normal matrix's QR factor, without factoring one:
the columns are orthonormal to rounding whatever the noise, and the determinant is known.
"""

import math

import torch
from torch import Generator, Size, Tensor

from .. import linalg
from ..backend.device import on_host
from . import basic

_UNROLL_FROM_BATCH = 128
_UNROLL_UP_TO_COLUMNS = 48  # on the host, where wider frames no longer stay in cache
# A normal number can be exactly zero in float32, and a zero vector has no direction.
_SMALLEST_HEAD = 1e-15


def draw_frames(
    shape: Size, n: int, k: int, special: bool, like: Tensor, generator: Generator | None
) -> Tensor:
    """Uniform frames of shape `(*shape, n, k)`; if `special`, square ones of determinant 1."""
    count = math.prod(shape)
    if _unrolling_pays(count, k, like):
        sizes = list(range(n, n - k, -1))
        columns = basic.normal((sum(sizes), count), like, generator).split(sizes)
        frames = frames_unrolled(columns, special).permute(2, 0, 1)
    else:
        frames = frames_by_lapack(basic.normal((count, k, n), like, generator).mT, special)
    return frames.view(*shape, n, k)


def _unrolling_pays(count: int, k: int, like: Tensor) -> bool:
    if on_host(like):
        return count >= _UNROLL_FROM_BATCH and k <= _UNROLL_UP_TO_COLUMNS
    # CUDA multiplies out reflections one matrix at a time, and unrolling goes one column at a time.
    return count > 2 * k


def frames_by_lapack(normal: Tensor, special: bool) -> Tensor:
    """Frames from the lower trapezoids of `normal`, of shape `(..., n, k)`."""
    head = linalg.diagonal(normal)
    sign = torch.copysign(torch.ones_like(head), head)
    head = head.abs().clamp_min(_SMALLEST_HEAD)
    below = normal.tril(-1)
    norm = torch.hypot(head, torch.linalg.vector_norm(below, dim=-2))
    reflectors = below * (sign / (head + norm))[..., None, :]
    if special:
        sign = torch.cat([sign[..., :-1], sign[..., :-1].prod(-1, keepdim=True)], -1)
    return torch.linalg.householder_product(reflectors, 1 + head / norm) * -sign[..., None, :]


def frames_unrolled(columns: tuple[Tensor, ...], special: bool) -> Tensor:
    """The same as `(n, k, batch)`, from each column's noise as `(n - j, batch)`, overwritten."""
    (n, count), k = columns[0].shape, len(columns)
    frames = columns[0].new_empty(n, k, count)
    determinant = columns[0].new_ones(count)
    for j in reversed(range(k)):
        column = columns[j]
        sign = torch.copysign(determinant.new_ones(()), column[0])
        column[0].add_(sign, alpha=_SMALLEST_HEAD)
        column.mul_(column.square().sum(0).rsqrt_())
        frames[j:, j] = column
        if j + 1 < k:
            later = frames[j + 1 :, j + 1 :]
            overlap = _contract(column[1:], later)
            frames[j, j + 1 :] = overlap * -sign
            overlap.div_(column[0].abs().add_(1))
            later.addcmul_(column[1:, None], overlap, value=-1)
        if special:
            determinant = determinant * sign
    if special:
        frames[:, -1].mul_(determinant)
    return frames


def _contract(vector: Tensor, matrix: Tensor) -> Tensor:
    """`vector' matrix` with the batch last; row by row it needs no temporary of the full size."""
    if not on_host(matrix) or matrix[0].numel() < 1 << 12:
        return (vector[:, None] * matrix).sum(0)
    total = vector[0] * matrix[0]
    for entry, row in zip(vector[1:], matrix[1:]):
        total.addcmul_(entry, row)
    return total
