"""Asking any torch distribution, stock or the caller's own, about its dtype and support."""

from typing import Any, TypeGuard

import torch
from pyro.distributions import Delta, ExpandedDistribution
from torch import Size, Tensor
from torch.distributions import ComposeTransform, Independent, TransformedDistribution, transform_to
from torch.distributions import Distribution as Law
from torch.distributions import constraints as stock

from ..core import storage
from ..core.casting import cast_law
from ..core.device import on_host
from ..core.distribution import Distribution
from ..core.streams import draw_from

_WRAPPERS = (Independent, ExpandedDistribution)


def require_law(name: str, law: Any) -> None:
    """Refuse anything but a torch distribution."""
    if not isinstance(law, Law):
        raise ValueError(f"{name} must be a torch distribution, but got {type(law).__name__}")


def likes(name: str, law: Law) -> dict[str, Tensor]:
    """An empty tensor with the dtype and device of the law's parameters, if it has any, by name."""
    if isinstance(law, Distribution):
        return {name: law._like.new_empty(0)}
    tensors = [each for each in storage.tensors_in(law) if each.is_floating_point()]
    if not tensors:
        return {}
    # A CPU scalar may sit among parameters on another device.
    device = next((each.device for each in tensors if not each.is_cpu), tensors[0].device)
    wide = any(each.dtype == torch.float64 for each in tensors)
    return {name: torch.empty(0, dtype=torch.float64 if wide else torch.float32, device=device)}


def in_dtype(law: Law, dtype: torch.dtype) -> Law:
    """The law, able to take values of `dtype`. The library's own laws widen by themselves."""
    return law if isinstance(law, Distribution) else cast_law(law, dtype)


def support_of(law: Law) -> stock.Constraint:
    """The law's support; all of space if it declares none."""
    try:
        support = law.support
    except NotImplementedError:
        support = None
    if support is None and law.event_shape:
        return stock.independent(stock.real, len(law.event_shape))
    return stock.real if support is None else support


def is_discrete(law: Law) -> bool:
    """Whether `log_prob` is a probability and not a density."""
    if isinstance(law, (*_WRAPPERS, TransformedDistribution)):
        return is_discrete(law.base_dist)
    return isinstance(law, Delta) or support_of(law).is_discrete


def contains(law: Law, value: Tensor) -> Tensor:
    """Which events of `value` the law's `log_prob` accepts."""
    inside = support_of(law).check(value)
    if isinstance(law, _WRAPPERS):
        in_base = contains(law.base_dist, value)
    elif _is_change_of_variables(law):
        in_base = contains(law.base_dist, ComposeTransform(law.transforms).inv(value.detach()))
    else:
        return inside
    joined = len(law.event_shape) - len(law.base_dist.event_shape)
    return inside & (in_base.flatten(-joined).all(-1) if joined > 0 else in_base)


def some_point(law: Law, like: Tensor) -> Tensor:
    """A point of the support, without a gradient, to stand in for values outside it."""
    with torch.no_grad():
        if isinstance(law, _WRAPPERS):
            return some_point(law.base_dist, like)
        if _is_change_of_variables(law):
            return ComposeTransform(law.transforms)(some_point(law.base_dist, like))
        support = support_of(law)
        if support.is_discrete and hasattr(support, "lower_bound"):
            return like.new_zeros(law.event_shape) + support.lower_bound
        try:
            transform = transform_to(support)
        except NotImplementedError:
            return draw_from(law, Size(), torch.Generator(like.device)).to(like.dtype)
        return transform(like.new_zeros(transform.inverse_shape(law.event_shape)))


def log_prob_anywhere(law: Law, value: Tensor) -> tuple[Tensor, Tensor]:
    """The log density, `-inf` outside the support; and `value` with stand-ins at those places.

    The law itself sees only points that it accepts, so none can raise or spoil a gradient.
    """

    def evaluate(inside: Tensor) -> tuple[Tensor, Tensor]:
        if on_host(value) and inside.all():
            return law.log_prob(value), value
        spread = inside[(..., *(None,) * len(law.event_shape))]
        safe = torch.where(spread, value, some_point(law, value))
        return torch.where(inside, law.log_prob(safe), -torch.inf), safe

    log_prob, safe = evaluate(contains(law, value))
    if log_prob.requires_grad and on_host(value) and log_prob.isneginf().any():
        # Where a density vanishes at the edge of its support, its slope is infinite.
        return evaluate(~log_prob.isneginf())
    return log_prob, safe


def _is_change_of_variables(law: Law) -> TypeGuard[TransformedDistribution]:
    """Whether the density is the base's, so that the declared support may be too wide.

    A shifted exponential, for one, declares the whole line.
    """
    return (
        isinstance(law, TransformedDistribution)
        and type(law).log_prob is TransformedDistribution.log_prob
        and all(transform.bijective for transform in law.transforms)
    )
