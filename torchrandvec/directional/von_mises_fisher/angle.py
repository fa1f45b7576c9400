"""The angle between a von Mises-Fisher draw and its mean direction.

Its density is proportional to `exp(concentration cos(angle)) sin(angle)^(d - 2)`. It is carried as
the haversine `sin(angle / 2)^2`, which keeps its digits where the cosine rounds to 1.
"""

import functools
import math

import numpy as np
import torch
from torch import Generator, Size, Tensor

from ...core import noise
from ...core.backend.device import on_host
from ...core.backend.tables import Table
from ...core.backend.tracing import uncompiled
from ...core.cpu.blocks import map_elements
from ...core.noise.rejection import draw_accepted, rejects
from ...special.bessel.first_kind import ratio_complement
from ...special.bessel.table import TabulatedBessel

_USUALLY_ACCEPTED = 0.75  # never under 0.65


def draw_haversine(
    concentration: Tensor, dim: int, shape: Size, generator: Generator | None
) -> Tensor:
    """Exact draws without a gradient, in float64 unless `d = 3`."""
    if dim != 3:
        return _by_rejection(concentration.double(), dim, shape, generator)
    rate = concentration.clamp_min(1e-20) * -2.0  # so small a tilt is below rounding
    share = noise.uniform(shape, rate, generator) * rate.expm1()
    return (share.log1p_() / rate).clamp_max(1)


@uncompiled
def _by_rejection(
    concentration: Tensor, dim: int, shape: Size, generator: Generator | None
) -> Tensor:
    """Wood's method: take a uniform direction's cosine `c` to `(c + w) / (1 + w c)`.

    With `m = (d - 1) / 2`, the best `w` is `k / (m + hypot(k, m))`, and the chance to accept then
    depends only on `1 + w c`.
    """
    half, one = concentration.new_full((), (dim - 1) / 2), concentration.new_ones(())
    radius = torch.hypot(concentration, half)

    def propose(size: tuple[int, ...], centre: Tensor) -> tuple[Tensor, Tensor]:
        turn, *rest = noise.uniform((2 if dim == 2 else 3, *size), one, generator).unbind()
        cosine = turn.mul_(math.pi).cos_()
        if dim > 2:  # two coordinates of a uniform direction have a Beta(1, d/2 - 1) squared norm
            cosine.div_(rest[1].log_().mul_(2 / (dim - 2)).expm1_().neg_().rsqrt_())
        ratio = torch.addcmul(one, centre, cosine).reciprocal_()
        return (one - cosine).mul_(ratio), rejects(ratio, dim - 1, rest[0])

    centre = concentration / (half + radius)
    scaled = draw_accepted(propose, centre, shape, _USUALLY_ACCEPTED)
    # The factor is (1 - w) / 2, without its cancellation.
    return scaled.mul_(half / radius.add_(half).add_(concentration)).clamp_max_(1)


def _rule(reach: float, count: int) -> tuple[float, Table, Table]:
    """Gauss-Legendre on (0, 1), after a node of no weight at 0; the weights hold a factor -4."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return reach, Table([0, *(nodes + 1) / 2]), Table([0, *weights * -2])


# The reach is in standard deviations of the angle.
_RULES = {torch.float32: _rule(7.0, 15), torch.float64: _rule(10.0, 31)}
_LARGEST = 1 - 2.0**-50  # at 0 and 1 the density vanishes, and the slope with it
_SMALLEST = 1e-300


def angle_slope(haversine: Tensor, concentration: Tensor, dim: int) -> Tensor:
    """The implicit derivative `-(dF/dk) / f` of the angle in the concentration `k`.

    `dF/dk` is the integral of `(cos - mean cosine) f` up to the angle. On the side away from the
    mean cosine the integrand keeps its sign, and falls about as fast as a normal density.
    """
    wide, order = concentration.double(), dim / 2 - 1
    if on_host(wide):
        complement = TabulatedBessel(order, wide).complement()
    else:
        complement = ratio_complement(order, wide)
    reach, *tables = _RULES[concentration.dtype]
    nodes, weights = (table.like(wide) for table in tables)
    integrate = functools.partial(_integrate, order, reach, nodes, weights)
    slope = map_elements(integrate, haversine.double(), wide, complement, cost=len(nodes))
    return slope.to(concentration.dtype)


def _integrate(
    order: float,
    reach: float,
    nodes: Tensor,
    weights: Tensor,
    haversine: Tensor,
    concentration: Tensor,
    complement: Tensor,
) -> Tensor:
    """The integral over half angles, with the nodes on a new first axis."""
    start = haversine.clamp(_SMALLEST, _LARGEST).sqrt().asin()
    width = torch.hypot(concentration, concentration.new_full((), 2 * order)).rsqrt()
    width = width.copysign(haversine.sub(complement, alpha=0.5))
    span = start.add(width, alpha=reach / 2).clamp(0.0, math.pi / 2) - start
    sine = torch.addcmul(start, span, nodes.view(-1, *[1] * start.dim())).sin_()
    points = sine * sine
    if order:
        log_density = torch.addcmul(points, points, points, value=-1).log_().mul_(order)
        log_density = torch.addcmul(log_density, points, concentration, value=-2)
    else:
        log_density = points * (concentration * -2.0)
    integrand = (log_density - log_density[0]).exp_() * points.sub(complement, alpha=0.5)
    return (weights @ integrand.view(len(weights), -1)).view(span.shape) * span
