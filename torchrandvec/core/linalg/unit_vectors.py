"""Distances between unit vectors, and quadratic forms in them, for batches that broadcast.

Where many vectors meet many parameters, as rows meet the components of a mixture, nothing of the
size of all pairs times the dimension is formed. Expanding a square makes it cancel, so the matrix
product is taken with more digits than the dtype has, unless the loss is known to be harmless.
"""

import string
from collections.abc import Sequence

import torch
from torch import Tensor

from ..backend.device import needs_grad, on_host, without_graph
from ..parameters import broadcast_shapes
from .distances import mahalanobis
from .factors import invert_lower, solve_lower
from .pairwise import crossed, score_pairs
from .products import TALL, inner, many_and_short, matvec, row_sums

_MILD = 4  # a scale up to this times the dimension makes a product lose at most three bits
_MILD_TRACE = 512  # a float32 quadratic form then loses at most about 3e-5
_MOST_FEATURES = 4  # the outer products may be this many times the size of the result
_THREADED_FROM = 1 << 18
_GRID = 2.0**25  # products of unit vectors on this grid are exact in float64


def squared_norms(vectors: Tensor) -> Tensor:
    """Along the last axis."""
    # The norm needs no temporary, but is slow on short rows and has no second derivative at zero.
    if many_and_short(vectors) or needs_grad(vectors):
        return row_sums(vectors * vectors)
    norms = torch.linalg.vector_norm(vectors, dim=-1)
    return norms.mul_(norms)


def squared_distances(
    points: Tensor, centres: Tensor, scale: Tensor | None = None, squares: Tensor | None = None
) -> Tensor:
    """`|points - centres|^2` for unit vectors whose batch axes broadcast.

    Args:
        points: their norms may be off by rounding.
        centres: their norms are 1 to rounding.
        scale: what the result will be multiplied by, if that is all that its error matters for.
        squares: `squared_norms(points)`, if the caller has them.
    """
    # Up to a scale of the dimension, cosines are about 1/2 or less. An error in a norm then moves
    # the result as much whether or not the norm is counted, so a second pass would gain nothing.
    if squares is None and centres.dim() == 1 and _plain_product_serves(points, centres, scale, 1):
        return _inner(points, centres * -2).add_(2)
    if _plain_product_serves(points, centres, scale):
        squares = squared_norms(points) if squares is None else squares
        return torch.add(squares + 1, _inner(points, centres), alpha=-2)
    if points.shape == centres.shape or not crossed(points.shape[:-1], centres.shape[:-1]):
        return squared_norms(points - centres)
    if points.dtype == torch.float64:
        return _split_distances(points, centres).clamp_min(0)
    points, centres = points.double(), centres.double()
    total = _inner(points, centres * -2).add_(squared_norms(points)).add_(squared_norms(centres))
    return total.float().clamp_min(0)


def takes_a_product(points: Tensor, centres: Tensor, scale: Tensor | None = None) -> bool:
    """Whether `squared_distances` forms no differences, and so gains nothing from blocks."""
    pairs = crossed(points.shape[:-1], centres.shape[:-1])
    return pairs or _plain_product_serves(points, centres, scale)


def weighted_steps(
    weights: Tensor, own: Tensor, others: Tensor, scale: Tensor | None = None
) -> Tensor:
    """`weights (others - own)` summed to the shape of `own`, as in the gradient of a distance."""
    if weights.shape == own.shape[:-1]:
        return weights.unsqueeze(-1) * (others - own)
    dtype, batch, theirs = own.dtype, own.shape[:-1], others.shape[:-1]
    weights = weights.sum_to_size(broadcast_shapes({"own": batch, "others": theirs}))
    if not crossed(batch, theirs):
        return (weights.unsqueeze(-1) * (others - own)).sum_to_size(own.shape)
    if not _plain_product_serves(others, own, scale):
        weights, own, others = weights.double(), own.double(), others.double()
    totals = weights.sum_to_size(batch).unsqueeze(-1)
    return (weighted_sums(weights, others, batch) - totals * own).to(dtype)


def weighted_sums(weights: Tensor, vectors: Tensor, batch: Sequence[int]) -> Tensor:
    """`weights[..., None] * vectors` summed to the shape `(*batch, d)`, in one product."""
    axes = string.ascii_lowercase[: weights.dim()]
    kept = [axis for axis, size in zip(axes[len(axes) - len(batch) :], batch) if size != 1]
    equation = f"{axes},{axes[len(axes) + 1 - vectors.dim() :]}Z->{''.join(kept)}Z"
    return torch.einsum(equation, weights, vectors).reshape(*batch, vectors.shape[-1])


def quadratic_forms(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`v' matrix v` for each vector `v` on the last axis; batch axes broadcast."""
    if takes_outer_products(matrix, vectors):
        return _inner(outer_products(vectors), matrix.flatten(-2))
    size, shapes = matrix.shape[-1], (vectors.shape[:-1], matrix.shape[:-2])
    if not crossed(*shapes):
        return _forms(vectors, matrix)
    return score_pairs(None, _forms, vectors, matrix, shapes=shapes, cost=size)


def takes_outer_products(matrix: Tensor, vectors: Tensor) -> bool:
    """Whether all the quadratic forms are best found as one product with each `v v'`."""
    size, batch = matrix.shape[-1], matrix.shape[:-2]
    return crossed(vectors.shape[:-1], batch) and size * size <= _MOST_FEATURES * batch.numel()


def forms_below(peak: Tensor, matrix: Tensor, vectors: Tensor) -> Tensor:
    """`peak + v' matrix v` in the dtype of the unit vectors, for a matrix with no positive part.

    `peak` and `matrix` are float64.
    """
    pairs = crossed(vectors.shape[:-1], matrix.shape[:-2])
    dtype = form_dtype(matrix, vectors) if pairs else torch.float64
    forms = quadratic_forms(matrix.to(dtype), vectors.to(dtype))
    return forms.add_(peak.to(dtype)).to(vectors.dtype)


def form_dtype(matrix: Tensor, vectors: Tensor) -> torch.dtype:
    """What serves the forms of `forms_below`. In float32 they err by a rounding of the trace."""
    if vectors.dtype != torch.float32 or not on_host(vectors):
        return torch.float64
    mild = is_mild(without_graph(matrix).min().item(), matrix.shape[-1])
    return torch.float32 if mild else torch.float64


def is_mild(least_entry: float, size: int) -> bool:
    """Whether float32 serves the forms of a matrix with no positive part."""
    return least_entry >= -_MILD_TRACE / size


def whitened_squares(tril: Tensor, vectors: Tensor) -> Tensor:
    """`mahalanobis` in float64 whatever the dtype, so that TF32 does not reach it."""
    if not crossed(vectors.shape[:-1], tril.shape[:-2]):
        return squared_norms(solve_lower(tril.double(), vectors.double())).to(vectors.dtype)
    if vectors.dtype == torch.float64:
        return mahalanobis(tril, vectors)
    inverse = invert_lower(tril.double())
    return quadratic_forms(inverse.mT @ inverse, vectors.double()).to(vectors.dtype)


def _forms(vectors: Tensor, matrix: Tensor) -> Tensor:
    return row_sums(matvec(matrix, vectors) * vectors)


def outer_products(vectors: Tensor) -> Tensor:
    """Each `v v'`, flattened. The batch is innermost in memory, where the CPU is quick."""
    columns = vectors.movedim(-1, 0).contiguous()
    return (columns.unsqueeze(1) * columns).flatten(0, 1).movedim(0, -1)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    if second.dim() == 1:
        return _on_all_threads(first, second)
    if second.dim() == 2 and first.dim() > 1 and first.shape[-2] == 1:
        return first.squeeze(-2) @ second.mT.contiguous()  # both passes then suit BLAS
    return inner(first, second)


def _on_all_threads(rows: Tensor, vector: Tensor) -> Tensor:
    """`rows @ vector` on the host. BLAS may keep it on one thread, but shares out a batch."""
    parts, size = torch.get_num_threads(), vector.shape[0]
    if parts == 1 or rows.numel() < _THREADED_FROM or not rows.is_contiguous():
        return rows @ vector
    flat = rows.view(-1, size)
    even = flat.shape[0] // parts * parts
    shared = torch.bmm(
        vector.expand(parts, 1, size), flat[:even].view(parts, even // parts, size).mT
    ).view(-1)
    if even < flat.shape[0]:
        shared = torch.cat([shared, flat[even:] @ vector])
    return shared.view(rows.shape[:-1])


def _plain_product_serves(
    points: Tensor, centres: Tensor, scale: Tensor | None, mild: float = _MILD
) -> bool:
    """Whether a product in the dtype itself is both quicker than differences and as accurate."""
    if scale is None or points.shape == centres.shape or not (on_host(scale) and scale.numel()):
        return False
    size = centres.shape[-1]
    shared = centres.dim() == 1 and points.numel() >= TALL and not many_and_short(points)
    if not (shared or crossed(points.shape[:-1], centres.shape[:-1])):
        return False
    return scale.detach().max().item() <= mild * size


def _split_distances(x: Tensor, y: Tensor) -> Tensor:
    """Each vector is a point of a grid, on which nothing is rounded, and a small rest."""
    coarse_x, coarse_y = ((each.detach() * _GRID).round_().div_(_GRID) for each in (x, y))
    rest_x, rest_y = x - coarse_x, y - coarse_y
    coarse = _inner(coarse_x, coarse_y * -2) + row_sums(coarse_x * coarse_x)
    rest = _inner(coarse_x, rest_y * -2) + _inner(rest_x, y * -2)
    rest = rest + row_sums((x + coarse_x) * rest_x) + row_sums((y + coarse_y) * rest_y)
    return (coarse + row_sums(coarse_y * coarse_y)) + rest
