"""What every public call does on its way in and out."""

from types import FunctionType

from .backend.precision import full_precision

public_call = full_precision


def protect_methods(cls: type) -> None:
    """Put `public_call` on the constructor and public methods and properties of `cls`."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name != "__init__":
            continue
        if isinstance(member, FunctionType):
            setattr(cls, name, public_call(member))
        elif isinstance(member, classmethod):
            setattr(cls, name, classmethod(public_call(member.__func__)))
        elif type(member) is property and member.fget is not None:
            setattr(cls, name, member.getter(public_call(member.fget)))
