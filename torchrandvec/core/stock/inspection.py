"""Asking any torch distribution, stock or the caller's own, about its dtype and support."""

import math
from typing import Any

import torch
from pyro.distributions import Delta, ExpandedDistribution
from torch import Tensor
from torch.distributions import Distribution as Law
from torch.distributions import Independent, TransformedDistribution
from torch.distributions import constraints as stock

from ..distribution import Distribution
from ..storage import tensors_in

WRAPPERS = (Independent, ExpandedDistribution)


def require_law(name: str, law: Any) -> None:
    """Refuse anything but a torch distribution."""
    if not isinstance(law, Law):
        raise ValueError(f"{name} must be a torch distribution, but got {type(law).__name__}")


def require_scalar_law(name: str, law: Any) -> None:
    """Refuse anything but a distribution of single numbers."""
    require_law(name, law)
    if law.event_shape:
        raise ValueError(
            f"{name} must be a scalar distribution, but got event shape {tuple(law.event_shape)}"
        )


def likes(name: str, law: Law) -> dict[str, Tensor]:
    """A zero with the dtype and device of the law's parameters, if it has any, for `as_tensors`."""
    if isinstance(law, Distribution):
        return {name: law._like.new_zeros(())}
    tensors = [each for each in tensors_in(law) if each.is_floating_point()]
    if not tensors:
        return {}
    # A CPU scalar may sit among parameters on another device.
    device = ([each for each in tensors if not each.is_cpu] or tensors)[0].device
    wide = any(each.dtype == torch.float64 for each in tensors)
    return {name: torch.zeros((), dtype=torch.float64 if wide else torch.float32, device=device)}


def like_of(name: str, law: Any) -> Tensor:
    """A zero with the dtype and device in which the argument, a distribution, computes."""
    require_law(name, law)
    found = likes(name, law)
    return found[name] if found else torch.zeros(())


def support_of(law: Law) -> stock.Constraint:
    """The law's support; all of space if it declares none."""
    try:
        support = law.support
    except NotImplementedError:
        support = None
    if support is None and law.event_shape:
        return stock.independent(stock.real, len(law.event_shape))
    return stock.real if support is None else support


def entry_constraint(constraint: stock.Constraint) -> stock.Constraint:
    """What `constraint` repeats over the axes of an event, or else `constraint` itself."""
    while isinstance(constraint, stock.independent):
        constraint = constraint.base_constraint
    return constraint


def bounds_of(constraint: stock.Constraint) -> tuple[Tensor | float, Tensor | float]:
    """The two ends of a scalar constraint; infinite where it declares none."""
    if not hasattr(constraint, "base_constraint"):
        lower = getattr(constraint, "lower_bound", -math.inf)
        return lower, getattr(constraint, "upper_bound", math.inf)
    lower, upper = bounds_of(constraint.base_constraint)
    if not isinstance(constraint, stock.independent):  # a mixture, with its components last
        lower = lower.amin(-1) if isinstance(lower, Tensor) and lower.dim() else lower
        upper = upper.amax(-1) if isinstance(upper, Tensor) and upper.dim() else upper
    return lower, upper


def check_events(constraint: stock.Constraint, value: Tensor) -> Tensor:
    """`constraint.check(value)`, which torch's constraints cannot give for an empty batch."""
    leading = value.shape[: value.dim() - constraint.event_dim]
    if math.prod(leading):
        return constraint.check(value)
    return value.new_ones(leading, dtype=torch.bool)


def is_discrete(law: Law) -> bool:
    """Whether `log_prob` is a probability and not a density."""
    if isinstance(law, (*WRAPPERS, TransformedDistribution)):
        return is_discrete(law.base_dist)
    return isinstance(law, Delta) or support_of(law).is_discrete
