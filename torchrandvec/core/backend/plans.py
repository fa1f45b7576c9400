"""What the host works out from a structure alone, and keeps from one call to the next."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import torch
from torch import Tensor

from .device import is_traced

T = TypeVar("T")


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """Keep the results of a function without tensors. `torch.compile` takes them as constants."""
    cached = functools.lru_cache(maxsize=64)(function)

    @functools.wraps(function)
    def constant(*arguments: Hashable) -> T:
        return cached(*arguments)

    # `torch.compiler.assume_constant_result` sets this mark, but imports the compiler to do so.
    constant._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return constant


def index_tensor(positions: tuple[int, ...], like: Tensor) -> Tensor:
    """`positions` on the device of `like`, copied there only once. Never write to the result."""
    if is_traced():
        return torch.tensor(positions, dtype=torch.int64, device=like.device)
    return _kept(positions, like.device)


@functools.lru_cache(maxsize=2048)
def _kept(positions: tuple[int, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(positions, dtype=torch.int64, device=device)
