"""The one place that chooses between the plain path and the path tuned for a CPU.

The plain path is a few whole-tensor operations that autograd, `torch.func` and `torch.compile`
can follow, and it never waits for the device. The tuned path works in cache-sized blocks, in
place, and may look at values; on a GPU all of that would only add launches.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from . import private_torch

_force_accelerator_path = False


@contextmanager
def accelerator_path() -> Iterator[None]:
    """Treat CPU tensors as if they were on a GPU, so that the plain path can be tested."""
    global _force_accelerator_path
    before, _force_accelerator_path = _force_accelerator_path, True
    try:
        yield
    finally:
        _force_accelerator_path = before


def is_traced() -> bool:
    """Whether tensors may be stand-ins, under `torch.compile`, `torch.func` or the JIT tracer."""
    return (
        torch.compiler.is_compiling()
        or private_torch.transforms_active()
        or private_torch.jit_tracing()
    )


def on_host(tensor: Tensor) -> bool:
    """Whether reading values is free, so that code may branch on them or stop a loop early."""
    return tensor.is_cpu and not _force_accelerator_path and not is_traced()


def needs_grad(*tensors: Tensor) -> bool:
    """Whether a result computed from these tensors may be differentiated."""
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor.requires_grad:
                return True
    return not torch.compiler.is_compiling() and private_torch.transforms_active()


def without_graph(tensor: Tensor) -> Tensor:
    """`tensor.detach()` for reading values on the host, with no operation where none is needed."""
    return tensor.detach() if tensor.requires_grad else tensor


def tuned(*tensors: Tensor) -> bool:
    """Whether work on these tensors may take the tuned path: on the host, with no gradient."""
    return on_host(tensors[0]) and not needs_grad(*tensors)


def known_true(condition: Callable[[], Tensor | bool], like: Tensor) -> bool:
    """Whether `condition()` holds in every entry and that is free to find out.

    It lets a formula skip work that would change nothing. False means only "not known": where
    reading `like` would wait for a device, the condition is not even computed.
    """
    if not on_host(like):
        return False
    met = condition()
    return private_torch.all_true(met) if isinstance(met, Tensor) else met


def known_at_most(tensor: Tensor, bound: float) -> bool:
    """`known_true` of `tensor <= bound`, in one operation."""
    if not on_host(tensor):
        return False
    return not tensor.numel() or without_graph(tensor).amax().item() <= bound


def at_most(tensor: Tensor, bound: float) -> Tensor:
    """`tensor.clamp_max(bound)`, or the tensor itself, which spares the backward pass a mask."""
    return tensor if known_at_most(tensor, bound) else tensor.clamp_max(bound)
