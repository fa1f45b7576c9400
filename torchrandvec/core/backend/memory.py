"""Refusing at once what cannot fit in memory."""

import os
import sys

import torch
from torch import Tensor

_ASK_FROM = 1 << 28  # bytes
_UNKNOWN = 1 << 40  # the capacity of a device that does not tell


def require_memory(what: str, num_bytes: float, like: Tensor, advice: str) -> None:
    """Raise `ValueError` if `what` takes more than all the memory of the device of `like`."""
    if num_bytes >= _ASK_FROM and num_bytes > (limit := _capacity(like.device)):
        raise ValueError(
            f"{what} must fit in memory, which is {limit / 1e9:.3g} GB here, "
            f"but needs at least {num_bytes / 1e9:.3g} GB: {advice}"
        )


def _capacity(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type != "cpu" or sys.platform == "win32":
        return _UNKNOWN
    import resource

    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    allowed, _ = resource.getrlimit(resource.RLIMIT_AS)
    return installed if allowed == resource.RLIM_INFINITY else min(installed, allowed)
