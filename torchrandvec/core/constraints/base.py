"""What every support and every map onto one is built from."""

from collections.abc import Callable, Hashable
from typing import Any

from torch import Tensor
from torch.distributions import biject_to, transform_to, transforms
from torch.distributions import constraints as stock

from ..calls import public_call

# Wide enough for float32 rounding, which survives a cast to float64.
ROUNDING = 1e-4
_LISTED_UP_TO = 32  # so few numbers are checked sooner in Python than by a tensor operation


class Constraint(stock.Constraint):
    """A set given by named conditions, so that a refusal can say which of them failed."""

    # Whether `surely_holds` is false for NaN and infinities, which spares a pass to look for them.
    bounded = False

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        """For each phrase that completes "must be ...", which events meet it."""
        raise NotImplementedError

    def surely_holds(self, value: Tensor) -> bool:
        """A cheap test of all events at once, for the tuned path. False means only "check"."""
        return False

    def measure(self) -> Hashable:
        """What else than its type sets the measure of densities here: a key, or an inner set."""
        return None

    def check(self, value: Tensor) -> Tensor:
        valid, *others = self.conditions(value.detach(), ROUNDING).values()
        for other in others:
            valid = valid & other
        return valid

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Bijection(transforms.Transform):
    """A transform without parameters, computed with autocast off."""

    bijective = True

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def with_cache(self, cache_size: int = 1) -> "Bijection":
        return self if self._cache_size == cache_size else type(self)(cache_size=cache_size)

    @public_call
    def __call__(self, x: Tensor) -> Tensor:
        return super().__call__(x.float() if x.element_size() < 4 else x)


def every_entry(mask: Tensor) -> Tensor:
    """Whether each matrix of booleans is all true."""
    return mask.flatten(-2).all(-1)


def all_near_one(values: Tensor) -> bool:
    if values.dim() <= 1 and values.numel() <= _LISTED_UP_TO:
        numbers = values.tolist() if values.dim() else [values.item()]
        return all(abs(each - 1) < ROUNDING for each in numbers)
    low, high = values.aminmax()
    return low.item() > 1 - ROUNDING and high.item() < 1 + ROUNDING


def register_map(kind: type[Constraint], factory: Callable[[Any], transforms.Transform]) -> None:
    """Make `factory(constraint)` the map of both `biject_to` and `transform_to`."""
    biject_to.register(kind, factory)
    transform_to.register(kind, factory)
