"""Squared Mahalanobis distances."""

import torch
from torch import Size, Tensor

from ..parameters import broadcast_shapes
from .factors import INVERT_UP_TO, invert_lower, solve_lower
from .pairwise import crossed, score_pairs, side_by_side
from .products import as_columns, many_and_short, matvec, row_sums, squared

_HARMLESS_DEVIATIONS = 1e4  # from the centre; their square rounds by 1e-8


def mahalanobis(tril: Tensor, vectors: Tensor, loc: Tensor | None = None) -> Tensor:
    """The quadratic form `(v - loc)' inverse(tril tril') (v - loc)`; batch axes broadcast.

    Pass `loc` here rather than subtracting it: `n` vectors under `K` factors or locations then
    take the memory of their `n x K` distances, backward too.
    """
    batch = tril.shape[:-2]
    if loc is not None and loc.dim() > 1:
        batch = broadcast_shapes({"the scale": batch, "loc": loc.shape[:-1]})
    if crossed(vectors.shape[:-1], batch):
        loc = tril.new_zeros(tril.shape[-1]) if loc is None else loc
        return _between_pairs(tril, vectors, loc, batch)
    return _by_difference(vectors, tril, loc)


def expands_well(size: int, parameters: Size) -> bool:
    """Whether the products of a vector's entries take less room than its differences."""
    return size <= max(6, parameters.numel() // 2)


def distance_terms(
    points: Tensor, others: Tensor, offset: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """Two vectors whose inner product is `offset` plus the squared distance between two points."""
    one = points.new_ones(1)
    features = side_by_side(points, points.square().sum(-1, keepdim=True), one)
    return features, side_by_side(-2 * others, one, others.square().sum(-1, True) + offset)


def diagonal_terms(vectors: Tensor, precisions: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
    """Two vectors whose inner product is the sum of `precisions (v - loc)^2`."""
    centre = centre_of(loc, precisions)
    z, offset = vectors - centre, loc - centre
    pull = precisions * offset
    features = side_by_side(z * z, z, z.new_ones(1))
    return features, side_by_side(precisions, -2 * pull, (pull * offset).sum(-1, keepdim=True))


def quadratic_terms(vectors: Tensor, whitener: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
    """Two vectors whose inner product is `|whitener (v - loc)|^2`, a quadratic form in `(v, 1)`."""
    centre, size = centre_of(loc, whitener.square().sum(-2)), vectors.shape[-1] + 1
    affine = side_by_side(whitener, -matvec(whitener, loc - centre)[..., None])
    z = side_by_side(vectors - centre, vectors.new_ones(1)).movedim(-1, 0)
    # Entry i times entry (i + k) mod size, for k up to size / 2, covers every pair.
    lags = size // 2 + 1
    features = (_rotations(z, lags) * z).flatten(0, 1).movedim(0, -1)
    rows, lag = torch.arange(size, device=z.device), torch.arange(lags, device=z.device)[:, None]
    counts = 1 + (2 * lag % size > 0)
    return features, ((affine.mT @ affine)[..., rows, (rows + lag) % size] * counts).flatten(-2)


def centre_of(loc: Tensor, precisions: Tensor) -> Tensor:
    """A constant point near the most precise locations, about which least cancels.

    It serves no location much worse than the origin would, so a far one cannot spoil the others,
    and what cancels in float64 stays below what rounding the values to float32 has cost.
    """
    loc, weights = (
        each.detach().reshape(-1, loc.shape[-1])
        for each in torch.broadcast_tensors(loc, precisions)
    )
    reach = torch.add(loc.abs(), weights.rsqrt(), alpha=_HARMLESS_DEVIATIONS)
    centre = (loc * weights).nansum(0) / weights.nansum(0)
    return centre.clamp((loc - reach).amax(0), (loc + reach).amin(0)).nan_to_num(0, 0, 0)


def _between_pairs(tril: Tensor, vectors: Tensor, loc: Tensor, batch: Size) -> Tensor:
    size = tril.shape[-1]
    expansion = _under_many_factors if expands_well(size, batch) else None
    if tril.shape[:-2].numel() == 1:
        expansion = _under_one_factor
    shapes = vectors.shape[:-1], batch
    form = score_pairs(expansion, _by_difference, vectors, tril, loc, shapes=shapes, cost=size)
    form.detach().clamp_min_(0)  # rounding may pass zero, where the curvature must stay
    return form


def _by_difference(vectors: Tensor, tril: Tensor, loc: Tensor | None) -> Tensor:
    vectors = vectors if loc is None else vectors - loc
    if tril.dim() == 2 and many_and_short(vectors, INVERT_UP_TO):
        columns = as_columns(invert_lower(tril), vectors)  # the sum along a long axis is quick
        return squared(columns).sum(0).view(vectors.shape[:-1])
    return row_sums(solve_lower(tril, vectors).square())


def _under_one_factor(vectors: Tensor, tril: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
    inverse = invert_lower(tril)
    centre = centre_of(loc, inverse.square().sum(-2))
    return distance_terms(matvec(inverse, vectors - centre), matvec(inverse, loc - centre))


def _under_many_factors(vectors: Tensor, tril: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
    return quadratic_terms(vectors, invert_lower(tril), loc)


def _rotations(rows: Tensor, count: int) -> Tensor:
    """`rows` rolled back by 0 to `count - 1` places, along a new first axis."""
    return torch.cat([rows, rows[: count - 1]]).unfold(0, len(rows), 1).movedim(-1, 1)
