"""Arithmetic on vectors along the last axis, which may be many and short."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.backend.device import on_host
from ..core.linalg import matvec, row_sums


def dot(vectors: Tensor, others: Tensor) -> Tensor:
    """Inner products, with the last axis kept; `others` broadcasts."""
    if others.dim() == 1:
        return matvec(others[None], vectors) if len(others) <= 3 else (vectors @ others)[..., None]
    return row_sums(vectors * others, keepdim=True)


def norm(vectors: Tensor) -> Tensor:
    """Lengths, with the last axis kept."""
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def unit(vectors: Tensor) -> Tensor:
    """Directions."""
    return vectors / norm(vectors)


def versine(x: Tensor, y: Tensor) -> Tensor:
    """`1 - x'y` for unit vectors, from their distance, which does not cancel."""
    return row_sums((x - y).square()) * 0.5


def from_coordinates(coordinates: Sequence[Tensor]) -> Tensor:
    """Stack on a last axis. Strided copies are three times as fast as the CPU's `stack`."""
    first = coordinates[0]
    if not on_host(first):
        return torch.stack(list(coordinates), -1)
    vectors = first.new_empty(*first.shape, len(coordinates))
    for j, coordinate in enumerate(coordinates):
        vectors[..., j] = coordinate
    return vectors
