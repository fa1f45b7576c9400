"""Exact von Mises-Fisher draws and their pathwise gradient.

A draw is `cos(angle) loc + sin(angle) tangent`, with a uniform unit tangent.
"""

import torch
from torch import Generator, Size, Tensor
from torch.nn.functional import pad

from ...core import noise
from ...core.backend.derivatives import attach_pullbacks
from ...core.backend.device import tuned
from ..sphere import uniform_coordinates, uniform_directions
from ..vectors import dot, norm, unit
from .angle import angle_slope, draw_haversine

# Up to this dimension a normal vector can lie so close to `loc` that its projection cancels.
_REFLECT_UP_TO = 8


def draw_von_mises_fisher(
    loc: Tensor, concentration: Tensor, shape: Size, generator: Generator | None
) -> Tensor:
    """Draws of shape `(*shape, d)` around the direction of `loc`, with gradients in both."""
    dim, fixed = loc.shape[-1], loc.detach()
    length = norm(fixed)
    pole = fixed / length
    haversine = draw_haversine(concentration.detach(), dim, shape, generator)
    column = haversine.unsqueeze(-1)
    cosine = column.new_ones(()).sub(column, alpha=2).to(loc.dtype)
    sine = torch.addcmul(column, column, column, value=-1).rsqrt_().reciprocal_().to(loc.dtype)
    sine = sine + sine
    in_place = tuned(loc, concentration)
    if in_place and pole.numel() == dim <= _REFLECT_UP_TO:
        across = uniform_coordinates(shape, dim - 1, pole, generator)
        return _in_frame(pole.view(dim), cosine, sine, across).view(*shape, dim)
    tangent = _draw_tangent(pole, shape, generator)
    if in_place:
        return tangent.mul_(sine).addcmul_(cosine, pole)
    draws = torch.addcmul(sine * tangent, cosine, pole)
    return attach_pullbacks(
        draws,
        (loc, _pull_loc),
        (concentration, _pull_concentration),
        saved=(length, pole, haversine, cosine, sine, tangent, draws),
        first_order="a von Mises-Fisher draw",
    )


def _draw_tangent(pole: Tensor, shape: Size, generator: Generator | None) -> Tensor:
    """Uniform unit vectors at right angles to `pole`, in O(d) and without a basis."""
    dim = pole.shape[-1]
    if dim <= _REFLECT_UP_TO:
        return _reflect(pole, uniform_directions(shape, dim - 1, pole, generator))
    normal = noise.normal((*shape, dim), pole, generator)
    return unit(torch.addcmul(normal, dot(normal, pole), pole, value=-1))


def _reflect(pole: Tensor, across: Tensor) -> Tensor:
    """Map vectors of `d - 1` coordinates to those at right angles to `pole`."""
    first, rest = pole[..., :1], pole[..., 1:]
    # Of the two reflections that take the first axis to the pole's, this one has a long normal.
    shifted = first + first.new_ones(()).copysign(first)
    overlap = dot(across, rest) / shifted.abs()
    return torch.addcmul(pad(across, (1, 0)), overlap, torch.cat([shifted, rest], -1), value=-1)


def _in_frame(pole: Tensor, cosine: Tensor, sine: Tensor, across: list[Tensor]) -> Tensor:
    """Draws as one product of the frame at `pole` with their coordinates, each contiguous."""
    dim = len(pole)
    tangents = _reflect(pole, torch.eye(dim - 1, dtype=pole.dtype, device=pole.device))
    local = pole.new_empty(dim, sine.numel())
    local[0] = cosine.view(-1)
    for row, coordinate in zip(local[1:], across):
        torch.mul(coordinate.reshape(-1), sine.view(-1), out=row)
    return (torch.cat([pole[None], tangents]).mT @ local).mT


def _pull_loc(grad: Tensor, *saved: Tensor) -> Tensor:
    """A draw follows the least rotation that moves the pole, which is bounded at every pole."""
    _, _, length, pole, _, cosine, _, _, draws = saved
    return torch.addcmul(grad * cosine, dot(grad, pole), draws, value=-1) / length


def _pull_concentration(grad: Tensor, *saved: Tensor) -> Tensor:
    _, concentration, _, pole, haversine, cosine, sine, tangent, _ = saved
    turn = dot(grad, torch.addcmul(cosine * tangent, sine, pole, value=-1)).squeeze(-1)
    return turn * angle_slope(haversine, concentration, pole.shape[-1])
