"""Tensors that stand for plain numbers or arrays, which have no device of their own.

Such a tensor may later follow another to its device. Where float32 rounded the numbers, it carries
them too, and so follows into float64 with all of their digits.
"""

from typing import Any

import torch
from torch import Tensor


def marked(tensor: Tensor, digits: Tensor | float | None = None) -> Tensor:
    """`tensor`, which is new, as a stand-in. `digits` are its numbers before any rounding."""
    tensor._digits = digits  # type: ignore[attr-defined]
    return tensor


def is_rounded(tensor: Tensor) -> bool:
    """Whether it stands for numbers that it holds only to float32."""
    return getattr(_owner(tensor), "_digits", None) is not None and not tensor.requires_grad


def goes_anywhere(tensor: Tensor) -> bool:
    """Whether it may meet tensors on any device: a stand-in, or a CPU scalar as in torch."""
    return (tensor.dim() == 0 and tensor.is_cpu) or hasattr(_owner(tensor), "_digits")


def converted(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`tensor.to(device, dtype)`, at the full precision of the numbers that it stands for."""
    if tensor.dtype == dtype and tensor.device == device:
        return tensor
    source = _with_all_digits(tensor) if dtype == torch.float64 and is_rounded(tensor) else tensor
    # Copying a few numbers from the host need not wait for the device.
    result = source.to(device, dtype, tensor.is_cpu and goes_anywhere(tensor))
    free = device == tensor.device and hasattr(_owner(tensor), "_digits")
    return marked(result) if free else result


def _with_all_digits(tensor: Tensor) -> Tensor:
    owner: Any = _owner(tensor)
    exact = torch.as_tensor(owner._digits, dtype=torch.float64, device=tensor.device)
    if owner is not tensor:
        exact = exact.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
    return torch.where(exact.to(tensor.dtype) == tensor, exact, tensor)  # unless written to since


def _owner(tensor: Tensor) -> Tensor:
    """A view of a stand-in is one too."""
    if hasattr(tensor, "_digits") or torch.compiler.is_compiling():
        return tensor
    return tensor if tensor._base is None else tensor._base
