"""Vectors held as `x * exp(log_scale)`, as `StudentT.scaled_quantile` gives them.

At small `df` the quantiles of ordinary probabilities overflow even float64.
"""

import torch
from torch import Tensor

from ...core import linalg
from ...core.backend.device import known_true
from ...core.cpu.long_axis import map_long_axis

_HARMLESS = 100.0  # a float64 point of this log scale can still be squared


def by_row(x: Tensor, log_scale: Tensor) -> tuple[Tensor, Tensor]:
    """The same vectors with one scale for each, the largest of its coordinates'."""
    if log_scale.dim() == 0:
        return x, log_scale
    largest = log_scale.amax(-1, keepdim=True)
    return x * (log_scale - largest).exp(), largest[..., 0]


def lower_product(tril: Tensor, x: Tensor, log_scale: Tensor) -> tuple[Tensor, Tensor]:
    """`tril @ x` in float64, for scales of at least 0.

    Each result has the largest scale among its own terms, so a huge late coordinate does not
    wipe out the early ones. The scales returned rise along the vector and have no gradient.
    """
    if known_true(lambda: log_scale < _HARMLESS, x):
        product = linalg.strided_matvec(tril, x * log_scale.exp())
        return product, product.new_zeros(x.shape[-1])
    log_scale = log_scale.expand(x.shape)
    largest = log_scale.detach().cummax(-1).values
    tensors = tril, x, log_scale, largest
    cost, events = x.shape[-1] ** 2, (2, 1, 1, 1)
    return map_long_axis(_weighted_product, *tensors, cost=cost, event_dims=events), largest


def _weighted_product(tril: Tensor, x: Tensor, log_scale: Tensor, largest: Tensor) -> Tensor:
    weights = (log_scale[..., None, :] - largest[..., :, None]).tril().exp()
    return torch.sum(tril * weights * x[..., None, :], -1)
