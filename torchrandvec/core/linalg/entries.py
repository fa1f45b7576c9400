"""Reading and filling the entries of batched matrices."""

import torch
from torch import Tensor

from ..backend.tables import kept_per_size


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


def unit_diagonal(covariance: Tensor) -> Tensor:
    """The correlation matrix of a covariance: as symmetric as that is, with exact ones."""
    scale = diagonal(covariance).rsqrt()
    scaled = covariance * (scale[..., :, None] * scale[..., None, :])
    diagonal(scaled).fill_(1)
    return scaled


def fill_below_diagonal(entries: Tensor, size: int) -> Tensor:
    """Matrices whose strictly lower triangle holds the last axis of `entries`, row by row."""
    flat = entries.new_zeros(*entries.shape[:-1], size * size)
    return flat.index_copy(-1, _below_diagonal(size, entries), entries).unflatten(-1, (size, size))


@kept_per_size
def _below_diagonal(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    rows, cols = torch.tril_indices(size, size, -1, device=device)
    return rows * size + cols
