"""Squared Mahalanobis distances."""

import torch
from torch import Size, Tensor

from ..parameters import broadcast_shapes
from .entries import diagonal
from .factors import INVERT_UP_TO, invert_lower, solve_lower
from .pairwise import crossed, score_pairs, side_by_side
from .products import as_columns, many_and_short, matvec, row_sums, squared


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


def quadratic_coefficients(precision: Tensor, loc: Tensor) -> Tensor:
    """Those of `(v - loc)' precision (v - loc)` in the entries of `v v'`, of `v`, and 1."""
    pulled = (precision * loc[..., None, :]).sum(-1)
    return side_by_side(precision.flatten(-2), -2 * pulled, (pulled * loc).sum(-1, keepdim=True))


def centre_of(loc: Tensor, weights: Tensor) -> Tensor:
    """A constant point nearest to the locations of most weight, about which least cancels."""
    loc, weights = (
        each.detach().reshape(-1, loc.shape[-1]) for each in torch.broadcast_tensors(loc, weights)
    )
    return ((loc * weights).nansum(0) / weights.nansum(0)).nan_to_num(0, 0, 0)


def _between_pairs(tril: Tensor, vectors: Tensor, loc: Tensor, batch: Size) -> Tensor:
    size = tril.shape[-1]
    if tril.shape[:-2].numel() == 1:
        expansion = _under_one_factor
    else:  # an outer product for each vector must not outgrow its differences
        expansion = _under_many_factors if size <= max(8, batch.numel() // 2) else None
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
    centre, inverse = centre_of(loc, loc.new_ones(())), invert_lower(tril)
    a, b = matvec(inverse, vectors - centre), matvec(inverse, loc - centre)
    one = a.new_ones(1)
    features = side_by_side(a, a.square().sum(-1, keepdim=True), one)
    return features, side_by_side(-2 * b, one, b.square().sum(-1, keepdim=True))


def _under_many_factors(vectors: Tensor, tril: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
    inverse = invert_lower(tril)
    precision = inverse.mT @ inverse
    centre = centre_of(loc, diagonal(precision))
    z = vectors - centre
    features = side_by_side((z[..., :, None] * z[..., None, :]).flatten(-2), z, z.new_ones(1))
    return features, quadratic_coefficients(precision, loc - centre)
