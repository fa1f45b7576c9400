"""Unit vectors."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints as stock

from .. import linalg
from .base import Bijection, Constraint, all_near_one, register_map


class Sphere(Constraint):
    """Unit vectors."""

    event_dim = 1
    bounded = True

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        error = (torch.linalg.vector_norm(value, dim=-1) - 1).abs()
        return {"a unit vector (norm 1)": error <= tolerance}

    def surely_holds(self, value: Tensor) -> bool:
        return all_near_one(linalg.row_sums(value * value))


sphere = Sphere()


class SphereTransform(Bijection):
    """The direction of `x + c`, where `c` is the unit vector with equal coordinates.

    The radius is an auxiliary variable. The "log Jacobian" gives it a proper log-normal law,
    independent of the direction, so a sampler in `x` leaves the direction's law exact.
    """

    domain = stock.real_vector
    codomain = sphere

    def _call(self, x: Tensor) -> Tensor:
        point = x + x.shape[-1] ** -0.5
        return point / torch.linalg.vector_norm(point, dim=-1, keepdim=True)

    def _inverse(self, y: Tensor) -> Tensor:
        return y - y.shape[-1] ** -0.5

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        dim = x.shape[-1]
        log_radius = torch.linalg.vector_norm(x + dim**-0.5, dim=-1).log()
        precision = 2 * dim + 10  # about the shell of a Gaussian, yet clear of zero at small dim
        constant = math.log(precision / (2 * math.pi)) / 2
        return constant - log_radius * (precision / 2 * log_radius + dim)


register_map(Sphere, lambda _: SphereTransform())
