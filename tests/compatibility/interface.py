"""The public interface as a flat table, and what counts as a break of it.

Each key is something that a program may write, below `torchrandvec`. Its value is a callable's
parameters, or None.
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys
import typing
from pathlib import Path

import torchrandvec as rv
from tests.compatibility.specimens import instances

PINS = Path(__file__).with_name("api.json")

# What is promised of `core`, which has no `__all__`.
CORE = {
    "core.autodiff": ["attach_slopes"],
    "core.device": ["accelerator_path"],
    "core.distribution": [
        "Distribution",
        "Parameter",
        "as_sample_shape",
        "comparable",
        "once_per_call",
    ],
    "core.noise": ["exponential", "normal", "uniform"],
    "core.parameters": [
        "as_count",
        "as_tensor_like",
        "as_tensors",
        "broadcast_shapes",
        "exactly_one",
        "working_dtype",
    ],
}

# Special methods that no program depends on by signature. Any other is a call or an operator.
MACHINERY = {
    f"__{name}__"
    for group in (
        ("annotate", "annotate_func", "class_getitem", "init", "init_subclass", "new"),
        ("copy", "deepcopy", "getstate", "reduce", "reduce_ex", "repr", "setstate"),
        ("dir", "get", "getattr", "set_name", "setattr"),
    )
    for name in group
}


def pinned():
    return json.loads(PINS.read_text())


def current():
    api = exports(rv, "", rv.__all__)
    for name, names in (public_modules() | CORE).items():
        api[f"import {name}"] = None
        api |= exports(importlib.import_module(f"torchrandvec.{name}"), f"{name}.", names)
    for prefix, instance in instances():
        attributes = (name for name in vars(instance) if not name.startswith("_"))
        api = {f"{prefix}.{name}": None for name in attributes} | api
    return api


def breaks(old_api, new_api):
    """The names that are gone, or whose calls would no longer all work."""

    def still_works(old, new):
        if old is None or new is None:
            return old == new
        positional = [each for each in old if each.startswith("POSITIONAL")]
        added = [each for each in new if each not in old]
        optional = all("=" in each or each.startswith("VAR_") for each in added)
        return new[: len(positional)] == positional and set(old) <= set(new) and optional

    return [
        name
        for name, old in old_api.items()
        if name not in new_api or not still_works(old, new_api[name])
    ]


def public_modules():
    """The `__all__` of each module directly below the package, and of the kernels."""
    names = [each.name for each in pkgutil.iter_modules(rv.__path__) if each.name != "core"]
    modules = {
        name: importlib.import_module(f"torchrandvec.{name}")
        for name in (*names, "processes.kernels")
        if not name.startswith("_")
    }
    return {name: each.__all__ for name, each in modules.items() if hasattr(each, "__all__")}


def exports(module, prefix, names):
    api = {}
    for name in names:
        if not hasattr(module, name):
            continue
        value = getattr(module, name)
        api[prefix + name] = describe(value)
        if inspect.ismodule(value):
            api |= exports(value, f"{prefix}{name}.", value.__all__)
        elif prefix and any(value is getattr(each, name, None) for each in homes_before(prefix)):
            api[f"{prefix}{name} is exported above"] = None  # where its members are pinned
        elif inspect.isclass(value):
            for member in public_members(value):
                api[f"{prefix}{name}.{member}"] = describe(getattr(value, member))
                api |= result_fields(f"{prefix}{name}.{member}", getattr(value, member))
        else:
            api |= result_fields(prefix + name, value)
    return api


def homes_before(prefix):
    """The modules that give a shorter name to what is exported under `prefix`."""
    return (rv, rv.kernels) if prefix == "processes.kernels." else (rv,)


def shown(default):
    """A class stands by its name, since its module may move."""
    return default.__name__ if inspect.isclass(default) else repr(default)


def describe(member):
    """A callable's parameters as `kind name[=default]`; None for anything else."""
    if not (inspect.isclass(member) or (inspect.isroutine(member) and callable(member))):
        return None
    return [
        f"{each.kind.name} {each.name}"
        + ("" if each.default is each.empty else f"={shown(each.default)}")
        for each in inspect.signature(member).parameters.values()
    ]


def public_members(cls):
    """The methods, properties, calls and operators that `cls` has from any class of ours."""
    return {
        name
        for base in cls.__mro__
        if base.__module__.startswith("torchrandvec.")
        for name, value in vars(base).items()
        if not name.startswith("_")
        or (name.endswith("__") and name not in MACHINERY and inspect.isfunction(value))
    }


def result_fields(name, member):
    """The fields of the declared result. A tuple's length counts too, since callers unpack it."""
    function = inspect.unwrap(getattr(member, "fget", member))
    if not (inspect.isfunction(function) or inspect.ismethod(function)):
        return {}
    result = function.__annotations__.get("return")
    if isinstance(result, str):
        result = getattr(sys.modules[function.__module__], result, None)
    if hasattr(result, "_fields"):
        facts = [f".{field} at {place}" for place, field in enumerate(result._fields)]
        facts.append(f" unpacks to {len(result._fields)}")
    elif dataclasses.is_dataclass(result):
        facts = [f".{each.name}" for each in dataclasses.fields(result) if each.name[0] != "_"]
    elif typing.get_origin(result) is tuple and ... not in typing.get_args(result):
        facts = [f" unpacks to {len(typing.get_args(result))}"]
    else:
        facts = []
    return dict.fromkeys(f"{name}(){fact}" for fact in facts)
