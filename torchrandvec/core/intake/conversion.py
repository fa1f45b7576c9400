"""Settling one dtype and one device for several arguments, and converting each."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..backend import private_torch
from ..backend.device import on_host
from ..backend.numbers import converted, goes_anywhere, is_rounded, marked
from . import containers

_EXACT_UP_TO = 1 << 24  # float32 holds every integer up to here
_LONG_INTEGERS = (torch.int32, torch.int64, torch.uint32, torch.uint64)
_PLAIN = {bool, int, float}


class _Copy(NamedTuple):
    """A CPU copy of a list or an array, with no digit lost."""

    values: Tensor
    dtype: torch.dtype | None  # what its owner chose; None follows the other arguments
    small: bool  # whether it surely holds no integer that float32 would round


class _Stack(NamedTuple):
    """A list that holds tensors or arrays; `torch.tensor` would drop gradients and dtypes."""

    items: dict[str, Any]


Prepared: TypeAlias = Tensor | float | _Copy | _Stack


def already_alike(values: Sequence[Any]) -> bool:
    """Whether there is nothing to convert, as in a training loop, where each step would pay."""
    for value in values:
        if not (isinstance(value, Tensor) and value.layout == torch.strided):
            return False
        if value.dtype != values[0].dtype or value.device != values[0].device:
            return False
    return len(values) > 0 and values[0].dtype in (torch.float32, torch.float64)


def prepare(name: str, value: Any, allow_missing: bool = False) -> Prepared:
    """Check that an argument holds real numbers, and take them out of their container."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} must hold real numbers, but got dtype {value.dtype}")
        if value.layout == torch.strided:
            return value
        containers.require_dense_size(name, value.shape)
        return value.to_dense()
    if isinstance(value, (int, float)):
        if isinstance(value, float) or abs(value) <= _EXACT_UP_TO:
            return float(value) if isinstance(value, float) else value
    elif isinstance(value, (list, tuple)):
        if _holds_array(value):
            items = {f"{name}[{i}]": item for i, item in enumerate(value)}
            return _Stack({key: prepare(key, item, allow_missing) for key, item in items.items()})
        if torch.compiler.is_compiling() and (dtype := _literal_dtype(value)) is not None:
            # NumPy would break the graph.
            return _Copy(torch.tensor(value, dtype=dtype, device="cpu"), None, True)
    return _copy(name, *containers.read(name, value, allow_missing))


def common_dtype(prepared: Mapping[str, Prepared], default: torch.dtype) -> torch.dtype:
    """The widest dtype that an argument has or needs, or else `default`."""
    dtype, integers = None, {}
    for name, value in _leaves(prepared):
        own = None
        if isinstance(value, _Copy):
            own = value.dtype
            if not value.small:
                integers[name] = value.values
        elif isinstance(value, Tensor):
            if value.is_floating_point():
                own = torch.float64 if value.dtype == torch.float64 else torch.float32
            elif value.dtype in _LONG_INTEGERS and not value.is_meta:
                integers[name] = value
        dtype = dtype if own is None or dtype == torch.float64 else own
    dtype = dtype or default
    for name, value in integers.items():
        if dtype != torch.float64 and not _fit_float32(name, value):
            dtype = torch.float64
        if dtype == torch.float64 and on_host(value):
            containers.require_exact(name, value.numpy())
    return dtype


def has_plain_fractions(prepared: Prepared) -> bool:
    """Whether there are numbers without a dtype that float32 might round."""
    return any(
        isinstance(value, float)
        or (isinstance(value, Tensor) and is_rounded(value))
        or (isinstance(value, _Copy) and value.dtype is None and value.values.is_floating_point())
        for _, value in _leaves({"": prepared})
    )


def whole_dtype(prepared: Prepared) -> torch.dtype | None:
    """bool or int64, if every entry is of such a type."""
    found = torch.bool
    for _, leaf in _leaves({"": prepared}):
        value = leaf.values if isinstance(leaf, _Copy) else leaf
        dtype = value.dtype if isinstance(value, Tensor) else _literal_dtype(value)
        if dtype is None or dtype.is_floating_point:
            return None
        found = found if dtype == torch.bool else torch.int64
    return found


def convert(prepared: Mapping[str, Prepared], dtype: torch.dtype) -> tuple[Tensor, ...]:
    """Tensors of `dtype`, on the device of those arguments that have one of their own."""
    device, placed = None, None
    for name, value in _leaves(prepared):
        if not isinstance(value, Tensor):
            continue
        if goes_anywhere(value):
            device = device or value.device
        elif placed is None:
            device, placed = value.device, name
        elif value.device != device:
            raise ValueError(
                f"{placed} and {name} must be on one device, but got {device} and {value.device}"
            )
    free = placed is None
    return tuple(_convert(name, value, dtype, device, free) for name, value in prepared.items())


def _convert(
    name: str, value: Prepared, dtype: torch.dtype, device: torch.device | None, free: bool
) -> Tensor:
    """If `free`, no argument has a device, and the result may still follow a later tensor."""
    if isinstance(value, Tensor):
        return converted(value, dtype, device or value.device)
    if isinstance(value, _Stack):
        return _stack(name, value, dtype, device, free)
    digits: Tensor | float
    if isinstance(value, _Copy):
        digits = value.values
        tensor = digits.to(device or torch.empty(0).device, dtype)
    elif abs(digits := value) < 1e38:
        # A fill is a kernel launch, where a copy from the host would wait for the device.
        tensor = torch.full((), value, dtype=dtype, device=device)
    else:
        tensor = torch.tensor(value, dtype=dtype, device=device)
    if not free:
        return tensor
    rounded = dtype == torch.float32 and has_plain_fractions(value)
    return marked(tensor, digits if rounded else None)


def _stack(
    name: str, stack: _Stack, dtype: torch.dtype, device: torch.device | None, free: bool
) -> Tensor:
    tensors = [_convert(key, item, dtype, device, False) for key, item in stack.items.items()]
    if any(tensor.shape != tensors[0].shape for tensor in tensors):
        shapes = [tuple(tensor.shape) for tensor in tensors]
        raise ValueError(f"{name} must be rectangular, but got items of shapes {shapes}")
    return marked(torch.stack(tensors)) if free else torch.stack(tensors)


def _leaves(prepared: Mapping[str, Prepared]) -> Iterator[tuple[str, Prepared]]:
    for name, value in prepared.items():
        if isinstance(value, _Stack):
            yield from _leaves(value.items)
        else:
            yield name, value


def _copy(name: str, array: np.ndarray, dtype: torch.dtype | None) -> _Copy:
    """The copy is writable, forward-strided and in native byte order, as torch requires."""
    kind, small = array.dtype.kind, True
    target: type = np.float32 if dtype == torch.float32 else np.float64
    if kind in "iu":
        least, greatest = int(array.min(initial=0)), int(array.max(initial=0))
        if greatest < 1 << 63:
            target, small = np.int64, max(-least, greatest) <= _EXACT_UP_TO
        else:
            containers.require_exact(name, array)
            dtype = torch.float64
    values: np.ndarray = np.array(array, np.bool_ if kind == "b" else target, order="C")
    return _Copy(torch.from_numpy(values), dtype, small)


def _fit_float32(name: str, integers: Tensor) -> bool:
    """Whether float32 holds them all. On a device, finding out is a wait."""
    integers = integers.long()
    fit = integers.float().long() == integers
    if not torch.compiler.is_compiling():
        return private_torch.all_true(fit)
    # A compiled graph cannot choose its dtype by values.
    private_torch.assert_later(fit.all(), f"{name} holds integers that need float64: convert it")
    return True


def _holds_array(items: Sequence[Any]) -> bool:
    if not torch.compiler.is_compiling() and set(map(type, items)) <= _PLAIN:
        return False
    for item in items:
        if isinstance(item, (list, tuple)):
            if _holds_array(item):
                return True
        elif not isinstance(item, (int, float, np.generic)) and hasattr(item, "shape"):
            return True
    return False


def _literal_dtype(value: Any) -> torch.dtype | None:
    """The dtype that holds a number or nested lists of them; None if float32 might not."""
    if isinstance(value, (list, tuple)):
        found = [_literal_dtype(item) for item in value]
        return next(
            (each for each in (None, torch.float64, torch.int64) if each in found), torch.bool
        )
    if isinstance(value, int) and abs(value) <= _EXACT_UP_TO:
        return torch.bool if isinstance(value, bool) else torch.int64
    return torch.float64 if isinstance(value, float) else None
