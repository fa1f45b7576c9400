"""Work on a batch whose parameters vary along its short axes, with or without gradients."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..backend.device import on_host
from ..parameters import broadcast_shapes
from .blocks import block_rows

_CACHE_WEIGHT = 2  # keeps the operands of a long polynomial in a CPU's cache
_LONG = 64  # numbers, from which the overhead of one run of a CPU kernel no longer counts


def longest_innermost(tensor: Tensor) -> Tensor:
    """The same tensor, on a CPU with its longest axis contiguous, as later results will have it.

    torch's CPU kernels vectorise along the innermost axis only, unless nothing broadcasts.
    """
    shape = tensor.shape
    if len(shape) < 2 or not on_host(tensor) or not shape[-1] < _LONG <= max(shape):
        return tensor
    axis = shape.index(max(shape))
    if tensor.stride(axis) == 1:
        return tensor
    order = [*range(axis), *range(axis + 1, len(shape)), axis]
    empty = torch.empty_permuted(shape, order, dtype=tensor.dtype, device=tensor.device)
    return empty.copy_(tensor)


def map_long_axis(
    function: Callable[..., Tensor],
    *tensors: Tensor,
    cost: int = 1,
    extra: int = 0,
    event_dims: Sequence[int] = (),
) -> Tensor:
    """`function(*tensors)` in blocks along the longest batch axis. Nothing is expanded.

    Args:
        function: its result has the broadcast batch as its leading axes.
        cost: how many numbers its temporaries hold for each member.
        extra: how many more they hold in all.
        event_dims: for each tensor, how many axes follow its batch; by default none.
    """
    events = event_dims or [0] * len(tensors)
    batches = [each.shape[: each.dim() - count] for each, count in zip(tensors, events)]
    shape = broadcast_shapes({str(i): each for i, each in enumerate(batches)})
    rows = max(shape, default=0)
    if rows < 2:
        return function(*tensors)
    work = cost * shape.numel() * (_CACHE_WEIGHT if on_host(tensors[0]) else 1) + extra
    step = block_rows(rows, work // rows, tensors[0])
    if step >= rows:
        return function(*tensors)
    axis = shape.index(rows) - len(shape)
    parts = [
        tensor.split(step, len(batch) + axis)
        if len(batch) >= -axis and batch[axis] > 1
        else itertools.repeat(tensor)
        for tensor, batch in zip(tensors, batches)
    ]
    return torch.cat([function(*block) for block in zip(*parts)], len(shape) + axis)
