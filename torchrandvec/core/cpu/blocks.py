"""Working through a large batch in blocks, whose size depends on shapes alone.

On a CPU, a temporary of a few megabytes stays in cache and is reused by the allocator; one the size
of the batch costs a page fault every 4 kB. On a device, larger blocks bound the memory in use.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..backend.device import is_traced, needs_grad, on_host
from .allocator import allocate

BLOCK_ELEMENTS = 1 << 20
TEMPORARIES = 32  # of a block's size, which together may take 256 MB of a device
DEVICE_BLOCK_BYTES = (256 << 20) // TEMPORARIES
_TRANSPOSED_FROM = 3600  # numbers, from which torch copies a transposed matrix by a slow route


def contiguous(tensor: Tensor) -> Tensor:
    """`tensor.contiguous()`. Given a third axis, torch transposes a matrix on all threads."""
    if tensor.dim() != 2 or tensor.is_contiguous() or tensor.numel() < _TRANSPOSED_FROM:
        return tensor.contiguous()
    return tensor[None].contiguous().squeeze(0)


def block_rows(rows: int, row_elements: int, like: Tensor | None = None) -> int:
    """Rows to a block, such that blocks are even and suit the device of `like`, or the CPU."""
    if like is None or on_host(like):
        blocks = round(rows * row_elements / BLOCK_ELEMENTS)
    elif is_traced():  # a compiler plans its own memory, and a loop would only lengthen its graph
        blocks = 1
    else:
        blocks = -(-rows * row_elements * like.element_size() // DEVICE_BLOCK_BYTES)
    return max(1, -(-rows // max(1, blocks)))


def split(tensor: Tensor, step: int, axis: int = 0) -> tuple[Tensor, ...]:
    """`tensor.split`, but a single block is the tensor itself, which a trace takes at any size."""
    return (tensor,) if step >= tensor.shape[axis] else tensor.split(step, axis)


def fill_rows(
    compute: Callable[[int, int], Tensor], rows: int, row_elements: int, like: Tensor | None = None
) -> Tensor:
    """Concatenate `compute(start, stop)` over blocks of `rows`, each `row_elements` of work."""
    step = block_rows(rows, row_elements, like)
    first = compute(0, min(step, rows))
    if step >= rows:
        return first
    later = [(start, min(start + step, rows)) for start in range(step, rows, step)]
    if needs_grad(first):  # each copy into a slice would cost the backward pass a whole tensor
        return torch.cat([first, *(compute(start, stop) for start, stop in later)])
    result = allocate((rows, *first.shape[1:]), first)
    result[None, :step].copy_(first[None])  # with a further axis, as in `contiguous`
    del first
    for start, stop in later:
        result[None, start:stop].copy_(compute(start, stop)[None])
    return result


def map_rows(
    function: Callable[..., Tensor], *tensors: Tensor, rows: int, row_elements: int
) -> Tensor:
    """`function` over blocks of the tensors' first axis. A 0-dim tensor goes to every block."""
    step = block_rows(rows, row_elements, tensors[0])
    # One split has one backward pass, where each slice would have its own of the full size.
    blocks = [split(each, step) if each.dim() else None for each in tensors]

    def compute(start: int, _: int) -> Tensor:
        parts = zip(tensors, blocks)
        return function(*(whole if cut is None else cut[start // step] for whole, cut in parts))

    return fill_rows(compute, rows, row_elements, tensors[0])


def map_elements(function: Callable[..., Tensor], *tensors: Tensor, cost: int = 1) -> Tensor:
    """Apply an elementwise `function` to tensors that broadcast, in blocks.

    `cost` is how many numbers a temporary holds per element, as with quadrature nodes.
    Single numbers are passed on without being expanded.
    """
    if is_traced() or (on_host(tensors[0]) and needs_grad(*tensors)):
        return function(*tensors)
    shape = torch.broadcast_tensors(*tensors)[0].shape
    count = shape.numel()
    if block_rows(count, cost, tensors[0]) >= count:
        return function(*tensors)
    flat = [t.reshape(()) if t.numel() == 1 else t.expand(shape).reshape(-1) for t in tensors]
    return map_rows(function, *flat, rows=count, row_elements=cost).view(shape)
