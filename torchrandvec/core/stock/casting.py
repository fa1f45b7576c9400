"""A stock distribution in another dtype, for a law that wraps one."""

from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from ..storage import attributes_of, tensors_in

L = TypeVar("L", bound=Distribution)


def cast_law(law: L, dtype: torch.dtype) -> L:
    """`law`, or a copy whose parameters are cast to `dtype` and keep their gradients.

    Some of torch's laws narrow a value to their own dtype, so a wider value is not enough.
    """
    if all(each.dtype == dtype for each in tensors_in(law) if each.is_floating_point()):
        return law
    return _cast(law, dtype, [])


def _cast(item: Any, dtype: torch.dtype, copies: list[tuple[Any, Any]]) -> Any:
    if isinstance(item, Tensor):
        return item.to(dtype) if item.is_floating_point() else item
    if type(item) in (list, tuple):
        return type(item)(_cast(each, dtype, copies) for each in item)
    if type(item) is dict:
        return {name: _cast(each, dtype, copies) for name, each in item.items()}
    if not isinstance(item, (Distribution, Transform)) or isinstance(item, torch.nn.Module):
        return item
    for original, copy in copies:
        if original is item:
            return copy
    copy, state = object.__new__(type(item)), attributes_of(item)
    copies.append((item, copy))
    if isinstance(item, Transform) and not isinstance(state.get("_inv"), Transform):
        state["_inv"] = None  # a weak reference to the original's inverse
    vars(copy).update(_cast(state, dtype, copies))
    return copy
