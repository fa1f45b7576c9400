"""What every public call does on its way in and out, so that no tool changes its result."""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import torch

from .backend import private_torch
from .backend.checks import Check, open_call, settle
from .backend.precision import full_precision
from .backend.traced_sizes import under_the_tracer
from .stock import provenance

P = ParamSpec("P")
R = TypeVar("R")

_OPERATORS = {f"__{name}__" for name in ("init", "call", "getitem", "add", "sub", "mul", "rmul")}


def public_call(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with autocast off, on plain tensors and sizes, and with one wait to check.

    It is not for a function that runs Pyro statements, whose sites must see their arguments as is.
    """
    precise = full_precision(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling() or open_call.checks is not None:
            return precise(*args, **kwargs)
        checks: list[Check] = []
        open_call.checks = checks
        try:
            if private_torch.jit_tracing():
                with under_the_tracer():
                    return precise(*args, **kwargs)
            sites = provenance.sites_in((*args, *kwargs.values()) if kwargs else args)
            return _tracked(precise, sites, args, kwargs) if sites else precise(*args, **kwargs)
        finally:
            open_call.checks = None
            if checks:
                settle(checks)  # after an error too, which a bad argument may have caused

    return wrapper


def _tracked(function: Any, sites: provenance.Sites, args: Any, kwargs: dict[str, Any]) -> Any:
    plain = {name: provenance.without_sites(each) for name, each in kwargs.items()}
    result = function(*map(provenance.without_sites, args), **plain)
    if function.__name__ == "__init__":
        args[0]._provenance = sites
    return provenance.with_sites(result, sites)


def is_library_class(cls: type) -> bool:
    """Whether `cls` is the library's own, and not a user's subclass."""
    return cls.__module__.startswith("torchrandvec.")


def protect_methods(cls: Any) -> None:
    """Put `public_call` on the constructor, operators, public methods and properties of `cls`.

    A user's subclass only has autocast turned off: it may run Pyro statements or catch our errors.
    """
    protect = public_call if is_library_class(cls) else full_precision
    cls._provenance = provenance.NO_SITES
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in _OPERATORS:
            continue
        if isinstance(member, FunctionType):
            setattr(cls, name, protect(member))
        elif isinstance(member, classmethod):
            setattr(cls, name, classmethod(protect(member.__func__)))
        elif type(member) is property and member.fget is not None:
            setattr(cls, name, member.getter(protect(member.fget)))
