"""What `torch.compile` and the JIT tracer may record, and what must run eagerly."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Size, Tensor
from torch.overrides import TorchFunctionMode

from .private_torch import untraced

P = ParamSpec("P")
R = TypeVar("R")

_TAKES_SIZES = {
    *("view", "reshape", "expand", "broadcast_to", "unflatten", "sum_to_size", "rand", "randn"),
    *(prefix + name for prefix in ("", "new_") for name in ("empty", "zeros", "ones", "full")),
}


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


class TracedSize(int):
    """A size that Python takes for a number, and a trace still records as a size.

    The tracer itself gives an int64 tensor, whose arithmetic with a fraction is only float32.
    """

    tensor: Tensor

    def __new__(cls, tensor: Tensor) -> "TracedSize":
        with untraced():
            size = super().__new__(cls, int(tensor))
        size.tensor = tensor
        return size

    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)


def plain_size(shape: Sequence[Any]) -> Size:
    """`shape` with numbers in place of the tracer's tensors."""
    sizes = [TracedSize(each) if isinstance(each, Tensor) else each for each in shape]
    with untraced():
        return Size(sizes)


def recorded_sizes(item: Any) -> Any:
    """The reverse of `plain_size`, for a size or a sequence of them."""
    if isinstance(item, (tuple, list)):
        return [recorded_sizes(each) for each in item]
    return item.tensor if isinstance(item, TracedSize) else item


class _PlainSizes(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _TAKES_SIZES:
            args = recorded_sizes(args)
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Size):
            return plain_size(result)
        return (
            TracedSize(result) if name in ("size", "numel") and torch.is_tensor(result) else result
        )


@contextmanager
def under_the_tracer() -> Iterator[None]:
    """Sizes are numbers, and the tracer is not warned of reading them or of validation.

    Nothing else is read from a tensor, since the library takes its plain path when traced.
    """
    with warnings.catch_warnings(), _PlainSizes():
        warnings.simplefilter("ignore", torch.jit.TracerWarning)
        yield
