"""The chance that some coordinates of an Archimedean copula are large, and the others small.

A coordinate is large where its `t` stays below a limit. The small ones act through the sum of
their `t` alone, the offset.
"""

import torch
from torch import Tensor

from ...core.cpu.blocks import map_elements
from ...special.log_space import log_add_exp, log_log1p_exp, log_upper_tail
from ...special.tails import Tails
from ..base import Estimate, exact
from ..quasi_monte_carlo import integrate
from .generator import ArchimedeanGenerator

# Inclusion and exclusion has 2^k terms for k large coordinates, and as many rounding errors.
_EXACT_UP_TO = 10


def orthant(
    psi: ArchimedeanGenerator, log_limits: Tensor, log_offset: Tensor | None, num_points: int
) -> Estimate:
    """The chance for limits of shape `(..., k)`, and an offset of shape `(..., 1)` if any."""
    count = log_limits.shape[-1]
    if count > _EXACT_UP_TO:
        limits = log_limits.sort(-1).values
        return integrate(
            lambda w: _chance_along_path(psi, limits, log_offset, w), count, limits, num_points
        )

    def signed_sum(*numbers: Tensor) -> Tensor:
        theta, *columns = (each[..., None] for each in numbers)
        return _inclusion_exclusion(type(psi)(theta, psi.dim), columns[:count], *columns[count:])

    offset = [] if log_offset is None else [log_offset[..., 0]]
    numbers = psi.theta[..., 0], *log_limits.unbind(-1), *offset
    return exact(map_elements(signed_sum, *numbers, cost=2**count))


def _inclusion_exclusion(
    psi: ArchimedeanGenerator, log_limits: list[Tensor], log_offset: Tensor | None = None
) -> Tensor:
    """A signed sum over subsets, each of whose terms is as small as the limits are."""
    sums = log_limits[0]
    signs = sums.new_ones(1)
    for limit in log_limits[1:]:
        sums = torch.cat([sums, limit, log_add_exp(sums, limit)], -1)
        signs = torch.cat([signs, signs[:1], -signs])
    if log_offset is None:
        return psi.tails(sums).log_upper.exp() @ signs
    lost = log_upper_tail(psi.log_fall(0, log_offset, sums))
    return (psi.tails(log_offset).log_lower + lost).exp() @ signs


def _chance_along_path(
    psi: ArchimedeanGenerator, log_limits: Tensor, log_offset: Tensor | None, w: Tensor
) -> Tensor:
    """The same chance along one path, each of whose steps is drawn from `w` within its limit."""
    limits, log_w = log_limits.split(1, -1), w.log().split(1, -1)
    log_chance = psi.tails(limits[0]).log_upper
    log_sum = psi.log_inverse(Tails.of_log_lower(log_chance + log_w[0]).flipped)
    for order in range(1, len(limits)):
        allowed = log_upper_tail(psi.log_fall(order, log_sum, limits[order]))
        fall = log_log1p_exp(Tails.of_log_lower(allowed + log_w[order]).log_odds)
        log_sum = log_add_exp(log_sum, psi.log_step(order, log_sum, fall))
        log_chance = log_chance + allowed
    if log_offset is not None:
        log_chance = log_chance - psi.log_fall(len(limits), log_sum, log_offset).exp()
    return log_chance[..., 0].exp()
