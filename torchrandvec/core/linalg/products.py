"""Batched products and sums, in which a factor shared by the batch costs one matrix product."""

import functools

import torch
from torch import Tensor

from ..backend.device import on_host, tuned
from ..backend.tables import kept_per_size
from ..cpu.blocks import contiguous

TALL = 4096
_SHORT = 16


def matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matrix @ v` for each vector `v` on the last axis; batch axes broadcast."""
    if matrix.dim() == 3 and matrix.shape[:-2] == vectors.shape[:-1]:
        return torch.bmm(matrix, vectors.unsqueeze(-1)).squeeze(-1)
    if matrix.dim() > 2:
        return torch.einsum("...ij,...j->...i", matrix, vectors)
    if many_and_short(vectors):
        return contiguous(as_columns(matrix, vectors).mT).view(*vectors.shape[:-1], len(matrix))
    return vectors @ matrix.mT


def strided_matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matvec` for a result that is copied later: it may have the batch innermost in memory."""
    if matrix.dim() == 2 and many_and_short(vectors):
        return as_columns(matrix, vectors).mT.view(*vectors.shape[:-1], len(matrix))
    return matvec(matrix, vectors)


def as_columns(matrix: Tensor, vectors: Tensor) -> Tensor:
    """The products side by side. BLAS writes a wide result several times as fast as a tall one."""
    return matrix @ vectors.reshape(-1, vectors.shape[-1]).mT


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, without copying a matrix for each member of a batch that shares it."""
    if left.shape[:-2] == right.shape[:-2]:
        return torch.bmm(left, right) if left.dim() == 3 else left @ right  # `@` adds five views
    if right.dim() == 2:
        return left @ right
    return torch.einsum("...ij,...jk->...ik", left, right)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """`(left * right).sum(-1)`, as one matrix product wherever the leading axes broadcast.

    Off the CPU pass float64, which TF32 leaves alone.
    """
    if left.shape == right.shape:
        return row_sums(left * right)
    if left.shape[-1] == 1:
        return left[..., 0] * right[..., 0]
    if on_host(left) and left.stride(-1) > 1 and right.numel() < left.numel():
        # Given two transposed float64 matrices, BLAS can take 30 times as long at 4096 rows.
        right = right.movedim(-1, 0).contiguous().movedim(0, -1)
    return torch.einsum("...i,...i->...", left, right)


def sandwich(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """`left @ middle @ right.mT`."""
    if left.dim() == right.dim() == 2 and middle.dim() > 2 and middle.numel():
        # Each product moves an axis to the front, and so leaves the next one to contract last.
        half = right @ middle.reshape(-1, middle.shape[-1]).mT
        product = left @ half.view(-1, middle.shape[-2]).mT
        return product.view(left.shape[0], right.shape[0], *middle.shape[:-2]).movedim(
            (0, 1), (-2, -1)
        )
    return matmul(left, matmul(middle, right.mT))


def shifted(fresh: Tensor, shift: Tensor) -> Tensor:
    """`fresh + shift`, which may overwrite `fresh`; `shift` broadcasts to it."""
    return fresh.add_(shift) if tuned(fresh, shift) else fresh + shift


def sum_of_squares(matrix: Tensor) -> Tensor:
    """The squared Frobenius norm of each matrix."""
    return matrix.square().sum((-2, -1))


def sandwich_squares(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """`sum_of_squares` of a `sandwich`."""
    return squared(sandwich(left, middle, right)).sum((-2, -1))


def squared(fresh: Tensor) -> Tensor:
    return fresh.mul_(fresh) if tuned(fresh) else fresh.square()


def row_sums(rows: Tensor, keepdim: bool = False) -> Tensor:
    """The sum over the last axis."""
    if not many_and_short(rows) or rows.stride(-1) != 1:
        return rows.sum(-1, keepdim)
    if 1 < rows.shape[-1] <= 3 and tuned(rows):
        sums = functools.reduce(torch.add, rows.unbind(-1))
    else:
        sums = rows @ rows.new_ones(rows.shape[-1])
    return sums.unsqueeze(-1) if keepdim else sums


def many_and_short(rows: Tensor, longest: int = _SHORT) -> bool:
    """Whether torch's CPU kernels, which take one row at a time, would be slow."""
    return rows.shape[-1] <= longest and on_host(rows) and rows.numel() >= TALL


def gram(factor: Tensor, exact: bool = False) -> Tensor:
    """`factor @ factor.mT`, exactly symmetric and still positive definite after rounding.

    Under TF32 it is that of a factor rounded to ten bits, unless `exact`.
    """
    product = exact_matmul(factor, factor.mT) if exact else matmul(factor, factor.mT)
    return (product + product.mT) * _lifted_halves(product.shape[-1], product)


@kept_per_size
def _lifted_halves(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    identity = torch.eye(size, dtype=dtype, device=device)
    return (1 + identity * diagonal_lift(identity)) / 2


def diagonal_lift(factor: Tensor) -> float:
    """The relative rise of a Gram matrix's diagonal that outweighs the product's rounding."""
    return 2 * (factor.shape[-1] + 1) * torch.finfo(factor.dtype).eps


def exact_matmul(left: Tensor, right: Tensor) -> Tensor:
    """`matmul` to the full precision of its dtype, where TF32 would keep only ten bits."""
    if left.dtype == torch.float64 or on_host(left):
        return matmul(left, right)
    return matmul(left.double(), right.double()).to(left.dtype)


def outer_square(factor: Tensor) -> Tensor:
    """`factor @ factor.mT` as a parameter is reported: symmetric, and exact under TF32."""
    product = exact_matmul(factor, factor.mT)
    return (product + product.mT) * 0.5


def kronecker(left: Tensor, right: Tensor) -> Tensor:
    """The Kronecker product of each pair of matrices."""
    blocks = left[..., :, None, :, None] * right[..., None, :, None, :]
    return blocks.flatten(-4, -3).flatten(-2)
