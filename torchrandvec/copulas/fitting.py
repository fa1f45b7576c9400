"""What every copula's `fit` shares. It runs in float64, on a whole batch at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core import constraints
from ..core.backend.warning import warn
from ..core.parameters import TensorLike, as_data
from ..core.validation import require, require_shape, require_that
from ..special.tails import Tails

_GRID_SPACING = 1.5
_GOLDEN_STEPS = 16
_GOLDEN = (3 - math.sqrt(5)) / 2


def observations(u: TensorLike) -> tuple[Tails, torch.dtype]:
    """The float64 tails of rows `(..., n, d)`, and the dtype that a fitted law should have."""
    (u,), dtype = as_data(u=u)
    require_shape("u", u, "n", "d")
    if min(u.shape[-2:]) < 2:
        raise ValueError(f"u must have at least 2 rows and 2 columns, but got {tuple(u.shape)}")
    require("u", u, constraints.open_unit_cube)
    require_that("u", u.mT, u.amax(-2) > u.amin(-2), "varying in every column")
    return Tails.of(u.detach().double()), dtype


def warn_if(unbounded: Tensor, reason: str) -> None:
    """Say that a search stopped at its bound, for any member of the batch."""
    if unbounded.any():
        warn(f"fit stopped at a bound, since the likelihood still rises as {reason}")


def maximize(
    function: Callable[[Tensor], Tensor],
    data: Tails,
    unit: float,
    limit: float,
    signed: bool = False,
) -> Tensor:
    """Where each data set's `function` is largest on `[0, limit]`, ends included.

    If `signed`, the range is `[-limit, limit]`. The search is linear below `unit` and logarithmic
    above. A grid brackets the maximum, golden sections narrow the bracket, and a parabola through
    it gives the last digits.
    """
    end = math.asinh(limit / unit)

    def at(position: Tensor) -> Tensor:
        """The position beside its value."""
        return torch.stack([position, function(unit * position.sinh()).nan_to_num(-math.inf)])

    zero = data.log_lower.new_zeros(data.log_lower.shape[:-2])
    last = math.ceil(end / _GRID_SPACING)
    steps = range(-last if signed else 0, last + 1)
    grid = torch.stack([at(zero + end * (k / last)) for k in steps], -1)
    top = grid[1].argmax(-1, keepdim=True).expand(2, *zero.shape, 1)
    places = ((top + k).clamp(0, len(steps) - 1) for k in (-1, 0, 1))
    left, best, right = (grid.gather(-1, place)[..., 0] for place in places)
    for _ in range(_GOLDEN_STEPS):
        upward = right[0] - best[0] > best[0] - left[0]
        probe = at(best[0].lerp(torch.where(upward, right[0], left[0]), _GOLDEN))
        better = probe[1] > best[1]
        best, other = torch.where(better, probe, best), torch.where(better, best, probe)
        left = torch.where(upward == better, other, left)
        right = torch.where(upward == better, right, other)
    (a, fall_a), (b, fall_b) = left - best, right - best
    shift = (a * a * fall_b - b * b * fall_a) / (2 * (a * fall_b - b * fall_a))
    position = best[0] + shift.nan_to_num(0.0, 0.0, 0.0).clamp(a, b)
    return torch.where(position.abs() >= end, limit * position.sign(), unit * position.sinh())
