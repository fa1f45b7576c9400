"""Exact von Mises-Fisher draws and their pathwise gradient.

A draw is `cos(angle) loc + sin(angle) tangent`, with a uniform unit tangent and an angle whose
density is proportional to `exp(concentration cos(angle)) sin(angle)^(d - 2)`.
"""

import math

import torch
from torch import Generator, Size, Tensor
from torch.nn.functional import pad

from ..core import noise
from ..core.acceptance import draw_accepted, rejects
from ..core.blocks import map_elements
from ..core.device import needs_grad, tuned
from ..core.pullbacks import attach_pullbacks
from ..core.tables import gauss_legendre
from ..special.bessel import ratio_complement
from .sphere import uniform_directions

_LEAST_ACCEPTED = 0.65
_FRAME_UP_TO = 32  # up to here one product with a shared frame beats a reflection of each draw
# How many standard deviations the slope's integral spans, and its nodes and weights.
_RULES = {torch.float32: (7.0, *gauss_legendre(16)), torch.float64: (10.0, *gauss_legendre(32))}


def draw_von_mises_fisher(
    loc: Tensor, concentration: Tensor, shape: Size, generator: Generator | None
) -> Tensor:
    """Draws of shape `(*shape, d)` around the direction of `loc`, with gradients in both."""
    dim = loc.shape[-1]
    length = torch.linalg.vector_norm(loc.detach(), dim=-1, keepdim=True)
    pole = loc.detach() / length
    cosine, sine = _draw_angle(concentration.detach(), dim, shape, generator)
    across = uniform_directions(shape, dim - 1, pole, generator)
    if pole.numel() == dim <= _FRAME_UP_TO and tuned(loc, concentration):
        return _in_frame(pole.view(dim), cosine, sine, across)
    cosine, sine, tangent = cosine[..., None], sine[..., None], _to_tangent(pole, across)
    if tuned(loc, concentration):
        return tangent.mul_(sine).addcmul_(cosine, pole)
    draws = torch.addcmul(sine * tangent, cosine, pole)
    if not needs_grad(loc, concentration):
        return draws
    return attach_pullbacks(
        draws,
        (loc, _pull_loc),
        (concentration, _pull_concentration),
        saved=(length, pole, cosine, sine, tangent),
        first_order="a von Mises-Fisher draw",
    )


def _draw_angle(
    concentration: Tensor, dim: int, shape: Size, generator: Generator | None
) -> tuple[Tensor, Tensor]:
    """The cosine and the sine. The sine never comes from the cosine, which rounds to 1."""
    if dim == 3:
        rate = concentration.clamp_min(1e-20) * -2  # so small a tilt is below rounding
        share = noise.uniform(shape, rate, generator) * rate.expm1()
        half = (share.log1p_() / rate).clamp_max(1)  # sin(angle / 2)^2, by inversion
        cosine = 1 - 2 * half
        return cosine, torch.addcmul(half, half, half, value=-1).sqrt_().mul_(2)
    squared = _draw_half_tangent_squared(concentration.double(), dim, shape, generator)
    scale = (squared + 1).reciprocal_()
    cosine, sine = (1 - squared).mul_(scale), squared.sqrt().mul_(scale).mul_(2)
    return cosine.to(concentration.dtype), sine.to(concentration.dtype)


def _draw_half_tangent_squared(
    concentration: Tensor, dim: int, shape: Size, generator: Generator | None
) -> Tensor:
    """`tan(angle / 2)^2` by Wood's rejection: that of a uniform direction, shrunk by a factor."""
    half = concentration.new_full((), (dim - 1) / 2)
    shrink = half / (concentration + torch.hypot(concentration, half))

    def propose(size: Size, shrink: Tensor) -> tuple[Tensor, Tensor]:
        shrink = shrink[..., 0]
        cosine = _uniform_cosine(dim, size, shrink, generator)
        near, far = (1 - cosine).mul_(shrink), cosine.add_(1)
        return near / far, rejects((1 + shrink) / (near + far), dim - 1, generator)

    return draw_accepted(propose, [shrink[..., None]], shape, _LEAST_ACCEPTED, width=8)


def _uniform_cosine(dim: int, shape: Size, like: Tensor, generator: Generator | None) -> Tensor:
    """One coordinate of a uniform direction; a pair has a Beta(1, d/2 - 1) squared radius."""
    cosine = noise.uniform(shape, like, generator).mul_(math.pi).cos_()
    if dim == 2:
        return cosine.clamp_min_(-1 + 2.0**-53)  # -1 has no half tangent
    log_rest = noise.uniform(shape, like, generator).log_().mul_(2 / (dim - 2))
    return cosine.div_(log_rest.expm1_().neg_().rsqrt_())


def _to_tangent(pole: Tensor, across: Tensor) -> Tensor:
    """Map vectors of `d - 1` coordinates to those at right angles to `pole`, by one reflection."""
    first, rest = pole[..., :1], pole[..., 1:]
    # Of the two reflections, this one's normal is never short.
    normal = torch.cat([first + torch.ones_like(first).copysign(first), rest], -1)
    overlap = _dot(across, rest) / (first.abs() + 1)
    return torch.addcmul(pad(across, (1, 0)), overlap, normal, value=-1)


def _in_frame(pole: Tensor, cosine: Tensor, sine: Tensor, across: Tensor) -> Tensor:
    """Draws as one product of their coordinates, each contiguous, with the frame at `pole`."""
    dim = len(pole)
    tangents = _to_tangent(pole, torch.eye(dim - 1, dtype=pole.dtype, device=pole.device))
    local = pole.new_empty(dim, sine.numel())
    local[0] = cosine.view(-1)
    torch.mul(across.reshape(-1, dim - 1).mT, sine.view(-1), out=local[1:])
    return (local.mT @ torch.cat([pole[None], tangents])).view(*sine.shape, dim)


def _dot(vectors: Tensor, others: Tensor) -> Tensor:
    if others.dim() == 1:
        return (vectors @ others)[..., None]
    return (vectors * others).sum(-1, keepdim=True)


def _pull_loc(grad: Tensor, *saved: Tensor) -> Tensor:
    """A draw follows the least rotation that moves the pole, which is bounded and has no basis."""
    _, _, length, pole, cosine, sine, tangent = saved
    along = _dot(grad, pole) / length
    across = torch.addcmul(grad * (cosine / length), along * cosine, pole, value=-1)
    return torch.addcmul(across, along * sine, tangent, value=-1)


def _pull_concentration(grad: Tensor, *saved: Tensor) -> Tensor:
    _, concentration, _, pole, cosine, sine, tangent = saved
    turn = torch.addcmul(cosine * _dot(grad, tangent), sine, _dot(grad, pole), value=-1)
    angle = torch.atan2(sine.double(), cosine.double())[..., 0]
    return turn[..., 0] * angle_slope(angle, concentration, pole.shape[-1])


def angle_slope(angle: Tensor, concentration: Tensor, dim: int) -> Tensor:
    """The implicit derivative `-(dF/dk) / f` of a float64 angle in the concentration `k`.

    `dF/dk` is the integral of `(cos - mean cosine) f` up to the angle. On the side away from the
    mean cosine the integrand keeps its sign, and falls about as fast as a normal density.
    """
    reach, nodes, weights = _RULES[concentration.dtype]

    def integrate(angle: Tensor, rate: Tensor, centre: Tensor, width: Tensor) -> Tensor:
        angle = angle.clamp_min(1e-150)
        start = (angle * 0.5).sin().square()
        end = torch.where(start > centre, angle + width, angle - width).clamp(0, math.pi)
        span = end - angle
        points = torch.addcmul(angle[..., None], span[..., None], nodes.like(angle))
        half = (points * 0.5).sin().square()
        fall = (half - start[..., None]) * rate[..., None]
        if dim > 2:
            fall = fall.add((points.sin() / angle.sin()[..., None]).log(), alpha=dim - 2)
        return (((half - centre[..., None]) * fall.exp()) @ weights.like(angle)) * span * -2

    wide = concentration.double()
    centre = ratio_complement(dim / 2 - 1, wide) * 0.5  # the mean of sin(angle / 2)^2
    width = torch.hypot(wide, wide.new_full((), dim - 2)).rsqrt() * reach
    cost = len(nodes.like(angle))
    return map_elements(integrate, angle, wide * -2, centre, width, cost=cost).to(
        concentration.dtype
    )
