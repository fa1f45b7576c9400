"""Single numbers as tensors, for the operations that take no Python number."""

import functools

import torch
from torch import Tensor

from .device import is_traced


def constant(value: float, like: Tensor) -> Tensor:
    """A 0-dim tensor in the dtype and on the device of `like`, made once. Never write to it."""
    return like.new_full((), value) if is_traced() else _kept(value, like.dtype, like.device)


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
def _kept(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((), value, dtype=dtype, device=device)
