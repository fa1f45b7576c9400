"""torch's solvers, kept within the sizes at which they are known to work on CUDA."""

import torch
from torch import Tensor

from ..backend.device import on_host

_EIGH_MATRICES = 16_000  # a batched `eigh` has failed at 40,000 small matrices
_SOLVE_COLUMNS = 1 << 18  # a batched triangular solve is wrong beyond 524,280 right-hand sides


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Rising eigenvalues and their vectors. On a device it waits, once for each chunk."""
    if matrix.shape[:-2].numel() <= _EIGH_MATRICES or on_host(matrix):
        return torch.linalg.eigh(matrix)
    rows = matrix.reshape(-1, *matrix.shape[-2:])
    values, axes = zip(*map(torch.linalg.eigh, rows.split(_EIGH_MATRICES)))
    return torch.cat(values).view(matrix.shape[:-1]), torch.cat(axes).view(matrix.shape)


def solve_triangular(matrix: Tensor, other: Tensor, *, upper: bool, left: bool = True) -> Tensor:
    """`torch.linalg.solve_triangular`, for any number of right-hand sides."""
    axis = -1 if left else -2
    if other.shape[axis] <= _SOLVE_COLUMNS or on_host(other):
        return torch.linalg.solve_triangular(matrix, other, upper=upper, left=left)
    chunks = other.split(_SOLVE_COLUMNS, axis)
    return torch.cat([solve_triangular(matrix, c, upper=upper, left=left) for c in chunks], axis)
