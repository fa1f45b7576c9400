"""Shapes of a distribution from the shapes of its arguments, without computing anything."""

import inspect
from typing import Any

import torch
from torch import Size

from .stock.casting import map_tensors


def infer_shapes(cls: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Size, Size]:
    """Build `cls` on the meta device, where a tensor has a shape and no values."""
    parameters = inspect.signature(cls.__init__).parameters
    arguments = dict(zip(list(parameters)[1:], args)) | kwargs
    stand_ins = {}
    for name, given in arguments.items():
        if given is None:
            continue
        if not _is_shape(given):
            stand_ins[name] = map_tensors(given, lambda tensor: tensor.to("meta"))
        elif name in parameters and not _takes_tensor(parameters[name]):
            raise NotImplementedError(
                f"the shapes of {cls.__name__} depend on the value of {name}, not on its shape: "
                "pass the value itself"
            )
        else:
            stand_ins[name] = torch.empty(given, device="meta")
    try:
        with torch.device("meta"):
            law = cls(**{**stand_ins, "validate_args": False})
    except (RuntimeError, ValueError) as error:
        if "meta" not in str(error).lower():
            raise
        raise NotImplementedError(
            f"the shapes of {cls.__name__} depend on the values of its arguments"
        ) from None
    return law.batch_shape, law.event_shape


def _is_shape(given: Any) -> bool:
    return isinstance(given, tuple) and all(isinstance(size, int) for size in given)


def _takes_tensor(parameter: inspect.Parameter) -> bool:
    return parameter.annotation is parameter.empty or "Tensor" in str(parameter.annotation)
