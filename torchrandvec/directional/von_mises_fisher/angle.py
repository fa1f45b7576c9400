"""The angle between a von Mises-Fisher draw and its mean direction.

Its density is proportional to `exp(concentration cos(angle)) sin(angle)^(d - 2)`. It is carried as
the spread `tan(angle / 2)`, which keeps its digits where the cosine rounds to 1.
"""

import functools
import math

import numpy as np
import torch
from torch import Generator, Size, Tensor

from ...core import noise
from ...core.backend.tables import Table
from ...core.cpu.blocks import map_elements
from ...core.noise.rejection import draw_accepted, rejects
from .normalizer import tabulated_log_peak


def draw_spread(
    concentration: Tensor, dim: int, shape: Size, generator: Generator | None
) -> Tensor:
    """Exact draws without a gradient."""
    if dim != 3:
        return _by_rejection(concentration, dim, shape, generator)
    rate = concentration.clamp_min(1e-20) * -2.0  # so small a tilt is below rounding
    fall = (noise.uniform(shape, rate, generator) * rate.expm1()).log1p_()  # rate sin(angle / 2)^2
    rest = torch.minimum(rate - fall, rate * (torch.finfo(rate.dtype).eps / 4))
    return fall.div_(rest).sqrt_()


def least_rate(dim: int) -> float:
    """A lower bound on the share that Wood's method accepts, from 0.657 at `d = 2` to 0.707.

    Every candidate's chance falls as `w` rises to 1, where the mean is a gamma integral.
    """
    half = (dim - 1) / 2
    return math.exp(math.lgamma(half + 0.5) + half * (1 - math.log(half))) / math.sqrt(4 * math.pi)


def _by_rejection(
    concentration: Tensor, dim: int, shape: Size, generator: Generator | None
) -> Tensor:
    """Wood's method: take a uniform direction's cosine `c` to `(c + w) / (1 + w c)`.

    With `m = (d - 1) / 2` and `r = hypot(k, m)`, the best `w` is `k / (m + r)`. The map multiplies
    the spread by `sqrt(m / (r + k))`, and the chance to accept depends only on `1 + w c`.
    """
    half, one = concentration.new_full((), (dim - 1) / 2), concentration.new_ones(())
    radius = torch.hypot(concentration, half)

    def propose(size: tuple[int, ...], centre: Tensor) -> tuple[Tensor, Tensor]:
        # The cotangent is a scaled t variable, here by the polar method. It is exact at both poles.
        turn, tail, level = noise.uniform((3, *size), one, generator).unbind()
        cotangent = tail.log_().mul_(2 / (1 - dim)).expm1_().sqrt_().mul_(turn.mul_(math.pi).cos_())
        cosecant = torch.hypot(cotangent, one)
        ratio = (cosecant / torch.addcmul(cosecant, centre, cotangent)).clamp_max(1e3)
        return cotangent, rejects(ratio, dim - 1, level)

    cotangent = draw_accepted(propose, concentration / (half + radius), shape, least_rate(dim))
    spread = torch.atan2(one, cotangent).mul_(0.5).tan_().abs_()
    return spread * (half / radius.add_(concentration)).sqrt_()


def _rule(reach: float, count: int) -> tuple[float, Table, Table]:
    """Gauss-Legendre on (0, 1), after a node of no weight at 0; the weights hold a factor -4."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return reach, Table([0, *(nodes + 1) / 2]), Table([0, *weights * -2])


# The reach is in standard deviations of the angle.
_RULES = {torch.float32: _rule(7.0, 15), torch.float64: _rule(10.0, 31)}
_LEAST_ANGLE = 1e-150  # at both poles the density vanishes, and the slope with it
_MOST_ANGLE = math.pi / 2 - 1e-7


def angle_slope(spread: Tensor, concentration: Tensor, dim: int) -> Tensor:
    """The implicit derivative `-(dF/dk) / f` of the angle in the concentration `k`.

    `dF/dk` is the integral of `(cos - mean cosine) f` up to the angle. On the side away from the
    mean cosine the integrand keeps its sign, and falls about as fast as a normal density.
    """
    wide = concentration.double()
    reach, *tables = _RULES[concentration.dtype]
    nodes, weights = (table.like(wide) for table in tables)
    integrate = functools.partial(_integrate, dim / 2 - 1, reach, nodes, weights)
    mean_versine = tabulated_log_peak(dim, wide)[1]
    slope = map_elements(integrate, spread.double(), wide, mean_versine, cost=nodes.shape[0])
    return slope.to(concentration.dtype)


def _integrate(
    order: float,
    reach: float,
    nodes: Tensor,
    weights: Tensor,
    spread: Tensor,
    concentration: Tensor,
    mean_versine: Tensor,
) -> Tensor:
    """The integral over half angles, with the nodes on a new first axis."""
    start = spread.atan().clamp(_LEAST_ANGLE, _MOST_ANGLE)
    width = torch.hypot(concentration, concentration.new_full((), 2 * order)).rsqrt_()
    width = width.copysign(start.sin().square().sub(mean_versine, alpha=0.5))
    span = start.add(width, alpha=reach / 2).clamp(0.0, math.pi / 2) - start
    points = torch.addcmul(start, span, nodes.view(-1, *[1] * start.dim())).sin_()
    points = points.mul_(points)
    if order:
        log_density = torch.addcmul(points, points, points, value=-1).log_().mul_(order)
        log_density = torch.addcmul(log_density, points, concentration, value=-2)
    else:
        log_density = points * (concentration * -2.0)
    integrand = (log_density - log_density[0]).exp_()
    integrand = integrand.mul_(points.sub(mean_versine, alpha=0.5))
    return (weights @ integrand.view(weights.shape[0], -1)).view(span.shape) * span
