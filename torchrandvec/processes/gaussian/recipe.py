"""The base of kernels and Gaussian processes, which are recipes for a distribution."""

from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from ...core import storage
from ...core.calls import protect_methods
from ...core.parameters import TensorLike, as_tensors

R = TypeVar("R", bound="Recipe")


class Recipe:
    """An object that holds its arguments as they were given, and nothing derived from them.

    Numbers and lists take their dtype and device only when they meet the inputs, and a parameter
    that an optimiser updates is seen by the next call.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        protect_methods(cls)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": storage.FORMAT, "attributes": vars(self)}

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


def as_doubles(**values: TensorLike) -> tuple[Tensor, ...]:
    """`as_tensors` in float64, for checking arguments whose dtype is not yet settled."""
    return as_tensors(**values, float64=np.zeros(()))[:-1]


def brief(value: Any) -> str:
    """A number in full, and anything larger by its shape."""
    shape = getattr(value, "shape", ())
    return f"<shape {tuple(shape)}>" if len(shape) else repr(value)
