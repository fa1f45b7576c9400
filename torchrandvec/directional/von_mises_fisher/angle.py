"""The angle between a von Mises-Fisher draw and its mean direction.

Its density is proportional to `exp(concentration cos(angle)) sin(angle)^(d - 2)`.
"""

import functools
import math

import numpy as np
import torch
from torch import Generator, Size, Tensor

from ...core import noise
from ...core.backend.tables import Table, constant
from ...core.cpu.blocks import map_elements
from ...core.noise.rejection import draw_accepted, rejects
from ..around import Angle
from .normalizer import tabulated_log_peak


def draw_angle(concentration: Tensor, dim: int, shape: Size, generator: Generator | None) -> Angle:
    """Exact draws without a gradient."""
    if dim != 3:
        angle = _by_rejection(concentration, dim, shape, generator)
        return Angle(angle.cos(), angle.sin())
    rate = concentration.clamp_min(1e-20).neg_()  # so small a tilt is below rounding
    share = noise.uniform(shape, rate, generator) * (rate + rate).expm1_()
    versine = share.log1p_().div_(rate).clamp_max(2)
    return Angle(1 - versine, (2 - versine).mul_(versine).sqrt_())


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

    With `m = (d - 1) / 2`, the best `w` is `k / (m + hypot(k, m))`, and the chance to accept then
    depends only on `1 + w c`.
    """
    half, one = constant((dim - 1) / 2, concentration), constant(1, concentration)
    divisor = torch.hypot(concentration, half).add_(half)

    def propose(size: tuple[int, ...], centre: Tensor) -> tuple[Tensor, Tensor]:
        # The cotangent is a scaled t variable, here by the polar method. It is exact at both poles.
        turn, tail, level = noise.uniform((3, *size), one, generator).unbind()
        cotangent = tail.log_().mul_(2 / (1 - dim)).expm1_().sqrt_().mul_(turn.mul_(math.pi).cos_())
        cosecant = torch.hypot(cotangent, one)
        ratio = (cosecant / torch.addcmul(cosecant, centre, cotangent)).clamp_max(1e3)
        return cotangent, rejects(ratio, dim - 1, level)

    centre = concentration / divisor
    cotangent = draw_accepted(propose, centre, shape, least_rate(dim))
    along = torch.addcmul(cotangent, centre, torch.hypot(cotangent, one))
    return divisor.mul_(1 / (dim - 1)).rsqrt_().atan2(along)  # the root is that of 1 - w^2


def _rule(reach: float, count: int) -> tuple[float, Table, Table]:
    """Gauss-Legendre on (0, 1), after a node of no weight at 0; the weights hold a factor -4."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return reach, Table([0, *(nodes + 1) / 2]), Table([0, *weights * -2])


# The reach is in standard deviations of the angle.
_RULES = {torch.float32: _rule(7.0, 15), torch.float64: _rule(10.0, 31)}
_LEAST_ANGLE = 1e-150  # at both poles the density vanishes, and the slope with it
_MOST_ANGLE = math.pi - 2e-7


def angle_slope(angle: Angle, concentration: Tensor, dim: int) -> Tensor:
    """The implicit derivative `-(dF/dk) / f` of the angle in the concentration `k`.

    `dF/dk` is the integral of `(cos - mean cosine) f` up to the angle. On the side away from the
    mean cosine the integrand keeps its sign, and falls about as fast as a normal density.
    """
    wide = concentration.double()
    reach, *tables = _RULES[concentration.dtype]
    nodes, weights = (table.like(wide) for table in tables)
    integrate = functools.partial(_integrate, dim / 2 - 1, reach, nodes, weights)
    mean_versine = tabulated_log_peak(dim, wide)[1]
    radians = angle.sine.atan2(angle.cosine).double()
    slope = map_elements(integrate, radians, wide, mean_versine, cost=nodes.shape[0])
    return slope.to(concentration.dtype)


def _integrate(
    order: float,
    reach: float,
    nodes: Tensor,
    weights: Tensor,
    radians: Tensor,
    concentration: Tensor,
    mean_versine: Tensor,
) -> Tensor:
    """The integral over half angles, with the nodes on a new first axis."""
    start = radians.clamp(_LEAST_ANGLE, _MOST_ANGLE).div_(constant(2, radians))
    sine = start.sin()
    width = torch.hypot(concentration, constant(2 * order, start)).rsqrt_()
    width = width.copysign(torch.addcmul(mean_versine, sine, sine, value=-2))
    span = start.sub(width, alpha=reach / 2).clamp(0.0, math.pi / 2) - start
    points = torch.addcmul(start, span, nodes.view(-1, *[1] * start.dim())).sin_()
    points = points.mul_(points)
    if order:
        log_density = torch.addcmul(points, points, points, value=-1).log_()
        log_density = log_density.mul_(constant(order, start))
        log_density = torch.addcmul(log_density, points, concentration, value=-2)
    else:
        log_density = points * (concentration * -2.0)
    integrand = (log_density - log_density[0]).exp_()
    integrand = integrand.mul_(points.sub(mean_versine, alpha=0.5))
    return (weights @ integrand.view(weights.shape[0], -1)).view(span.shape) * span
