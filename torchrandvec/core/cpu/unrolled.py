"""Triangular algebra on many small matrices, with the batch as the innermost axis.

Batched LAPACK visits one matrix at a time. Here a loop runs over the `d` columns instead, and
each step is one vector operation over the whole batch. Arrays have shape `(d, d, batch)`, where a
matrix shared by the batch has a last axis of size 1.
"""

import torch
from torch import Size, Tensor


def batch_last(matrix: Tensor, batch_shape: Size) -> Tensor:
    """`matrix` as `(d, d, batch)`, without a copy if it came from `batch_first`."""
    event = matrix.shape[-2:]
    if matrix.shape[:-2].numel() == 1:
        return matrix.reshape(*event, 1)
    return matrix.expand(batch_shape + event).reshape(-1, *event).permute(1, 2, 0)


def batch_first(array: Tensor, batch_shape: Size) -> Tensor:
    """A view with the usual axes, whose memory still has the batch innermost."""
    return array.permute(2, 0, 1).view(batch_shape + array.shape[:2])


def assemble(diagonal: Tensor, below: Tensor) -> Tensor:
    """Lower triangles from a `(d, batch)` diagonal and the `(d (d - 1) / 2, batch)` rest."""
    size = len(diagonal)
    result = diagonal.new_zeros(size, *diagonal.shape)
    result.diagonal().copy_(diagonal.T)
    rows, cols = torch.tril_indices(size, size, -1, device=diagonal.device)
    result.view(size * size, -1).index_put_((rows * size + cols,), below)
    return result


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor by column updates. A failure leaves NaN on the diagonal."""
    size = len(matrix)
    work = matrix.clone(memory_format=torch.contiguous_format)
    for k in range(size):
        column = work[k:, k]
        column.mul_(column[0].rsqrt())
        if k + 1 < size:
            work[k, k + 1 :].zero_()
            _add_outer(work[k + 1 :, k + 1 :], column[1:], -1)
    return work


def gram(factor: Tensor, lift: float) -> Tensor:
    """`factor factor'`, with the diagonal raised by the fraction `lift`."""
    size = len(factor)
    factor = factor.contiguous()
    result = factor[:, None, 0] * factor[None, :, 0]
    for k in range(1, size):
        _add_outer(result[k:, k:], factor[k:, k], 1)
    for k in range(size - 1):
        result[k, k + 1 :] = result[k + 1 :, k]
    result.diagonal().mul_(1 + lift)
    return result


def row_products(rows: Tensor) -> Tensor:
    """The lower triangle of `rows rows'`, for `(d, m, batch)` rows."""
    rows = rows if rows.stride(-1) == 1 else rows.contiguous()
    result = rows.new_zeros(len(rows), len(rows), rows.shape[-1])
    for column in rows.unbind(1):
        _add_outer(result, column, 1)
    return result


def multiply(left: Tensor, right: Tensor) -> Tensor:
    """`left right` for two lower triangles."""
    size, left, right = len(left), left.contiguous(), right.contiguous()
    result = left.new_zeros(size, size, max(left.shape[2], right.shape[2]))
    for k in range(size):
        result[k:, : k + 1].addcmul_(left[k:, k, None], right[k, : k + 1])
    return result


def solve_left(tril: Tensor, other: Tensor) -> Tensor:
    """`inverse(tril) other` for two lower triangles."""
    tril, result = tril.contiguous(), _broadcast_copy(other, tril)
    for k in range(len(tril)):
        row = result[k, : k + 1].div_(tril[k, k])
        result[k + 1 :, : k + 1].addcmul_(tril[k + 1 :, k, None], row, value=-1)
    return result


def inverse_gram(tril: Tensor) -> Tensor:
    """`inverse(tril tril')`, from the last row up: times `tril` it is upper triangular."""
    tril = tril.contiguous()
    result = torch.empty_like(tril)
    for k in reversed(range(len(tril))):
        pivot = tril[k, k].reciprocal()
        column = tril[k + 1 :, k] * -pivot
        below = (result[k + 1 :, k + 1 :] * column[:, None]).sum(0)
        result[k + 1 :, k] = result[k, k + 1 :] = below
        torch.addcmul((below * column).sum(0), pivot, pivot, out=result[k, k])
    return result


def solve_right(other: Tensor, tril: Tensor) -> Tensor:
    """`other inverse(tril)` for two lower triangles."""
    tril, result = tril.contiguous(), _broadcast_copy(other, tril)
    for k in reversed(range(len(tril))):
        column = result[k:, k].div_(tril[k, k])
        result[k:, :k].addcmul_(column[:, None], tril[k, :k], value=-1)
    return result


def solve_vector(tril: Tensor, vectors: Tensor) -> Tensor:
    """`inverse(tril) v` for `(d, batch)` vectors."""
    tril, result = tril.contiguous(), vectors.clone(memory_format=torch.contiguous_format)
    for k in range(len(tril)):
        result[k + 1 :].addcmul_(tril[k + 1 :, k], result[k].div_(tril[k, k]), value=-1)
    return result


def squares_below_diagonal(tril: Tensor) -> Tensor:
    size = len(tril)
    total = tril.new_zeros(tril.shape[1:])
    for k in range(1, size):
        total[:k].addcmul_(tril[k, :k], tril[k, :k])
    return total.sum(0)


def _add_outer(square: Tensor, vector: Tensor, sign: int) -> None:
    """Add `sign v v'` to the lower triangle, skipping the upper right quarter of a large one."""
    half = len(vector) // 2 if square.numel() > 1 << 17 else 0
    if half:
        square[:half, :half].addcmul_(vector[:half, None], vector[:half], value=sign)
    square[half:].addcmul_(vector[half:, None], vector, value=sign)


def _broadcast_copy(array: Tensor, other: Tensor) -> Tensor:
    count = max(array.shape[2], other.shape[2])
    return array.expand(-1, -1, count).clone(memory_format=torch.contiguous_format)
