"""The density of any torch distribution at points that may lie outside its support."""

from typing import TypeGuard

import torch
from torch import Size, Tensor
from torch.distributions import ComposeTransform, TransformedDistribution, transform_to
from torch.distributions import Distribution as Law

from ..core.backend.device import known_true
from ..core.stock.inspection import WRAPPERS, check_events, support_of
from ..core.stock.sampling import draw_from
from ..core.stock.scoring import log_prob_of


def contains(law: Law, value: Tensor) -> Tensor:
    """Which events of `value` the law's `log_prob` accepts."""
    inside = check_events(support_of(law), value)
    if isinstance(law, WRAPPERS):
        in_base = contains(law.base_dist, value)
    elif is_change_of_variables(law):
        in_base = contains(law.base_dist, ComposeTransform(law.transforms).inv(value.detach()))
    else:
        return inside
    joined = len(law.event_shape) - len(law.base_dist.event_shape)
    return inside & (in_base.flatten(-joined).all(-1) if joined > 0 else in_base)


def some_point(law: Law, like: Tensor) -> Tensor:
    """A point of the support, without a gradient, to stand in for values outside it."""
    with torch.no_grad():
        if isinstance(law, WRAPPERS):
            return some_point(law.base_dist, like)
        if is_change_of_variables(law):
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
        if known_true(lambda: inside, value):
            return log_prob_of(law, value), value
        spread = inside[(..., *(None,) * len(law.event_shape))]
        safe = torch.where(spread, value, some_point(law, value))
        return torch.where(inside, log_prob_of(law, safe), -torch.inf), safe

    log_prob, safe = evaluate(contains(law, value))
    if log_prob.requires_grad and not known_true(lambda: ~log_prob.isneginf(), value):
        # Where a density vanishes at the edge of its support, its slope is infinite.
        return evaluate(~log_prob.detach().isneginf())
    return log_prob, safe


def is_change_of_variables(law: Law) -> TypeGuard[TransformedDistribution]:
    """Whether the density is the base's, so that the declared support may be too wide.

    A shifted exponential, for one, declares the whole line.
    """
    return (
        isinstance(law, TransformedDistribution)
        and type(law).log_prob is TransformedDistribution.log_prob
        and all(transform.bijective for transform in law.transforms)
    )
