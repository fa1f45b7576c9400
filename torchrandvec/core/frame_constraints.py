"""Supports of rotations and of radial laws, each known to both `biject_to` and `transform_to`.

Pyro's parameter store pickles them by module and class name: neither may change.
"""

import math

import torch
from torch import Tensor

from . import compat, linalg
from .constraints import ROUNDING, Constraint, Stiefel
from .device import on_host
from .precision import full_precision


class SpecialOrthogonal(Stiefel):
    """Rotations: orthogonal matrices of determinant 1."""

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        rotation = torch.linalg.det(value) > 0
        return {**super().conditions(value, tolerance), "a rotation (determinant 1)": rotation}


class Shell(Constraint):
    """Vectors `x` whose radius `|inverse(scale_tril) (x - loc)|` lies between two bounds.

    Args:
        lower_bound: the least radius; 0 gives a solid ball or ellipsoid.
        upper_bound: the greatest, which may be infinite.
        loc: the centre, by default the origin.
        scale_tril: the lower triangular map from the unit ball, by default the identity.
    """

    event_dim = 1

    def __init__(
        self,
        lower_bound: Tensor | float,
        upper_bound: Tensor | float,
        loc: Tensor | None = None,
        scale_tril: Tensor | None = None,
    ) -> None:
        self.lower_bound, self.upper_bound = lower_bound, upper_bound
        self.loc, self.scale_tril = loc, scale_tril

    @property
    def is_solid(self) -> bool:
        """Whether every member of the batch holds its centre."""
        return everywhere(self.lower_bound == 0)

    @property
    def is_bounded(self) -> bool:
        """Whether every member of the batch has a greatest radius."""
        return everywhere(self.upper_bound < math.inf)

    def whiten(self, value: Tensor) -> Tensor:
        """`inverse(scale_tril) (value - loc)`."""
        value = value if self.loc is None else value - self.loc
        if self.scale_tril is None:
            return value
        return linalg.solve_lower(self.scale_tril.to(value.dtype), value)

    def place(self, white: Tensor) -> Tensor:
        """`loc + scale_tril white`."""
        if self.scale_tril is not None:
            white = linalg.matvec(self.scale_tril.to(white.dtype), white)
        return white if self.loc is None else white + self.loc

    def admits(self, radius: Tensor, tolerance: float = ROUNDING) -> Tensor:
        """Whether radii are within the bounds, allowing for what `place` rounds away."""
        absolute: Tensor | float = 0.0
        relative: Tensor | float = tolerance
        if self.scale_tril is not None:
            tril = self.scale_tril.detach()
            spread = 2 * torch.finfo(tril.dtype).eps * linalg.invert_lower(tril).abs()
            relative = tolerance + length(linalg.matvec(spread, length(tril)))
            if self.loc is not None:
                absolute = length(linalg.matvec(spread, self.loc.detach().abs()))
        inside = radius <= self.upper_bound * (1 + relative) + absolute
        return inside & (radius >= self.lower_bound * (1 - relative) - absolute)

    @full_precision
    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {
            f"a point whose {self._phrase()}": self.admits(length(self.whiten(value)), tolerance)
        }

    def _phrase(self) -> str:
        measure = "norm" if self.loc is None and self.scale_tril is None else "Mahalanobis radius"
        if isinstance(self.lower_bound, Tensor) or isinstance(self.upper_bound, Tensor):
            return f"{measure} is in the radius law's support"
        return f"{measure} is between {self.lower_bound:g} and {self.upper_bound:g}"

    def __repr__(self) -> str:
        return f"Shell(lower_bound={self.lower_bound}, upper_bound={self.upper_bound})"


def everywhere(condition: Tensor | bool) -> bool:
    """Whether a comparison of bounds, which may be numbers or tensors, always holds."""
    return compat.all_true(condition) if isinstance(condition, Tensor) else condition


def length(vectors: Tensor) -> Tensor:
    """The norm over the last axis, also where the squares would overflow or underflow."""
    tiny = torch.finfo(vectors.dtype).tiny
    if on_host(vectors) and vectors.numel():
        norm = torch.linalg.vector_norm(vectors, dim=-1)
        least, greatest = norm.detach().aminmax()
        if least.item() > tiny**0.4 and greatest.item() < math.inf:
            return norm
    size = vectors.detach().abs().amax(-1).clamp_min(tiny)
    return torch.linalg.vector_norm(vectors / size[..., None], dim=-1) * size


special_orthogonal = SpecialOrthogonal()
unit_ball = Shell(0.0, 1.0)
