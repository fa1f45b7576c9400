"""A user's subclass of each public class, such as `UserWishart`. Stored pickles name this file."""

import copy
import functools

import torchrandvec as rv


@functools.cache
def subclass_of(base):
    return type(f"User{base.__name__}", (base,), {"__module__": __name__})


def __getattr__(name):
    for module in (rv, rv.kernels):
        if name.startswith("User") and name.removeprefix("User") in module.__all__:
            return subclass_of(getattr(module, name.removeprefix("User")))
    raise AttributeError(name)


def as_subclass(instance, **attributes):
    """What a subclass would hold whose constructor calls its base's and then sets `attributes`."""
    new = copy.copy(instance)
    new.__class__ = subclass_of(type(instance))
    vars(new).update(attributes)
    return new
