"""Intake for the public special functions."""

import math

from torch import Tensor

from ..core.backend.device import on_host
from ..core.parameters import TensorLike, as_tensors, broadcast_shapes
from ..core.validation import require_that, validating

# The phrase for a refusal, then the smallest and largest allowed values.
Domain = tuple[str, float, float]
SHAPE: Domain = ("positive and finite", math.ulp(0), math.nextafter(math.inf, 0))
DEGREES: Domain = ("positive", math.ulp(0), math.inf)
PROBABILITY: Domain = ("between 0 and 1", 0.0, 1.0)
NON_NEGATIVE: Domain = ("non-negative", 0.0, math.inf)
REAL: Domain = ("a number, not NaN", -math.inf, math.inf)


def checked(**arguments: tuple[TensorLike, Domain]) -> tuple[Tensor, ...]:
    """Convert arguments that broadcast, and check their domains unless validation is off."""
    tensors = as_tensors(**{name: value for name, (value, _) in arguments.items()})
    broadcast_shapes({name: tensor.shape for name, tensor in zip(arguments, tensors)})
    if validating():
        for (name, (_, domain)), tensor in zip(arguments.items(), tensors):
            _require(name, tensor.detach(), *domain)
    return tensors


def _require(name: str, value: Tensor, phrase: str, lowest: float, highest: float) -> None:
    if on_host(value) and value.numel():
        low, high = value.aminmax()
        if lowest <= low.item() and high.item() <= highest:
            return
    wide = value.double()
    require_that(name, value, (wide >= lowest) & (wide <= highest), phrase)
