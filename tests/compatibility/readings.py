"""What a user can read from an object, recorded as expressions with their values.

An expression such as `it.kernel.variance` or `it.log_prob(x)` is chosen once, when the object is
stored. It uses only public names, so every later release must give it the same value.
"""

import contextlib
import inspect
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributions import Distribution, Transform, biject_to
from torch.distributions.constraints import Constraint
from torch.testing import assert_close

import torchrandvec as rv

PLAIN = (type(None), bool, str, torch.dtype, torch.device)
NUMERIC = (int, float, np.ndarray, torch.Tensor)
# Whether to validate follows a global switch, and a constraint is a specimen of its own.
NOT_PARAMETERS = {"validate_args", "support", "arg_constraints", "training"}


class Readings(NamedTuple):
    inputs: dict[str, Any]
    values: dict[str, Any]


def take(it, x):
    inputs, values = {"x": x}, dict(parameters(it, "it"))
    if isinstance(it, (Constraint, Transform)):
        with contextlib.suppress(NotImplementedError):
            bijection = it if isinstance(it, Transform) else biject_to(it)
            inputs["free"] = bijection.inv(x).detach().clone()
    for expression in uses(it, "free" in inputs):
        with contextlib.suppress(NotImplementedError):
            values[expression] = evaluate(expression, it, inputs)
    return Readings(inputs, {key: detached(value) for key, value in values.items()})


def differences(it, readings):
    """A line for each expression that no longer has its recorded value."""
    found = []
    for expression, expected in readings.values.items():
        try:
            assert_same(evaluate(expression, it, readings.inputs), expected)
        except Exception as error:
            found.append(f"{expression}: {error!r}")
    return found


def evaluate(expression, it, inputs):
    names = {"rv": rv, "biject_to": biject_to}
    return eval(expression, names | inputs | {"it": it})


def assert_same(seen, expected):
    if isinstance(expected, PLAIN):
        assert seen == expected, f"{seen!r} is not {expected!r}"
    elif isinstance(expected, torch.Tensor):
        single = {"rtol": 1e-5, "atol": 1e-5} if expected.dtype == torch.float32 else {}
        assert_close(seen, expected, equal_nan=True, **single)
    else:  # numbers that were given bare may come to be held in any container
        assert_close(*(torch.as_tensor(each, dtype=torch.float64) for each in (seen, expected)))


def detached(value):
    return value.detach().clone() if isinstance(value, torch.Tensor) else value


def is_numbers(value):
    if isinstance(value, (list, tuple)) and not hasattr(value, "_fields"):
        return all(is_numbers(each) for each in value)
    return isinstance(value, (int, float))


def parameters(value, path):
    """(expression, value) for all that `value` was built from, through any object that it holds."""
    if isinstance(value, (*PLAIN, *NUMERIC)) or (is_numbers(value) and value):
        yield path, value
    elif inspect.isfunction(value):
        yield f"{path}.__name__", value.__name__
    elif hasattr(value, "_fields"):
        for name in value._fields:
            yield from parameters(getattr(value, name), f"{path}.{name}")
    elif isinstance(value, (list, tuple)):
        yield f"len({path})", len(value)
        for place, each in enumerate(value):
            yield from parameters(each, f"{path}[{place}]")
    elif not isinstance(value, (Constraint, Transform)):  # these are known by what they do
        yield from class_of(value, path)
        for name in parameter_names(value):
            yield from parameters(getattr(value, name), f"{path}.{name}")


def class_of(value, path):
    for module, home in ((rv, "rv"), (rv.kernels, "rv.kernels")):
        for cls in type(value).__mro__[:2]:
            if getattr(module, cls.__name__, None) is cls:
                yield f"isinstance({path}, {home}.{cls.__name__})", True
                yield f"type({path}).__name__", type(value).__name__
                return


def parameter_names(value):
    """The public attributes, and the properties that give back an argument."""
    cls = type(value)
    if cls.__module__.startswith("torchrandvec.") and not any(class_of(value, "")):
        names = set()  # a private class promises no attribute of its own
    else:
        names = {*vars(value), *inspect.signature(cls.__init__).parameters}
    if isinstance(value, Distribution):
        names |= {"batch_shape", "event_shape", *value.arg_constraints}
    public = (name for name in names - NOT_PARAMETERS if not name.startswith("_"))
    return sorted(
        name
        for name in public
        if hasattr(value, name) and not inspect.ismethod(getattr(value, name))
    )


def uses(it, has_bijection):
    """Expressions that put the object to work; those it does not implement are left out."""
    if isinstance(it, Distribution):
        densities = [name for name in ("log_prob", "unnormalized_log_prob") if hasattr(it, name)]
        forms = ["it.mean", "it.variance", "it.mode", "it.entropy()"]
        draws = ["it.sample((3,)).shape", "it.sample().dtype"]
        return [*(f"it.{name}(x)" for name in densities), *forms, *draws]
    if isinstance(it, Constraint):
        checks = ["it.event_dim", "it.is_discrete", "it.check(x)", "it.check(-3 * x - 1.25)"]
        return [*checks, "biject_to(it)(free)"] if has_bijection else checks
    if isinstance(it, Transform):
        return ["it(free)", "it.inv(x)", "it.log_abs_det_jacobian(free, x)"]
    if isinstance(it, rv.kernels.Kernel):
        return ["it(x)"]
    if isinstance(it, rv.GaussianProcess):
        return ["it(x, 0.25).mean", "it(x, 0.25).variance"]
    return ["(it + it).scatter"] if isinstance(it, rv.GaussianStats) else []
