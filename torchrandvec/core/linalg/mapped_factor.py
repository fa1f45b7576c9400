"""The covariance factor of a linearly mapped vector."""

import torch
from torch import Tensor

from .. import linalg
from ..parameters import broadcast_shapes
from ..validation import require_finite, require_that


def mapped_factor(name: str, matrix: Tensor, tril: Tensor, validate: bool) -> Tensor:
    """The lower factor of `matrix tril tril' matrix'`; `name` is the matrix's, for refusals."""
    broadcast_shapes({name: matrix.shape[:-2], "the distribution": tril.shape[:-2]})
    if matrix.shape[-2] > matrix.shape[-1]:
        raise ValueError(
            f"{name} must have no more rows than columns, but got shape {tuple(matrix.shape)}"
        )
    if validate:
        require_finite(name, matrix)
    product = linalg.exact_matmul(matrix, tril)
    factor = linalg.factor_of_rows(product)
    if validate:
        noise = 8 * matrix.shape[-1] * torch.finfo(matrix.dtype).eps
        independent = linalg.diagonal(factor) > noise * torch.linalg.vector_norm(product, dim=-1)
        require_that(name, matrix, independent.all(-1), "of full row rank")
    return factor
