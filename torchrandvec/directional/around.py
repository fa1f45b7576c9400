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
from ..core.backend.tables import constant
from ..core.linalg import row_sums
from .sphere import uniform_coordinates
from .vectors import dot, from_coordinates, norm

# (angle, parameter, d) -> the derivative of the angle in the parameter.
AngleSlope: TypeAlias = Callable[["Angle", Tensor, int], Tensor]

# Up to this dimension a normal vector can lie so close to the pole that its projection cancels.
_REFLECT_UP_TO = 8


class Angle(NamedTuple):
    """The sine keeps a small angle's digits, where the cosine rounds to 1."""

    cosine: Tensor
    sine: Tensor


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
    angle: Angle,
    parameter: Tensor,
    slope: AngleSlope,
    generator: Generator | None,
    what: str,
) -> Tensor:
    """Draws around the direction of `loc`, with gradients in it and in `parameter`.

    Args:
        loc: of shape `(..., d)`; it broadcasts to the draws.
        angle: that of each draw from the pole, with no gradient.
        parameter: what the angle depends on.
        slope: how it does.
        generator: the source of the tangents.
        what: a name for the draws, for the refusal of a second derivative.
    """
    pole, length = Pole.of(loc.detach())
    cosine, sine = angle.cosine.unsqueeze(-1), angle.sine.unsqueeze(-1)
    across, size = _draw_across(pole, angle.sine.shape, generator)
    if not needs_grad(loc, parameter):
        return across.mul_(sine if size is None else sine / size).addcmul_(cosine, pole)
    tangent = across if size is None else across / size
    draws = torch.addcmul(tangent * sine, cosine, pole)
    return attach_pullbacks(
        draws,
        (loc, _pull_loc),
        (parameter, functools.partial(_pull_parameter, slope)),
        saved=(length, pole, cosine, sine, tangent, draws, *angle),
        first_order=what,
    )


def _draw_across(
    pole: Tensor, shape: Size, generator: Generator | None
) -> tuple[Tensor, Tensor | None]:
    """Vectors of uniform direction at right angles to `pole`, and their lengths unless 1."""
    dim = pole.shape[-1]
    if dim > _REFLECT_UP_TO:
        normal = noise.normal((*shape, dim), pole, generator)
        across = torch.addcmul(normal, dot(normal, pole), pole, value=-1)
        return across, norm(across)
    coordinates = uniform_coordinates(shape, dim - 1, pole, generator)
    flat = from_coordinates([constant(0, pole).expand(shape), *coordinates])
    # Of the two reflections that take the first axis to the pole's, this one has a long normal.
    first = pole[..., :1]
    shifted = first + constant(1, pole).copysign(first)
    normal = torch.cat([shifted, pole[..., 1:]], -1)
    return torch.addcmul(flat, dot(flat, normal), normal / shifted.abs(), value=-1), None


def _pull_loc(grad: Tensor, *saved: Tensor) -> Tensor:
    """A draw follows the least rotation that moves the pole, which is bounded at every pole."""
    _, _, length, pole, cosine, _, _, draws, *_ = saved
    return torch.addcmul(grad * cosine, dot(grad, pole), draws, value=-1) / length


def _pull_parameter(slope: AngleSlope, grad: Tensor, *saved: Tensor) -> Tensor:
    _, parameter, _, pole, cosine, sine, tangent, _, *angle = saved
    turn = row_sums(grad * torch.addcmul(tangent * cosine, sine, pole, value=-1))
    return turn * slope(Angle(*angle), parameter, pole.shape[-1])
