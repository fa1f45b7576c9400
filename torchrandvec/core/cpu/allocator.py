"""Getting memory from the CPU's allocator without page faults."""

import math

import numpy as np
import torch
from torch import Tensor

from ..backend.device import on_host
from ..parameters import Shape

_FRESH_PAGES_BYTES = 1 << 25  # from here up, the C allocator maps new pages for every request
_NUMPY_DTYPES = {torch.float32: np.float32, torch.float64: np.float64, torch.int64: np.int64}


def allocate(shape: Shape, like: Tensor) -> Tensor:
    """An uninitialised tensor. A large one on the CPU is NumPy's, which asks for huge pages."""
    large = math.prod(shape) * like.element_size() >= _FRESH_PAGES_BYTES
    if large and on_host(like) and like.dtype in _NUMPY_DTYPES:
        return torch.from_numpy(np.empty(tuple(shape), _NUMPY_DTYPES[like.dtype]))
    return like.new_empty(shape)


def keep_temporaries_mapped() -> None:
    """Allocate and free one large buffer, untouched.

    glibc hands freed memory back to the kernel above twice the largest buffer that it has seen
    freed. In a fresh process every block would then fault its temporaries in again.
    """
    torch.empty(_FRESH_PAGES_BYTES - (1 << 16), dtype=torch.uint8, device="cpu")
