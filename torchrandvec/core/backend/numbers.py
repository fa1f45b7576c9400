"""Tensors that stand for plain numbers or arrays, which have no device of their own.

Such a tensor may later follow another to its device. Where float32 rounded the numbers, it carries
them too, and so follows into float64 with all of their digits.
"""

import torch
from torch import Tensor


def marked(tensor: Tensor, digits: Tensor | float | None = None) -> Tensor:
    """`tensor`, which is new, as a stand-in. `digits` are its numbers before any rounding."""
    tensor._digits = digits  # type: ignore[attr-defined]
    return tensor


def is_rounded(tensor: Tensor) -> bool:
    """Whether it stands for numbers that it holds only to float32."""
    return getattr(tensor, "_digits", None) is not None and not tensor.requires_grad


def goes_anywhere(tensor: Tensor) -> bool:
    """Whether it may meet tensors on any device: a stand-in, or a CPU scalar as in torch."""
    return (tensor.dim() == 0 and tensor.is_cpu) or hasattr(tensor, "_digits")


def converted(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`tensor.to(device, dtype)`, at the full precision of the numbers that it stands for."""
    if tensor.dtype == dtype and tensor.device == device:
        return tensor
    source = tensor
    if dtype == torch.float64 and is_rounded(tensor):
        exact = torch.as_tensor(tensor._digits, dtype=dtype, device=tensor.device)  # type: ignore[attr-defined]
        source = torch.where(exact.to(tensor.dtype) == tensor, exact, tensor)  # unless written to
    # Copying a few numbers from the host need not wait for the device.
    result = source.to(device, dtype, tensor.is_cpu and goes_anywhere(tensor))
    return marked(result) if device == tensor.device and hasattr(tensor, "_digits") else result
