"""Reading and filling the entries of batched matrices."""

import torch
from torch import Tensor


def identity_like(matrix: Tensor) -> Tensor:
    """One identity matrix, as wide as `matrix`."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    """The diagonal of each matrix, as a view."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def half_log_det(tril: Tensor) -> Tensor:
    """Half the log determinant of `tril @ tril.mT`."""
    return diagonal(tril).log().sum(-1)


def symmetrize(matrix: Tensor) -> Tensor:
    """The symmetric part."""
    return (matrix + matrix.mT) * 0.5


def fill_below_diagonal(entries: Tensor, size: int) -> Tensor:
    """Matrices whose strictly lower triangle holds the last axis of `entries`, row by row."""
    rows, cols = torch.tril_indices(size, size, -1, device=entries.device)
    flat = entries.new_zeros(*entries.shape[:-1], size * size)
    return flat.index_copy(-1, rows * size + cols, entries).unflatten(-1, (size, size))
