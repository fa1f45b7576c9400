"""Copies of any distribution with its tensors converted: another dtype, or another device."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

from ..backend.numbers import converted
from ..storage import attributes_of, tensors_in

L = TypeVar("L", bound=Distribution)
Convert = Callable[[Tensor], Tensor]


def moved(law: L, dtype: torch.dtype, device: torch.device | None = None) -> L:
    """`law`, or a copy whose parameters have `dtype` and `device` and keep their gradients.

    Some of torch's laws narrow a value to their own dtype, so a wider value is not enough.
    """
    if all(
        (each.dtype == dtype or not each.is_floating_point()) and device in (None, each.device)
        for each in ([law._like] if hasattr(law, "_like") else tensors_in(law))
    ):
        return law
    return map_tensors(law, converter(dtype, device))


def converter(dtype: torch.dtype, device: torch.device | None = None) -> Convert:
    """What `Module.to` does to each tensor: integers keep their dtype."""
    return lambda tensor: converted(
        tensor, dtype if tensor.is_floating_point() else tensor.dtype, device or tensor.device
    )


def map_tensors(item: Any, convert: Convert) -> Any:
    """A copy of `item` that holds `convert(tensor)` for each of its tensors.

    It goes through lists, dicts and stock distributions. An object with a method `_map_tensors`
    copies itself. A caller's modules and functions are left as they are.
    """
    return _mapped(item, convert, [])


def _mapped(item: Any, convert: Convert, copies: list[tuple[Any, Any]]) -> Any:
    if isinstance(item, Tensor):
        return convert(item)
    if type(item) in (list, tuple):
        return type(item)([_mapped(each, convert, copies) for each in item])
    if type(item) is dict:
        return {name: _mapped(each, convert, copies) for name, each in item.items()}
    if hasattr(type(item), "_map_tensors"):
        return item._map_tensors(convert)
    if isinstance(item, Constraint):
        if not any(isinstance(each, Tensor) for each in vars(item).values()):
            return item  # it may be a singleton, which torch compares by identity
    elif not isinstance(item, (Distribution, Transform)) or isinstance(item, torch.nn.Module):
        return item
    for original, copy in copies:
        if original is item:
            return copy
    copy, state = object.__new__(type(item)), attributes_of(item)
    copies.append((item, copy))
    if isinstance(item, Transform) and not isinstance(state.get("_inv"), Transform):
        state["_inv"] = None  # a weak reference to the original's inverse
    for name in state.keys() & {"_batch_shape", "_event_shape"}:
        state[name] = torch.Size(state[name])  # a tuple, if Pyro was tracking provenance
    vars(copy).update(_mapped(state, convert, copies))
    return copy
