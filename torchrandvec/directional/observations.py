"""The data that a maximum-likelihood fit on the sphere takes."""

import torch
from torch import Tensor
from torch.distributions import constraints as stock

from ..core import constraints
from ..core.linalg.unit_vectors import outer_products, weighted_sums
from ..core.parameters import TensorLike, as_data, broadcast_shapes
from ..core.validation import require, require_shape, require_that

LEAST_SPREAD = 1e-13  # the square of float32 rounding, and well above the error of `eigh`


def weighted_directions(
    x: TensorLike, weights: TensorLike | None, validate: bool
) -> tuple[Tensor, Tensor, torch.dtype]:
    """Unit rows `(..., n, d)` and shares `(..., n)` in float64, and the dtype of the result.

    The shares have the whole batch shape, and the rows only their own.
    """
    if weights is None:
        (x,), dtype = as_data(x=x)
        weights = x.new_ones(x.shape[-2:-1])
    else:
        (x, weights), dtype = as_data(x=x, weights=weights)
    require_shape("x", x, "n", "d")
    require_shape("weights", weights, x.shape[-2])
    batch = broadcast_shapes({"x": x.shape[:-2], "weights": weights.shape[:-1]})
    rows, shares = x.double(), weights.double()
    total = shares.sum(-1)
    if validate:
        require("x", x, constraints.sphere)
        require("weights", weights, stock.nonnegative)
        require_that("the sum of weights", total, total > 0, "positive")
    rows = rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows, (shares / total[..., None]).expand(*batch, -1), dtype


def second_moment(rows: Tensor, shares: Tensor) -> Tensor:
    """The weighted sum of each row's `x x'`, through the smaller of two temporaries."""
    dim = rows.shape[-1]
    if shares.numel() <= rows.numel():
        return (shares[..., None] * rows).mT @ rows
    flat = weighted_sums(shares, outer_products(rows), (*shares.shape[:-1], 1))
    return flat.view(*shares.shape[:-1], dim, dim)
