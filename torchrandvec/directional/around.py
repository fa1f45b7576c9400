"""Directions at a given angle from a pole, and their pathwise gradient.

A draw is `cos(angle) pole + sin(angle) tangent`, with a uniform unit tangent.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Generator, Size, Tensor

from ..core import noise
from ..core.backend.derivatives import attach_pullbacks
from ..core.backend.device import needs_grad
from .sphere import uniform_coordinates
from .vectors import dot, from_coordinates, norm

# (spread, parameter, d) -> the derivative of the angle in the parameter.
AngleSlope: TypeAlias = Callable[[Tensor, Tensor, int], Tensor]

# Up to this dimension a normal vector can lie so close to the pole that its projection cancels.
_REFLECT_UP_TO = 8


class Pole(NamedTuple):
    """`loc` without the error in its norm, which a concentration would magnify."""

    direction: Tensor
    length: Tensor

    @classmethod
    def of(cls, loc: Tensor) -> "Pole":
        length = norm(loc)
        return cls(loc / length, length)

    @classmethod
    def restored(cls, loc: Tensor, saved: Sequence[Tensor]) -> "Pole":
        """A saved one has no graph, so a second derivative needs it again."""
        return cls.of(loc) if needs_grad(loc) else cls(*saved)

    def pull(self, grad: Tensor) -> Tensor:
        """The gradient in `loc`, from that in the direction."""
        along = dot(grad, self.direction)
        return torch.addcmul(grad, along, self.direction, value=-1) / self.length


def draw_around(
    loc: Tensor,
    spread: Tensor,
    parameter: Tensor,
    slope: AngleSlope,
    generator: Generator | None,
    what: str,
) -> Tensor:
    """Draws around the direction of `loc`, with gradients in it and in `parameter`.

    Args:
        loc: of shape `(..., d)`; it broadcasts to the draws.
        spread: `tan(angle / 2)` for each draw, with no gradient.
        parameter: what the angle depends on.
        slope: how it does.
        generator: the source of the tangents.
        what: a name for the draws, for the refusal of a second derivative.
    """
    pole, length = Pole.of(loc.detach())
    column, one = spread.unsqueeze(-1), spread.new_ones(())
    sine = (column + column).div_(torch.addcmul(one, column, column))
    cosine = torch.addcmul(one, column, sine, value=-1)
    across, size = _draw_across(pole, spread.shape, generator)
    if not needs_grad(loc, parameter):
        return across.mul_(sine / size).addcmul_(cosine, pole)
    draws = torch.addcmul(across * (sine / size), cosine, pole)
    return attach_pullbacks(
        draws,
        (loc, _pull_loc),
        (parameter, functools.partial(_pull_parameter, slope)),
        saved=(length, pole, spread, cosine, sine, across, size, draws),
        first_order=what,
    )


def _draw_across(pole: Tensor, shape: Size, generator: Generator | None) -> tuple[Tensor, Tensor]:
    """Vectors of uniform direction at right angles to `pole`, and their lengths, in O(d)."""
    dim = pole.shape[-1]
    if dim > _REFLECT_UP_TO:
        normal = noise.normal((*shape, dim), pole, generator)
        across = torch.addcmul(normal, dot(normal, pole), pole, value=-1)
        return across, norm(across)
    coordinates = uniform_coordinates(shape, dim - 1, pole, generator)
    flat = from_coordinates([pole.new_zeros(()).expand(shape), *coordinates])
    # Of the two reflections that take the first axis to the pole's, this one has a long normal.
    first, one = pole[..., :1], pole.new_ones(())
    shifted = first + one.copysign(first)
    normal = torch.cat([shifted, pole[..., 1:]], -1)
    return torch.addcmul(flat, dot(flat, normal), normal / shifted.abs(), value=-1), one


def _pull_loc(grad: Tensor, *saved: Tensor) -> Tensor:
    """A draw follows the least rotation that moves the pole, which is bounded at every pole."""
    _, _, length, pole, _, cosine, _, _, _, draws = saved
    return torch.addcmul(grad * cosine, dot(grad, pole), draws, value=-1) / length


def _pull_parameter(slope: AngleSlope, grad: Tensor, *saved: Tensor) -> Tensor:
    _, parameter, _, pole, spread, cosine, sine, across, size, _ = saved
    turn = dot(grad, torch.addcmul(across * (cosine / size), sine, pole, value=-1)).squeeze(-1)
    return turn * slope(spread, parameter, pole.shape[-1])
