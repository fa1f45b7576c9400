"""Batched linear algebra in which a factor shared by the batch costs one matrix product."""

import functools

import torch
from torch import Tensor

from .blocks import contiguous
from .device import on_host, tuned
from .tables import kept_per_size

# Up to this size a product with the inverse factor is as accurate as a solve, and faster.
_INVERT_UP_TO = 64
_TALL = 4096
_SHORT = 16


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, or NaN where there is none. It neither raises nor waits for the device."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    if on_host(matrix) and not info.any():
        return factor
    return torch.where(info[..., None, None] == 0, factor, torch.nan)


def identity_like(matrix: Tensor) -> Tensor:
    """One identity matrix, as wide as `matrix`."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    """The diagonal of each matrix, as a view."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def half_log_det(tril: Tensor) -> Tensor:
    """Half the log determinant of `tril @ tril.mT`."""
    return diagonal(tril).log().sum(-1)


def invert_lower(tril: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix."""
    return torch.linalg.solve_triangular(tril, identity_like(tril), upper=False)


def cholesky_of_inverse(matrix: Tensor) -> Tensor:
    """The lower factor of `inverse(matrix)`."""
    # Reversing both axes turns the factor of the inverse into an inverse of a factor.
    return invert_lower(cholesky(matrix.flip(-2, -1)).flip(-2, -1).mT)


def scale_factor(name: str, scale: Tensor) -> Tensor:
    """The lower factor of a covariance, from the argument of this name."""
    if name == "precision_matrix":
        return cholesky_of_inverse(scale)
    return scale if name == "scale_tril" else cholesky(scale)


def add_outer_to_factor(tril: Tensor, vector: Tensor, weight: Tensor) -> Tensor:
    """The lower factor of `tril tril' + weight vector vector'`, however large the second term."""
    white = torch.linalg.solve_triangular(tril, vector[..., None], upper=False)
    weighted = weight[..., None, None] * white
    after = 1 + (weighted * white).mT.cumsum(-1)
    before = torch.nn.functional.pad(after[..., :-1], (1, 0), value=1.0)
    inner = (weighted * white.mT).tril(-1) + after * identity_like(tril)
    return matmul(tril, inner * after.rsqrt() * before.rsqrt())


def symmetrize(matrix: Tensor) -> Tensor:
    """The symmetric part."""
    return (matrix + matrix.mT) * 0.5


def matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matrix @ v` for each vector `v` on the last axis; batch axes broadcast."""
    if matrix.dim() > 2:
        return torch.einsum("...ij,...j->...i", matrix, vectors)
    if _many_and_short(vectors):
        return contiguous(_as_columns(matrix, vectors).mT).view(*vectors.shape[:-1], len(matrix))
    return vectors @ matrix.mT


def strided_matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matvec` for a result that is copied later: it may have the batch innermost in memory."""
    if matrix.dim() == 2 and _many_and_short(vectors):
        return _as_columns(matrix, vectors).mT.view(*vectors.shape[:-1], len(matrix))
    return matvec(matrix, vectors)


def _as_columns(matrix: Tensor, vectors: Tensor) -> Tensor:
    """The products side by side. BLAS writes a wide result several times as fast as a tall one."""
    return matrix @ vectors.reshape(-1, vectors.shape[-1]).mT


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, without copying a matrix for each member of a batch that shares it."""
    if right.dim() == 2 or left.shape[:-2] == right.shape[:-2]:
        return left @ right
    return torch.einsum("...ij,...jk->...ik", left, right)


def sandwich(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """`left @ middle @ right.mT`."""
    if left.dim() == right.dim() == 2 and middle.dim() > 2 and middle.numel():
        # Each product moves an axis to the front, and so leaves the next one to contract last.
        half = right @ middle.reshape(-1, middle.shape[-1]).mT
        product = left @ half.view(-1, middle.shape[-2]).mT
        return product.view(len(left), len(right), *middle.shape[:-2]).movedim((0, 1), (-2, -1))
    return matmul(left, matmul(middle, right.mT))


def shifted(fresh: Tensor, shift: Tensor) -> Tensor:
    """`fresh + shift`, which may overwrite `fresh`; `shift` broadcasts to it."""
    return fresh.add_(shift) if tuned(fresh, shift) else fresh + shift


def sum_of_squares(matrix: Tensor) -> Tensor:
    """The squared Frobenius norm of each matrix."""
    return matrix.square().sum((-2, -1))


def sandwich_squares(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """`sum_of_squares` of a `sandwich`."""
    return _squared(sandwich(left, middle, right)).sum((-2, -1))


def _squared(fresh: Tensor) -> Tensor:
    return fresh.mul_(fresh) if tuned(fresh) else fresh.square()


def row_sums(rows: Tensor, keepdim: bool = False) -> Tensor:
    """The sum over the last axis."""
    if not _many_and_short(rows) or rows.stride(-1) != 1:
        return rows.sum(-1, keepdim)
    if 1 < rows.shape[-1] <= 3 and tuned(rows):
        sums = functools.reduce(torch.add, rows.unbind(-1))
    else:
        sums = rows @ rows.new_ones(rows.shape[-1])
    return sums.unsqueeze(-1) if keepdim else sums


def _many_and_short(rows: Tensor, longest: int = _SHORT) -> bool:
    """Whether torch's CPU kernels, which take one row at a time, would be slow."""
    return rows.shape[-1] <= longest and on_host(rows) and rows.numel() >= _TALL


def fill_below_diagonal(entries: Tensor, size: int) -> Tensor:
    """Matrices whose strictly lower triangle holds the last axis of `entries`, row by row."""
    rows, cols = torch.tril_indices(size, size, -1, device=entries.device)
    flat = entries.new_zeros(*entries.shape[:-1], size * size)
    return flat.index_copy(-1, rows * size + cols, entries).unflatten(-1, (size, size))


def solve_lower(tril: Tensor, vectors: Tensor) -> Tensor:
    """`inverse(tril) @ v` for each vector `v` on the last axis; batch axes broadcast."""
    size = tril.shape[-1]
    few = tril.dim() == 2 and vectors.numel() < _TALL
    if size <= _INVERT_UP_TO and vectors.numel() >= 4 * tril.numel() and not few:
        return matvec(invert_lower(tril), vectors)
    if tril.dim() == 2:
        rows = vectors.reshape(-1, size)
        solved = torch.linalg.solve_triangular(tril.mT, rows, upper=True, left=False)
        return solved.reshape(vectors.shape)
    if vectors.numel() * size > tril.numel():  # broadcasting would copy each factor many times
        return matvec(invert_lower(tril), vectors)
    return torch.linalg.solve_triangular(tril, vectors[..., None], upper=False)[..., 0]


def mahalanobis(tril: Tensor, vectors: Tensor) -> Tensor:
    """The quadratic form `v' inverse(tril tril') v`."""
    if tril.dim() == 2 and _many_and_short(vectors, _INVERT_UP_TO):
        columns = _as_columns(invert_lower(tril), vectors)  # the sum along a long axis is quick
        return _squared(columns).sum(0).view(vectors.shape[:-1])
    return row_sums(solve_lower(tril, vectors).square())


def gram(factor: Tensor) -> Tensor:
    """`factor @ factor.mT`, exactly symmetric and still positive definite after rounding."""
    product = factor @ factor.mT
    return (product + product.mT) * _lifted_halves(product.shape[-1], product)


@kept_per_size
def _lifted_halves(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    identity = torch.eye(size, dtype=dtype, device=device)
    return (1 + identity * diagonal_lift(identity)) / 2


def diagonal_lift(factor: Tensor) -> float:
    """The relative rise of a Gram matrix's diagonal that outweighs the product's rounding."""
    return 2 * (factor.shape[-1] + 1) * torch.finfo(factor.dtype).eps
