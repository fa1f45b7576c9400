"""Newton's method for rising functions, on every element at once and without a graph.

Each search has a fixed number of steps, and ends sooner where it is free to see that it is done.
"""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ...core.backend.device import known_at_most

ValueAndSlope: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
# After a step this short, the next would be below rounding.
_SETTLED = 1e-8
_CONVEX_STEPS = 14
_BRACKETED_STEPS = 30
_SLACK = 1e-3
# Numbers from `exp(SMALLEST_LOG)` up can be scaled by any `theta` without underflow.
SMALLEST_LOG = -650.0


def convex_newton(function: ValueAndSlope, above: Tensor) -> Tensor:
    """The positive root of a convex function, from a point a few units `above` it."""
    x = above
    for _ in range(_CONVEX_STEPS):
        value, slope = function(x)
        step = value.div_(slope)
        x = x - step
        if known_at_most(step.div_(x.clamp_max(1)), _SETTLED):
            break
    return x


def bracketed_newton(function: ValueAndSlope, low: Tensor, high: Tensor) -> Tensor:
    """The root between two bounds. A step that would leave them is replaced by their midpoint."""
    x, low, high = low, low - _SLACK, high + _SLACK
    for _ in range(_BRACKETED_STEPS):
        value, slope = function(x)
        low, high = torch.where(value < 0, x, low), torch.where(value < 0, high, x)
        proposal = x - value / slope
        within, before = (low <= proposal) & (proposal <= high), x
        x = torch.where(within, proposal, (low + high) / 2)
        if known_at_most((x - before).abs(), _SETTLED):
            break
    return x
