"""Keeping autocast out of the library's arithmetic."""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from types import FunctionType
from typing import ParamSpec, TypeVar

import torch

from . import compat

P = ParamSpec("P")
R = TypeVar("R")


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with autocast off: a bfloat16 matrix product keeps only three digits."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if not compat.autocast_enabled():
            return function(*args, **kwargs)
        with ExitStack() as stack:
            for device_type in ("cpu", "cuda"):
                if torch.is_autocast_enabled(device_type):
                    stack.enter_context(torch.autocast(device_type, enabled=False))
            return function(*args, **kwargs)

    return wrapper


def protect_methods(cls: type) -> None:
    """Put `full_precision` on the constructor and public methods and properties of `cls`."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name != "__init__":
            continue
        if isinstance(member, FunctionType):
            setattr(cls, name, full_precision(member))
        elif isinstance(member, classmethod):
            setattr(cls, name, classmethod(full_precision(member.__func__)))
        elif type(member) is property and member.fget is not None:
            setattr(cls, name, member.getter(full_precision(member.fget)))
