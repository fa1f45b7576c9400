"""Arithmetic on vectors along the last axis, which may be many and short."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.linalg import exact_matmul, matvec, row_sums


def dot(vectors: Tensor, others: Tensor) -> Tensor:
    """Inner products, with the last axis kept; `others` broadcasts."""
    if others.dim() == 1:
        return matvec(others[None], vectors) if len(others) <= 3 else (vectors @ others)[..., None]
    return row_sums(vectors * others, keepdim=True)


def exact_matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matvec` in the dtype of `vectors`, to its full precision under TF32 too."""
    matrix = matrix.to(vectors.dtype)
    if matrix.dim() > 2:
        return exact_matmul(matrix, vectors.unsqueeze(-1)).squeeze(-1)
    columns = exact_matmul(matrix, vectors.reshape(-1, vectors.shape[-1]).mT)
    return columns.mT.view(*vectors.shape[:-1], matrix.shape[0])


def norm(vectors: Tensor) -> Tensor:
    """Lengths, with the last axis kept."""
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def unit(vectors: Tensor) -> Tensor:
    """Directions."""
    return vectors / norm(vectors)


def from_coordinates(coordinates: Sequence[Tensor]) -> Tensor:
    """Stack on a last axis. Each coordinate stays contiguous, so that arithmetic is quick."""
    return torch.stack(list(coordinates)).movedim(0, -1)
