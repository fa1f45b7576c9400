"""The limit of a copula's density on the faces of the cube, where a marginal's support ends."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...core.backend.tables import Table
from ...special.tails import Tails

EXPECTED = (
    "a point at which the density has a limit (on this edge of the support the copula's density "
    "is unbounded, or zero against an infinite marginal density)"
)
# A tail of exp(-depth) is zero to rounding, and a change in the log density below the tolerance
# is no more than rounding.
_DEPTHS = {torch.float32: (20.0, 40.0), torch.float64: (42.0, 84.0)}
_TOLERANCE = {torch.float32: 3e-5, torch.float64: 1e-10}
_PROBES = {
    dtype: Table([[-depth for depth in depths], [-math.exp(-depth) for depth in depths]])
    for dtype, depths in _DEPTHS.items()
}


def log_limit(
    log_density: Callable[[Tails], Tensor], tails: Tails, side: Tensor, batch_dim: int
) -> Tensor:
    """`log_density` as the coordinates with `side` -1 go to 0 and those with 1 to 1; NaN if none.

    It is evaluated at two depths, on an axis ahead of its `batch_dim` own, so any copula will do.
    If they agree, that is the limit. If not, on one face the limit is zero, since the density's
    integral over a parallel slice stays 1. Where faces meet, a rising density is unbounded.
    """
    lower, upper = tails
    axes = (1,) * max(lower.dim(), batch_dim + 1)
    small, large = _PROBES[lower.dtype].like(lower).view(2, 2, *axes).unbind()
    below, above = side < 0, side > 0
    near, deeper = log_density(
        Tails(
            torch.where(below, small, torch.where(above, large, lower)),
            torch.where(above, small, torch.where(below, large, upper)),
        )
    ).unbind()
    change = (deeper.detach() - near.detach()) / (1 + near.detach().abs())
    tolerance = _TOLERANCE[lower.dtype]
    unbounded = (change > tolerance) & (side.count_nonzero(-1) > 1)
    return near.masked_fill(change.abs() > tolerance, -math.inf).masked_fill(unbounded, math.nan)
