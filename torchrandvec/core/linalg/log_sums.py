"""Sums of weights times logarithms, the kernel of every law of counts or shares."""

import torch
from torch import Tensor

from ..backend.device import known_true
from .products import inner

# Up to this total weight, terms of size `n log n` lose less than 1e-10 to float64's rounding.
_DIRECT_UP_TO = 2e4


def cancels_safely(total: Tensor, dtype: torch.dtype) -> bool:
    """Whether float64 sums with this total weight keep every digit that a `dtype` result shows."""
    return dtype == torch.float32 or known_true(lambda: total <= _DIRECT_UP_TO, total)


def weighted_logs(weights: Tensor, logs: Tensor, *, signed: bool = False) -> Tensor:
    """`inner(weights, logs)`, in which `0 log(0)` is 0 and `log(0)` has no gradient.

    An infinite result then still has finite gradients, so it does not spoil those of a mixture.
    Weights may be negative only if `signed`.
    """
    if known_true(lambda: not logs.numel() or logs.detach().min() > -torch.inf, logs):
        return inner(weights, logs)
    zero = logs.isneginf()
    total, places = inner(weights, logs.masked_fill(zero, 0)), zero.float()
    total = total + torch.where(inner((weights > 0).float(), places) > 0, -torch.inf, 0.0)
    if signed:
        total = total + torch.where(inner((weights < 0).float(), places) > 0, torch.inf, 0.0)
    return total


def log_weights(weights: Tensor) -> Tensor:
    """The logarithm, whose slope at zero is zero so that it cannot turn a gradient into NaN."""
    if known_true(lambda: not weights.numel() or weights.detach().min() > 0, weights):
        return weights.log()
    zero = weights == 0
    return weights.masked_fill(zero, 1).log().masked_fill(zero, -torch.inf)
