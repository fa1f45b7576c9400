"""How the reference reads the docstrings."""

import importlib
import inspect

import griffe

UNLISTED = {"batch_shape", "param_shape", "support"}


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if not obj.docstring:
            return
        # Only the plural heading marks a section of doctests.
        obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
        if obj.is_class and obj.parent.is_module:
            cls = getattr(importlib.import_module(obj.parent.path), obj.name)
            if names := ", ".join(without_docstrings(cls)):
                obj.docstring.value += f"\n\n**Also has:** {names}."


def without_docstrings(cls):
    """Members such as `mean`, which need no description and so get no entry of their own."""
    for name in dir(cls):
        owner = next(each for each in cls.__mro__ if name in vars(each))
        if name[0] == "_" or name in UNLISTED or not owner.__module__.startswith("torchrandvec"):
            continue
        member = vars(owner)[name]
        if name == "entropy" and owner.__module__.endswith("core.distribution"):  # it only raises
            continue
        if isinstance(member, property) and not member.__doc__:
            yield f"`{name}`"
        elif inspect.isfunction(member) and not member.__doc__:
            yield f"`{name}()`"
