"""Turning what the caller passed into tensors of one dtype on one device."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Size, Tensor

TensorLike: TypeAlias = Tensor | ArrayLike
Shape: TypeAlias = Size | Sequence[int]
Device: TypeAlias = torch.device | str | None


def as_tensors(**values: TensorLike) -> tuple[Tensor, ...]:
    """Convert named arguments to floating-point tensors of one dtype on one device.

    The dtype is the widest among the floating-point tensors and arrays, and at least float32.
    Numbers, lists and integers follow it, or the default dtype when nothing sets one.
    """
    dtype: torch.dtype | None = None
    device: torch.device | None = None
    placed = ""
    prepared = {name: _prepare(name, value) for name, value in values.items()}
    for name, value in prepared.items():
        if isinstance(value, Tensor):
            if device is None:
                device, placed = value.device, name
            elif value.device != device:
                raise ValueError(
                    f"{placed} and {name} must be on one device, "
                    f"but got {device} and {value.device}"
                )
        if dtype is not torch.float64:
            dtype = _own_dtype(value) or dtype
    dtype = dtype or working_dtype(None)
    return tuple(_convert(name, value, dtype, device) for name, value in prepared.items())


def as_tensor_like(name: str, value: TensorLike, like: Tensor) -> Tensor:
    """Convert an argument that meets existing parameters. It widens to their dtype, not narrows."""
    if isinstance(value, Tensor) and value.dtype == like.dtype and value.device == like.device:
        return value
    return as_tensors(**{"the parameters": like, name: value})[1]


def working_dtype(dtype: torch.dtype | None) -> torch.dtype:
    """The dtype to compute in when `dtype`, or the default, is asked for."""
    dtype = torch.get_default_dtype() if dtype is None else dtype
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise ValueError(f"dtype must be a floating-point torch dtype, but got {dtype}")
    return dtype if dtype == torch.float64 else torch.float32


def as_count(name: str, value: Any, minimum: int = 0) -> int:
    """Check a size such as a dimension or a number of steps."""
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or count < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but got {value!r}")
    return count


def exactly_one(**alternatives: TensorLike | None) -> tuple[str, TensorLike]:
    """The name and value of the only alternative that was given."""
    given = [(name, value) for name, value in alternatives.items() if value is not None]
    if len(given) != 1:
        got = " and ".join(name for name, _ in given) or "none"
        raise ValueError(f"exactly one of {' or '.join(alternatives)} must be given, but got {got}")
    return given[0]


def broadcast_shapes(shapes: Mapping[str, Shape]) -> Size:
    """Broadcast named batch shapes, and name them if they do not fit."""
    result: list[int] = []
    for shape in shapes.values():
        result = [1] * (len(shape) - len(result)) + result
        for axis in range(-len(shape), 0):
            if result[axis] == 1:
                result[axis] = shape[axis]
            elif shape[axis] != 1 and shape[axis] != result[axis]:
                got = ", ".join(f"{tuple(each)} for {name}" for name, each in shapes.items())
                raise ValueError(f"batch shapes must broadcast, but got {got}")
    return Size(result)


def _prepare(name: str, value: Any) -> Any:
    """Reduce an argument to a real tensor, a real array, a number or a list of numbers."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} must hold real numbers, but got dtype {value.dtype}")
        return value
    if isinstance(value, (int, float)):
        return value
    if isinstance(value, (list, tuple, range)):
        return _stack(name, value) if _holds_array(value) else value
    array = np.asarray(value)
    if array.dtype == object and array.ndim:  # a pandas frame with nullable columns
        return _prepare(name, _objects_to_floats(name, array))
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must hold real numbers, but got {type(value).__name__} of dtype {array.dtype}"
        )
    return array.item() if isinstance(value, np.generic) else array


def _objects_to_floats(name: str, array: np.ndarray) -> np.ndarray:
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers, but {error}") from None


def _holds_array(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_holds_array(item) for item in value)
    return isinstance(value, (Tensor, np.ndarray))


def _stack(name: str, items: Sequence[Any]) -> Tensor:
    """Stack a list that holds tensors or arrays; `torch.tensor` would drop gradients and dtypes."""
    tensors = as_tensors(**{f"{name}[{i}]": item for i, item in enumerate(items)})
    if any(tensor.shape != tensors[0].shape for tensor in tensors):
        shapes = [tuple(tensor.shape) for tensor in tensors]
        raise ValueError(f"{name} must be rectangular, but got items of shapes {shapes}")
    return torch.stack(tensors)


def _own_dtype(value: Any) -> torch.dtype | None:
    if isinstance(value, Tensor) and value.is_floating_point():
        return torch.float64 if value.dtype == torch.float64 else torch.float32
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return torch.float64 if value.dtype.itemsize > 4 else torch.float32
    return None


def _convert(name: str, value: Any, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    if isinstance(value, Tensor):
        return value if value.dtype == dtype else value.to(dtype)
    if isinstance(value, (int, float)) and abs(value) < 1e38:
        # A fill is a kernel launch, where a copy from the host would wait for the device.
        return torch.full((), float(value), dtype=dtype, device=device)
    if isinstance(value, np.ndarray):
        # The copy is writable, forward-strided and in native byte order, as torch requires.
        copy = np.array(value, np.float64 if dtype == torch.float64 else np.float32, order="C")
        return torch.as_tensor(copy, device=device)
    try:
        return torch.tensor(value, dtype=dtype, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular list of real numbers: {error}") from None
