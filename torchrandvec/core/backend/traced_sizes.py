"""Sizes under the JIT tracer: numbers to Python, and still sizes to the trace.

The tracer itself gives an int64 tensor, whose arithmetic with a fraction is only float32, and which
warns at every comparison of shapes.
"""

import functools
import operator
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Size, Tensor
from torch.overrides import TorchFunctionMode

from .private_torch import untraced

_TAKES_SIZES = {
    *("view", "reshape", "expand", "broadcast_to", "unflatten", "sum_to_size", "narrow"),
    *("rand", "randn", "eye", "arange", "__getitem__", "__setitem__", "split", "tril_indices"),
    *(prefix + name for prefix in ("", "new_") for name in ("empty", "zeros", "ones", "full")),
}
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "rdiv", "truediv", "rtruediv", "pow", "rpow"}
_SCALED_BY = {"add": "alpha", "sub": "alpha", "addcmul": "value", "addcdiv": "value"}
_GUARD = """
def require_size(size: Tensor, traced: int):
    assert int(size) == traced, "this trace holds for one event shape: trace again at the new one"
    return size
"""


def _recorded(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: Any, other: Any) -> Any:
        if not isinstance(other, (int, float)):
            return NotImplemented
        pair = (other, self) if reflected else (self, other)
        value = operation(*(each.value if isinstance(each, Traced) else each for each in pair))
        dtype = torch.float64 if isinstance(value, float) else torch.int64
        tensors = (each.tensor.to(dtype) if isinstance(each, Traced) else each for each in pair)
        return _traced(value, operation(*tensors))

    return method


class Traced:
    """A number that comes from sizes, with the tensor by which a trace computes it again."""

    value: float
    tensor: Tensor

    __add__, __radd__ = _recorded(operator.add), _recorded(operator.add, True)
    __sub__, __rsub__ = _recorded(operator.sub), _recorded(operator.sub, True)
    __mul__, __rmul__ = _recorded(operator.mul), _recorded(operator.mul, True)
    __truediv__, __rtruediv__ = _recorded(operator.truediv), _recorded(operator.truediv, True)
    __floordiv__, __pow__ = _recorded(operator.floordiv), _recorded(operator.pow)

    def __neg__(self) -> Any:
        return _traced(-self.value, -self.tensor)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self.value), (self.value,)


class _TracedInt(Traced, int):
    pass


class _TracedFloat(Traced, float):
    pass


def _traced(value: float, tensor: Tensor) -> Any:
    number = _TracedInt(value) if isinstance(value, int) else _TracedFloat(value)
    number.value, number.tensor = value, tensor
    return number


def _plain(size: Any) -> Any:
    if not isinstance(size, Tensor):
        return size
    with untraced():
        return _traced(int(size), size)


def plain_size(shape: Sequence[Any]) -> Size:
    """`shape` with numbers in place of the tracer's tensors."""
    sizes = [_plain(each) for each in shape]
    with untraced():
        return Size(sizes)


def recorded_sizes(item: Any) -> Any:
    """The reverse of `plain_size`, for a size, a slice or a sequence of them."""
    if isinstance(item, (tuple, list)):
        return (list if isinstance(item, list) else tuple)(map(recorded_sizes, item))
    if isinstance(item, slice):
        return slice(*recorded_sizes([item.start, item.stop, item.step]))
    return item.tensor if isinstance(item, Traced) else item


def pin(sizes: Sequence[int]) -> None:
    """Make a trace refuse other sizes, where Python chose a formula or a constant by these."""
    for size in sizes:
        if isinstance(size, Traced) and torch.jit.is_tracing():
            _guard().require_size(size.tensor, int(size.value))


@functools.cache
def _guard() -> Any:
    return torch.jit.CompilationUnit(_GUARD)


def _as_operands(args: Any) -> list[Any]:
    """Tensors in place of traced numbers, in the dtype that a Python number would have taken."""
    tensor = next(each for each in args if isinstance(each, Tensor))
    return [
        each.tensor.to(torch.result_type(tensor, each.value)) if isinstance(each, Traced) else each
        for each in args
    ]


class _PlainSizes(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        scale = _SCALED_BY.get(name.strip("_"), "")
        if isinstance(kwargs.get(scale), Traced):
            _, second, factor = _as_operands([*args[:2], kwargs.pop(scale)])
            args = (args[0], second * factor, *args[2:])
        if name in _TAKES_SIZES:
            args = recorded_sizes(args)
        elif name.strip("_") in _ARITHMETIC and any(isinstance(each, Traced) for each in args):
            args = _as_operands(args)
        result = func(*args, **kwargs)
        if isinstance(result, Size):
            return plain_size(result)
        return _plain(result) if name in ("size", "numel") else result


@contextmanager
def under_the_tracer() -> Iterator[None]:
    """Sizes are numbers, and the tracer is not warned of reading them or of validation.

    Nothing else is read from a tensor, since the library takes its plain path when traced.
    """
    with warnings.catch_warnings(), _PlainSizes():
        warnings.simplefilter("ignore", torch.jit.TracerWarning)
        yield
