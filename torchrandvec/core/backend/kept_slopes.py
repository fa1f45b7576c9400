"""Slopes that are cheapest to find together with the value."""

import functools
from collections.abc import Callable, Sequence

from torch import Tensor

from .derivatives import attach_slopes
from .device import needs_grad


def attach_kept_slopes(
    value: Tensor,
    inputs: Sequence[Tensor],
    slopes: Sequence[Tensor | None],
    recompute: Callable[..., Sequence[Tensor]],
    *constants: Tensor,
) -> Tensor:
    """Give an elementwise result the derivatives `slopes`, which have no graph, in its `inputs`.

    A first derivative is then one product. Only for a higher one is
    `recompute(value, *inputs, *constants)` called, which returns the same slopes in differentiable
    operations and closes over no tensor.
    It also stands in for a slope of None, which was not expected to be asked for.
    """
    count = len(inputs) + len(constants)
    found = [each is not None for each in slopes]

    def slope(index: int, value: Tensor, *tensors: Tensor) -> Tensor:
        if not found[index] or needs_grad(*tensors[:count]):
            return recompute(value, *tensors[:count])[index]
        return tensors[count + sum(found[:index])]

    pairs = [(tensor, functools.partial(slope, index)) for index, tensor in enumerate(inputs)]
    kept = [each for each in slopes if each is not None]
    return attach_slopes(value, *pairs, saved=(*constants, *kept))
