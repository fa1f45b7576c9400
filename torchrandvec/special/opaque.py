"""Keeping long iterations out of compiled graphs.

Traced, a solver unrolls into thousands of operations and takes minutes to compile. As a custom
operator it is one node, which runs the eager code.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.backend.device import needs_grad

Kernel = Callable[[Tensor, Tensor, Tensor], Tensor]


def opaque(kernel: Kernel) -> Kernel:
    """Show an elementwise function of three tensors to `torch.compile` as a single operator."""

    def run(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return kernel(x, a, b).contiguous()

    name = f"torchrandvec::{kernel.__name__.strip('_')}"
    operator = torch.library.custom_op(name, run, mutates_args=())
    operator.register_fake(lambda x, a, b: x.new_empty(torch.broadcast_tensors(x, a, b)[0].shape))

    def batched(_: Any, axes: tuple[int | None, ...], *tensors: Tensor) -> tuple[Tensor, int]:
        last = (t[..., None] if i is None else t.movedim(i, -1) for t, i in zip(tensors, axes))
        result = operator(*last)
        return result, result.dim() - 1

    operator.register_vmap(batched)

    @functools.wraps(kernel)
    def call(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
        hidden = torch.compiler.is_compiling() and not needs_grad(x, a, b)
        return operator(x, a, b) if hidden else kernel(x, a, b)

    return call
