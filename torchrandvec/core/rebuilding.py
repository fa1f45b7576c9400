"""A distribution as its constructor's arguments, from which it is moved, copied and stored."""

from typing import Any, TypeVar

import torch
from torch import Size, Tensor

from . import storage
from .backend.numbers import converted, goes_anywhere
from .calls import is_library_class, public_call
from .parameters import TensorLike, as_tensor_like, working_dtype
from .stock.casting import Convert, converter, map_tensors

R = TypeVar("R", bound="Rebuildable")


class Rebuildable:
    """The part of the base class that needs only `_arguments`, and nothing derived from them."""

    _arguments: dict[str, Any]
    _like: Tensor  # it has the dtype and device of results
    _batch_shape: Size
    _validate_args: bool
    # Attributes that a caller may set, and that are kept beside the arguments.
    _settings: tuple[str, ...] = ()

    @public_call
    def to(self: R, *args: Any, **kwargs: Any) -> R:
        """A copy on another device or in another dtype. It takes what `Tensor.to` takes.

        Gradients flow back to the original parameters. Half precision gives float32.
        """
        target = self._like.new_empty(0).to(*args, **kwargs)
        convert = converter(working_dtype(target.dtype), target.device)
        return self._map_tensors((lambda t: convert(t).clone()) if kwargs.get("copy") else convert)

    def _align_with(self: R, name: str, value: TensorLike) -> tuple[R, Tensor]:
        """This law and an argument in one dtype and on one device.

        float64 data widens float32 parameters, and plain numbers go to the device of the data.
        """
        law = self
        if isinstance(value, Tensor) and value.device != self._like.device:
            if goes_anywhere(value):
                value = converted(value, value.dtype, self._like.device)
            else:
                wide = value.dtype == torch.float64
                law = self._following(name, value.device, value.dtype if wide else self._like.dtype)
        value = as_tensor_like(name, value, law._like)
        return (law if value.dtype == law._like.dtype else law._widened()), value

    def _following(self: R, name: str, device: torch.device, dtype: torch.dtype) -> R:
        """This law on the device of the argument `name`, if it has no device of its own."""
        if not self._goes_anywhere():
            raise ValueError(
                f"the parameters and {name} must be on one device, "
                f"but got {self._like.device} and {device}"
            )
        return self._map_tensors(converter(dtype, device))

    def _goes_anywhere(self) -> bool:
        return all(map(goes_anywhere, self._argument_tensors()))

    def _widened(self: R) -> R:
        return self._map_tensors(converter(torch.float64))

    def _map_tensors(self: R, convert: Convert) -> R:
        """The same law, rebuilt from `convert` of each tensor among its arguments."""
        new = object.__new__(type(self))
        new._rebuild(
            self._mapped_arguments(convert), vars(self) if self._is_users() else self._kept()
        )
        return new

    def _argument_tensors(self) -> list[Tensor]:
        """The tensors that `_map_tensors` converts, in its order."""
        found = []

        def note(tensor: Tensor) -> Tensor:
            found.append(tensor)
            return tensor

        self._mapped_arguments(note)
        return found

    def _mapped_arguments(self, convert: Convert) -> dict[str, Any]:
        arguments = map_tensors(self._arguments, convert)
        if named := [name for name in ("dtype", "device") if name in arguments]:
            like = convert(self._like.new_zeros(()))
            arguments.update({name: getattr(like, name) for name in named})
        return arguments

    def _rebuild(self, arguments: dict[str, Any], attributes: dict[str, Any]) -> None:
        """Construct this blank object, then add the attributes that do not follow from that."""
        self._defining_class().__init__(self, **arguments, validate_args=False)
        self.__dict__.pop("_validate_args")  # torch 2.6 compiles `del` wrongly
        derived = self._derived_names()
        for name, value in attributes.items():
            if name not in derived:
                self.__dict__[name] = value

    def _kept_names(self) -> tuple[str, ...]:
        return ("has_rsample", "_validate_args", "_batch_shape", *self._settings)

    def _kept(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self._kept_names() if name in vars(self)}

    def _derived_names(self) -> list[str]:
        return [name for name in vars(self) if name not in self._kept_names()]

    @classmethod
    def _is_users(cls) -> bool:
        """Whether the class is not the library's, and so may have attributes of its own."""
        return not is_library_class(cls)

    @classmethod
    def _defining_class(cls) -> Any:
        """The class whose constructor takes `_arguments`; a user's subclass may take others."""
        below = [each for each in cls.__mro__ if issubclass(each, Rebuildable)][:-2]
        ours = [each for each in below if not each._is_users()]
        return ours[0] if ours else [each for each in below if "__init__" in vars(each)][-1]

    def _shallow_copy(self: R, target: R | None = None) -> R:
        new = object.__new__(type(self)) if target is None else target
        new.__dict__.update(self.__dict__)
        return new

    def __getstate__(self) -> dict[str, Any]:
        attributes = self._kept()
        if self._is_users():
            twin = object.__new__(type(self))
            twin._rebuild(self._arguments, {})
            derived = ["_provenance", *(each for each in twin._derived_names() if each[0] == "_")]
            attributes = {name: each for name, each in vars(self).items() if name not in derived}
        return {"format": storage.FORMAT, "arguments": self._arguments, "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Private attributes that the constructor derives win over any that were stored."""
        storage.check_format(state, type(self).__name__)
        self._rebuild(state["arguments"], state["attributes"])
        self.__dict__.update({k: v for k, v in state["attributes"].items() if k[0] != "_"})

    def __copy__(self: R) -> R:
        return self._shallow_copy()

    def __deepcopy__(self: R, memo: dict[int, Any]) -> R:
        new = object.__new__(type(self))
        new.__setstate__(storage.deep_copy(self.__getstate__(), memo))
        return new
