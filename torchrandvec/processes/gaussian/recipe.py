"""The base of kernels and Gaussian processes, which are recipes for a distribution."""

import copy
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...core import storage
from ...core.backend.numbers import converted
from ...core.calls import protect_methods
from ...core.parameters import TensorLike, as_tensors
from ...core.stock.casting import Convert, map_tensors

R = TypeVar("R", bound="Recipe")


class Recipe:
    """An object that holds its arguments as they were given, and nothing derived from them.

    Numbers, lists and arrays are copied, and take their dtype and device only when they meet the
    inputs. A tensor is not, so a parameter that an optimiser updates is seen by the next call.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        protect_methods(cls)

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: each for name, each in vars(self).items() if name != "_provenance"}
        return {"format": storage.FORMAT, "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        storage.check_format(state, type(self).__name__)
        vars(self).update(state["attributes"])

    def __copy__(self: R) -> R:
        new = object.__new__(type(self))
        for name, value in vars(self).items():
            setattr(new, name, value)
        return new

    def __deepcopy__(self: R, memo: dict[int, Any]) -> R:
        new = object.__new__(type(self))
        new.__setstate__(storage.deep_copy(self.__getstate__(), memo))
        return new

    def _map_tensors(self: R, convert: Convert) -> R:
        new = object.__new__(type(self))
        for name, value in vars(self).items():
            setattr(new, name, _mapped(value, convert))
        return new


def _mapped(value: Any, convert: Convert) -> Any:
    """`map_tensors`, which also takes an array for a tensor and goes through named tuples."""
    if isinstance(value, (list, tuple)):
        items = [_mapped(each, convert) for each in value]
        return value._make(items) if hasattr(value, "_make") else type(value)(items)
    if hasattr(type(value), "__array__") and not isinstance(value, (Tensor, np.generic)):
        (value,) = as_tensors(value=value)
    return map_tensors(value, convert)


def snapshot(value: Any) -> Any:
    """`value`, safe from later changes to the caller's lists, arrays and frames."""
    if isinstance(value, (list, tuple)):
        items = [snapshot(each) for each in value]
        return items if isinstance(value, list) else tuple(items)
    kept = value is None or isinstance(value, (int, float, Tensor)) or callable(value)
    return value if kept else copy.deepcopy(value)


def in_float64(tensor: Tensor) -> Tensor:
    """`tensor.double()`, with every digit of the plain numbers that it was made from."""
    return converted(tensor, torch.float64, tensor.device)


def as_doubles(**values: TensorLike) -> tuple[Tensor, ...]:
    """`as_tensors` in float64, for checking arguments whose dtype is not yet settled."""
    return as_tensors(**values, float64=np.zeros(()))[:-1]


def brief(value: Any) -> str:
    """A number in full, and anything larger by its shape."""
    shape = getattr(value, "shape", ())
    return f"<shape {tuple(shape)}>" if len(shape) else repr(value)
