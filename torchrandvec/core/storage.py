"""The stored form of a distribution: its constructor's arguments, and nothing derived from them.

A later release may change every private attribute and still open the pickle, since public
signatures are stable. A new format needs a new number here and a migration in `check_format`.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.utils import lazy_property
from torch.nn import Module

FORMAT = 1


def check_format(state: dict[str, Any], what: str) -> None:
    """Refuse a state written by a later release."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"this {what} was stored in format {state['format']}, but this release of "
            f"torchrandvec reads formats up to {FORMAT}; upgrade the package"
        )


def deep_copy(state: Any, memo: dict[int, Any]) -> Any:
    """`copy.deepcopy`, except that a tensor inside a graph is copied as a leaf, as by pickle."""
    for tensor in tensors_in(state, vars):
        if not tensor.is_leaf and id(tensor) not in memo:
            memo[id(tensor)] = tensor.detach().clone().requires_grad_()
    return copy.deepcopy(state, memo)


def attributes_of(item: Any) -> dict[str, Any]:
    """`vars(item)` without private caches, such as the float64 copies that `VonMises` keeps."""
    return {
        name: value
        for name, value in vars(item).items()
        if not (name.startswith("_") and isinstance(getattr(type(item), name, None), lazy_property))
    }


def tensors_in(value: Any, attributes: Callable[[Any], Any] = attributes_of) -> Iterator[Tensor]:
    """Every tensor held by `value`, through containers, distributions, transforms and modules."""
    pending = [value]
    seen: list[Any] = []  # and not a set of ids, on which `torch.compile` fails in torch 2.6
    while pending:
        item = pending.pop()
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, (dict, list, tuple)):
            pending.extend(item.values() if isinstance(item, dict) else item)
        elif isinstance(item, (Distribution, Transform, Module)) and not any(
            item is each for each in seen
        ):
            seen.append(item)
            pending.extend(attributes(item).values())
