"""The one intake: turning what the caller passed into tensors of one dtype on one device."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import torch
from numpy.typing import ArrayLike
from torch import Size, Tensor

from .intake.conversion import (
    already_alike,
    common_dtype,
    convert,
    has_plain_fractions,
    prepare,
    whole_dtype,
)

TensorLike: TypeAlias = Tensor | ArrayLike
Shape: TypeAlias = Size | Sequence[int]
Device: TypeAlias = torch.device | str | None


def as_tensors(**values: TensorLike) -> tuple[Tensor, ...]:
    """Convert named arguments to floating-point tensors of one dtype on one device.

    The dtype is the widest among the floating-point tensors and arrays, and at least float32.
    Numbers, lists and integers follow it, or the default dtype when nothing sets one; an integer
    that float32 would round makes it float64. Only a tensor is ever returned without a copy.
    """
    if already_alike(tensors := tuple(values.values())):
        return tensors  # type: ignore[return-value]
    prepared = {name: prepare(name, value) for name, value in values.items()}
    return convert(prepared, common_dtype(prepared, working_dtype(None)))


def as_data(**values: TensorLike) -> tuple[tuple[Tensor, ...], torch.dtype]:
    """`as_tensors` for a sum or a fit, and the dtype of its results.

    Plain numbers are read in float64, since a difference of them may need every digit.
    """
    prepared = {name: prepare(name, value) for name, value in values.items()}
    dtype = common_dtype(prepared, working_dtype(None))
    plain = any(map(has_plain_fractions, prepared.values()))
    return convert(prepared, torch.float64 if plain else dtype), dtype


def as_exact(name: str, value: TensorLike) -> tuple[Tensor, torch.dtype]:
    """`as_data` for ranks and indices: integers stay int64, and booleans stay booleans."""
    prepared = {name: prepare(name, value)}
    if (whole := whole_dtype(prepared[name])) is not None:
        return convert(prepared, whole)[0], working_dtype(None)
    dtype = common_dtype(prepared, working_dtype(None))
    wide = torch.float64 if has_plain_fractions(prepared[name]) else dtype
    return convert(prepared, wide)[0], dtype


def as_incomplete(name: str, value: TensorLike) -> Tensor:
    """`as_tensors` for one value, in which a masked or null entry becomes NaN."""
    prepared = {name: prepare(name, value, allow_missing=True)}
    return convert(prepared, common_dtype(prepared, working_dtype(None)))[0]


def as_tensor_like(name: str, value: TensorLike, like: Tensor) -> Tensor:
    """Convert an argument that meets existing parameters. It widens to their dtype, not narrows."""
    if isinstance(value, Tensor) and value.dtype == like.dtype and value.device == like.device:
        return value if value.layout == torch.strided else as_tensors(**{name: value})[0]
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
        if not result:
            result = [*shape]
            continue
        result = [1] * (len(shape) - len(result)) + result
        for axis in range(-len(shape), 0):
            if result[axis] == 1:
                result[axis] = shape[axis]
            elif shape[axis] != 1 and shape[axis] != result[axis]:
                got = ", ".join(f"{tuple(each)} for {name}" for name, each in shapes.items())
                raise ValueError(f"batch shapes must broadcast, but got {got}")
    return Size(result)
