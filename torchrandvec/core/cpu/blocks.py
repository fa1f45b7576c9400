"""Working through a large CPU batch in blocks.

A temporary of a few megabytes stays in cache and is reused by the allocator; one the size of the
batch costs a page fault every 4 kB, and multiplies peak memory.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..backend.device import is_traced, tuned
from ..parameters import Shape

BLOCK_ELEMENTS = 1 << 19
_FRESH_PAGES_BYTES = 1 << 25  # from here up, the C allocator maps new pages for every request
_TRIMMED_FROM = 1 << 14  # numbers; the C allocator starts by keeping only 128 kB
_NUMPY_DTYPES = {torch.float32: np.float32, torch.float64: np.float64, torch.int64: np.int64}


def allocate(shape: Shape, like: Tensor) -> Tensor:
    """An uninitialised CPU tensor. A large one comes from NumPy, which asks for huge pages."""
    if math.prod(shape) * like.element_size() >= _FRESH_PAGES_BYTES and like.dtype in _NUMPY_DTYPES:
        return torch.from_numpy(np.empty(tuple(shape), _NUMPY_DTYPES[like.dtype]))
    return like.new_empty(shape)


@functools.cache
def _keep_temporaries_mapped() -> None:
    """Allocate and free one large buffer, untouched.

    glibc hands freed memory back to the kernel above twice the largest buffer that it has seen
    freed. In a fresh process every block would then fault its temporaries in again.
    """
    torch.empty(_FRESH_PAGES_BYTES - (1 << 16), dtype=torch.uint8, device="cpu")


def contiguous(tensor: Tensor) -> Tensor:
    """`tensor.contiguous()`. Given a third axis, torch transposes a matrix on all threads."""
    if tensor.dim() != 2 or tensor.is_contiguous():
        return tensor.contiguous()
    return tensor[None].contiguous().squeeze(0)


def block_rows(rows: int, row_elements: int) -> int:
    """Rows to a block, such that blocks are even and hold about `BLOCK_ELEMENTS` numbers."""
    if rows * row_elements >= _TRIMMED_FROM and not is_traced():
        _keep_temporaries_mapped()  # a call of one block needs this as much as any
    blocks = max(1, round(rows * row_elements / BLOCK_ELEMENTS))
    return max(1, -(-rows // blocks))


def fill_rows(compute: Callable[[int, int], Tensor], rows: int, row_elements: int) -> Tensor:
    """Concatenate `compute(start, stop)` over blocks of `rows`, each `row_elements` of work."""
    step = block_rows(rows, row_elements)
    first = compute(0, min(step, rows))
    if step >= rows:
        return first
    result = allocate((rows, *first.shape[1:]), first)
    result[None, :step].copy_(first[None])  # with a further axis, as in `contiguous`
    del first
    for start in range(step, rows, step):
        stop = min(start + step, rows)
        result[None, start:stop].copy_(compute(start, stop)[None])
    return result


def map_elements(function: Callable[..., Tensor], *tensors: Tensor, cost: int = 1) -> Tensor:
    """Apply an elementwise `function` to tensors that broadcast, in blocks on the tuned path.

    `cost` is how many numbers a temporary holds per element, as with quadrature nodes.
    Single numbers are passed on without being expanded.
    """
    if not tuned(*tensors):
        return function(*tensors)
    shape = torch.broadcast_tensors(*tensors)[0].shape
    count = shape.numel()
    if block_rows(count, cost) >= count:
        return function(*tensors)
    flat = [t.reshape(()) if t.numel() == 1 else t.expand(shape).reshape(-1) for t in tensors]

    def compute(start: int, stop: int) -> Tensor:
        return function(*(t[start:stop] if t.dim() else t for t in flat))

    return fill_rows(compute, count, cost).view(shape)
