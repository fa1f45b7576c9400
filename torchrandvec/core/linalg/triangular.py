"""Products and solves of batched lower triangular matrices, by whichever route is faster."""

import torch
from torch import Generator, Size, Tensor

from .. import linalg, noise
from ..backend.device import known_true, needs_grad, tuned
from ..cpu import unrolled
from ..noise.gamma import chi
from ..parameters import broadcast_shapes
from .solvers import solve_triangular

_UNROLL_UP_TO = 48
_UNROLL_FROM_BATCH = 256
_SQUARES_UP_TO = 1e5  # beside these, the identity keeps eleven digits
_SQUARES_FROM = {torch.float32: 1e-6, torch.float64: 1e-2}  # and these keep theirs beside it
_REARRANGE_UP_TO = 5  # larger factors cost more to lay out for unrolling than one solve saves


def work_per_matrix(size: int) -> int:
    """A triangle's weight in a block, capped so that a block holds enough of them to unroll."""
    return min(size * (size + 1) // 2, 320) if size <= _UNROLL_UP_TO else size * size


def temporaries(size: int) -> int:
    """The most that a draw or a density holds on a device, in multiples of `work_per_matrix`."""
    return -(-6 * size * size // work_per_matrix(size))


def _unrolled_batch(*matrices: Tensor) -> Size | None:
    """The common batch shape, if unrolling pays."""
    size = matrices[0].shape[-1]
    enough = _UNROLL_FROM_BATCH * size * size
    if size > _UNROLL_UP_TO or all(each.numel() < enough for each in matrices):
        return None
    if not tuned(*matrices):
        return None
    shape = broadcast_shapes({str(i): each.shape[:-2] for i, each in enumerate(matrices)})
    return shape if shape.numel() else None


def bartlett(degrees: Tensor, shape: Size, generator: Generator | None) -> Tensor:
    """Triangles with chi draws of `degrees`, `(..., d)`, on the diagonal and normals below."""
    size, count = degrees.shape[-1], shape.numel()
    # Both routes draw with the batch innermost, so that a seed gives the same triangles.
    columns = degrees[(None,) * (len(shape) + 1 - degrees.dim())].movedim(-1, 0)
    diagonal = chi(columns, (size, *shape), generator)
    below = noise.normal((size * (size - 1) // 2, *shape), degrees, generator)
    if size <= _UNROLL_UP_TO and count >= _UNROLL_FROM_BATCH and tuned(degrees):
        array = unrolled.assemble(diagonal.reshape(size, count), below.view(len(below), count))
        return unrolled.batch_first(array, shape)
    lower = linalg.fill_below_diagonal(below.movedim(0, -1), size)
    return lower.diagonal_scatter(diagonal.movedim(0, -1), 0, -2, -1)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, with NaN on its diagonal where there is none."""
    if (shape := _unrolled_batch(matrix)) is None:
        return linalg.cholesky(matrix)
    return unrolled.batch_first(unrolled.cholesky(unrolled.batch_last(matrix, shape)), shape)


def gram(tril: Tensor) -> Tensor:
    """`tril @ tril.mT`, as `linalg.gram` gives it."""
    if (shape := _unrolled_batch(tril)) is None:
        return linalg.gram(tril)
    array = unrolled.gram(unrolled.batch_last(tril, shape), linalg.diagonal_lift(tril))
    return unrolled.batch_first(array, shape)


def square(tril: Tensor) -> Tensor:
    """`tril @ tril.mT`, with no lift of the diagonal."""
    if (shape := _unrolled_batch(tril)) is None:
        return tril @ tril.mT
    return unrolled.batch_first(unrolled.gram(unrolled.batch_last(tril, shape), 0.0), shape)


def multiply(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`."""
    if (shape := _unrolled_batch(left, right)) is None:
        return linalg.matmul(left, right)
    arrays = (unrolled.batch_last(each, shape) for each in (left, right))
    return unrolled.batch_first(unrolled.multiply(*arrays), shape)


def times_rows(tril: Tensor, rows: Tensor) -> Tensor:
    """`rows @ tril.mT`."""
    batch_innermost = tril.stride(-1) > tril.shape[-1]  # a product would first copy each matrix
    if rows.shape[-2] == 1 or (batch_innermost and rows.shape[-2:].numel() <= 64):
        return (tril[..., None, :, :] * rows[..., :, None, :]).sum(-1)
    return linalg.matmul(rows, tril.mT)


def solve_left(tril: Tensor, other: Tensor) -> Tensor:
    """`inverse(tril) @ other`."""
    if (shape := _unrolled_batch(tril, other)) is None:
        if other.numel() > tril.numel():
            return linalg.matmul(linalg.invert_lower(tril), other)
        return solve_triangular(tril, other, upper=False)
    arrays = (unrolled.batch_last(each, shape) for each in (tril, other))
    return unrolled.batch_first(unrolled.solve_left(*arrays), shape)


def invert(tril: Tensor) -> Tensor:
    """`inverse(tril)`."""
    if tril.shape[-1] > _REARRANGE_UP_TO or _unrolled_batch(tril) is None:
        return linalg.invert_lower(tril)
    return solve_left(tril, linalg.identity_like(tril)).contiguous()


def inverse_gram(tril: Tensor) -> Tensor:
    """`inverse(tril tril')`."""
    if (shape := _unrolled_batch(tril)) is None:
        inverse = linalg.invert_lower(tril)
        return inverse.mT @ inverse
    return unrolled.batch_first(unrolled.inverse_gram(unrolled.batch_last(tril, shape)), shape)


def solve_right(other: Tensor, tril: Tensor) -> Tensor:
    """`other @ inverse(tril)`."""
    if (shape := _unrolled_batch(other, tril)) is None:
        # Asked with `left=False`, the CPU's solver takes four times as long on large matrices.
        return solve_triangular(tril.mT, other.mT, upper=True).mT
    arrays = (unrolled.batch_last(each, shape) for each in (other, tril))
    return unrolled.batch_first(unrolled.solve_right(*arrays), shape)


def unit_rows(tril: Tensor) -> Tensor:
    """Each row scaled to length 1."""
    if (shape := _unrolled_batch(tril)) is None:
        return tril / torch.linalg.vector_norm(tril, dim=-1, keepdim=True)
    array = unrolled.batch_last(tril, shape)
    return unrolled.batch_first(array * array.square().sum(1, keepdim=True).rsqrt_(), shape)


def mahalanobis(tril: Tensor, vectors: Tensor, loc: Tensor | None = None) -> Tensor:
    """`linalg.mahalanobis`, which this speeds up where each vector has a factor of its own."""
    size = tril.shape[-1]
    if loc is not None and tril.shape[:-1] == vectors.shape:
        vectors, loc = vectors - loc, None
    own = loc is None and tril.shape[:-1] == vectors.shape and tuned(vectors)
    shape = _unrolled_batch(tril) if own else None
    if shape is None or (size > _REARRANGE_UP_TO and tril.stride(-1) <= size):
        return linalg.mahalanobis(tril, vectors, loc)
    columns = unrolled.batch_last(vectors[..., None], shape)[:, 0]
    solved = unrolled.solve_vector(unrolled.batch_last(tril, shape), columns)
    return solved.square_().sum(0).view(shape)


def squares_below_diagonal(tril: Tensor) -> Tensor:
    """The sum of squares of the strictly lower triangle."""
    if (shape := _unrolled_batch(tril)) is None:
        if needs_grad(tril):  # a norm has no curvature at zero
            return linalg.sum_of_squares(tril.tril(-1))
        return torch.linalg.vector_norm(tril.tril(-1), dim=(-2, -1)).square()
    return unrolled.squares_below_diagonal(unrolled.batch_last(tril, shape)).view(shape)


def log_det_plus_identity(rows: Tensor) -> Tensor:
    """`log det(I + rows rows')`, to its own digits when small, and with a huge singular value."""
    dtype, wide = rows.dtype, rows.double()
    product, identity = _row_products(wide), linalg.identity_like(wide.mT)
    squares = linalg.diagonal(product)
    if dtype == torch.float32:
        # Beyond 1e7, float32 rows have lost their smaller singular values; the lift keeps a factor.
        lifts = 1 + linalg.diagonal_lift(wide) * identity
        factor = cholesky((product * lifts).add_(identity))
    elif known_true(lambda: squares <= _SQUARES_UP_TO, rows):
        factor = cholesky(product + identity)
    else:
        factor = linalg.factor_of_rows(torch.cat([wide, identity.expand_as(product)], -1))
    logs = 2 * linalg.diagonal(factor).log()
    if not known_true(lambda: squares.sum(-1) >= _SQUARES_FROM[dtype], rows):
        excess = (squares - factor.tril(-1).square().sum(-1)).clamp_min(-0.5)
        logs = torch.where(squares < 1, excess.log1p(), logs)
    return logs.sum(-1).to(dtype)


def _row_products(rows: Tensor) -> Tensor:
    """`rows @ rows.mT`, of which only the lower triangle may be read."""
    batch = rows.shape[:-2]
    if batch.numel() < _UNROLL_FROM_BATCH or rows.shape[-2] > 16 or not tuned(rows):
        rows = rows.contiguous()
        return rows @ rows.mT
    return unrolled.batch_first(unrolled.row_products(unrolled.batch_last(rows, batch)), batch)
