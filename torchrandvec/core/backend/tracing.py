"""What `torch.compile` and the JIT tracer may record, and what must run eagerly."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .private_torch import untraced

P = ParamSpec("P")
R = TypeVar("R")


def uncompiled(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` eagerly, at one graph break.

    As a decorator, `torch.compiler.disable` would import the compiler with this package.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper


def refuse_tracing(what: str, why: str) -> None:
    """Raise under the JIT tracer, which would freeze the outcome of a loop or a branch."""
    if torch.jit.is_tracing():
        raise NotImplementedError(
            f"{what} cannot run under torch.jit.trace, JitTrace_ELBO or jit_compile=True: {why}"
        )


def rerun_when_replayed(function: Callable[..., Tensor], tensors: Sequence[Tensor]) -> Tensor:
    """`function(*tensors)` without a gradient, as one node that a trace runs eagerly each time."""
    return _Eager.apply(function, *(each.detach() for each in tensors))


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        with untraced():
            result = function(*tensors)
        return result.clone()
