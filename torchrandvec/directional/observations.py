"""The data that a maximum-likelihood fit on the sphere takes."""

import torch
from torch import Tensor
from torch.distributions import constraints as stock

from ..core import constraints
from ..core.parameters import TensorLike, as_tensors, broadcast_shapes
from ..core.validation import require, require_shape, require_that


def weighted_directions(
    x: TensorLike, weights: TensorLike | None, validate: bool
) -> tuple[Tensor, Tensor, torch.dtype]:
    """Unit rows `(..., n, d)` and shares `(..., n, 1)` in float64, and the dtype of the result."""
    if weights is None:
        (x,) = as_tensors(x=x)
        weights = x.new_ones(x.shape[-2:-1])
    else:
        x, weights = as_tensors(x=x, weights=weights)
    require_shape("x", x, "n", "d")
    require_shape("weights", weights, x.shape[-2])
    broadcast_shapes({"x": x.shape[:-2], "weights": weights.shape[:-1]})
    rows, shares = x.double(), weights.double()
    total = shares.sum(-1)
    if validate:
        require("x", x, constraints.sphere)
        require("weights", weights, stock.nonnegative)
        require_that("the sum of weights", total, total > 0, "positive")
    rows = rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows, (shares / total[..., None])[..., None], x.dtype
