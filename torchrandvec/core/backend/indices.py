"""Lists of positions that are known on the host, as tensors on a device."""

import functools

import torch
from torch import Tensor

from .device import is_traced


def index_tensor(positions: tuple[int, ...], like: Tensor) -> Tensor:
    """`positions` on the device of `like`, copied there only once. Never write to the result."""
    if is_traced():
        return torch.tensor(positions, dtype=torch.int64, device=like.device)
    return _kept(positions, like.device)


@functools.lru_cache(maxsize=2048)
def _kept(positions: tuple[int, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(positions, dtype=torch.int64, device=device)
