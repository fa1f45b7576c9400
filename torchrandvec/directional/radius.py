"""The radius of a radial law: that of a point, and the bounds of any scalar distribution."""

import math
from typing import Any, TypeAlias

import torch
from pyro.distributions import Delta
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution

from ..core.constraints import everywhere
from ..core.stock.inspection import bounds_of, like_of, require_scalar_law

Bound: TypeAlias = Tensor | float


def radius_like(radius: Any) -> Tensor:
    """A number in the dtype and on the device of the radius, which must be a scalar law."""
    require_scalar_law("radius", radius)
    return like_of("radius", radius)


def check_radius(radius: Distribution) -> None:
    """Raise `ValueError` if the radius can be negative."""
    if not everywhere(radius_bounds(radius)[0] >= 0):
        raise ValueError(
            "radius must be a law on the non-negative numbers, "
            f"but got a {type(radius).__name__} that can be negative"
        )


def radius_bounds(radius: Distribution) -> tuple[Bound, Bound]:
    """The least and greatest value of a scalar law."""
    if isinstance(radius, Delta):
        return radius.v, radius.v
    if type(radius).support is TransformedDistribution.support:
        return _transformed_bounds(radius)
    return _support_bounds(radius)


def _support_bounds(radius: Any) -> tuple[Bound, Bound]:
    """A support that declares no lower bound may still admit nothing negative."""
    lower, upper = bounds_of(radius.support)
    if isinstance(lower, Tensor) or lower > -math.inf:
        return lower, upper
    like = radius_like(radius)
    probes = like - torch.finfo(like.dtype).tiny, like - 1, like - torch.finfo(like.dtype).max
    never_negative = all(everywhere(~radius.support.check(probe)) for probe in probes)
    return 0.0 if never_negative else lower, upper


def _transformed_bounds(radius: Any) -> tuple[Bound, Bound]:
    """torch reports the last transform's codomain, so that twice a Beta is any real number."""
    if not all(transform.bijective for transform in radius.transforms):
        return _support_bounds(radius)
    like, ends = radius_like(radius), []
    for bound in radius_bounds(radius.base_dist):
        end = like + bound
        for transform in radius.transforms:
            end = transform(end)
        ends.append(end.detach())
    return torch.minimum(*ends), torch.maximum(*ends)
