"""Slopes that are cheapest to find together with the value."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .derivatives import attach_slopes
from .device import needs_grad


def attach_kept_slopes(
    value: Tensor,
    inputs: Sequence[Tensor],
    slopes: Sequence[Tensor],
    recompute: Callable[..., Sequence[Tensor]],
    *constants: Tensor,
) -> Tensor:
    """Give an elementwise result the derivatives `slopes`, which have no graph, in its `inputs`.

    A first derivative is then one product. Only for a higher one is
    `recompute(value, *inputs, *constants)` called, which returns the same slopes in differentiable
    operations and closes over no tensor.
    """
    count = len(inputs) + len(constants)

    def slope(index: int, value: Tensor, *tensors: Tensor) -> Tensor:
        if needs_grad(*tensors[:count]):
            return recompute(value, *tensors[:count])[index]
        return tensors[count + index]

    return attach_slopes(
        value,
        *((tensor, functools.partial(slope, index)) for index, tensor in enumerate(inputs)),
        *((kept, _no_slope) for kept in (*constants, *slopes)),
    )


def _no_slope(value: Tensor, *_: Tensor) -> Tensor:
    return torch.zeros_like(value)
