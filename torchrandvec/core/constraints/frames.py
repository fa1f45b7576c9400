"""Matrices with orthonormal columns, and rotations."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints as stock

from .. import linalg
from ..backend.precision import full_precision
from ..linalg.polar import polar_frame
from .base import Bijection, Constraint, every_entry, register_map

# The share of the auxiliary law of a square matrix that does not vanish where it is singular.
_CROSSING_SHARE = 0.1


class Stiefel(Constraint):
    """Matrices with orthonormal columns."""

    event_dim = 2

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        products = linalg.exact_matmul(value.mT, value)
        near = (products - linalg.identity_like(products)).abs() <= tolerance
        return {
            "a matrix with orthonormal columns, each of length 1": linalg.diagonal(near).all(-1),
            "a matrix with orthonormal columns, at right angles to each other": every_entry(near),
        }


class SpecialOrthogonal(Stiefel):
    """Rotations: orthogonal matrices of determinant 1."""

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        proper = {"a rotation (determinant 1), not a reflection": torch.linalg.det(value) > 0}
        return super().conditions(value, tolerance) | proper


stiefel = Stiefel()
special_orthogonal = SpecialOrthogonal()


def log_stiefel_volume(n: int, k: int) -> float:
    """The logarithm of `2^k pi^(nk/2) / Gamma_k(n/2)`, the measure of all `n x k` frames."""
    return k * math.log(2) + n * k / 2 * math.log(math.pi) - _log_multigamma(n / 2, k)


def _log_multigamma(a: float, k: int) -> float:
    return k * (k - 1) / 4 * math.log(math.pi) + sum([math.lgamma(a - j / 2) for j in range(k)])


def _first_axes(matrix: Tensor) -> Tensor:
    n, k = matrix.shape[-2:]
    if k > n:
        raise ValueError(f"a frame must have no more columns than rows, but got shape {(n, k)}")
    return torch.eye(n, k, dtype=matrix.dtype, device=matrix.device)


def _log_wishart_root(point: Tensor, extra: int, precision: float) -> Tensor:
    """The density of a uniform frame times the root of `Wishart(n + extra, I / precision)`."""
    n, k = point.shape[-2:]
    normal = n * k * math.log(precision / (2 * math.pi)) - precision * point.square().sum((-2, -1))
    if extra == 0:
        return normal / 2
    if n == k:
        log_det = 2 * torch.linalg.slogdet(point).logabsdet
    else:
        log_det = torch.linalg.slogdet(linalg.exact_matmul(point.mT, point)).logabsdet
    moment = _log_multigamma((n + extra) / 2, k) - _log_multigamma(n / 2, k)
    return (normal + extra * (log_det + k * math.log(precision / 2))) / 2 - moment


def _log_full_rank(point: Tensor) -> Tensor:
    """An auxiliary law whose root has mean square `I` and stays well clear of singular."""
    n, k = point.shape[-2:]
    return _log_wishart_root(point, k + 4, n + k + 4)


class StiefelTransform(Bijection):
    """The polar factor of `x + I`.

    The other factor is an auxiliary variable. The "log Jacobian" gives its square a proper Wishart
    law, independent of the frame, so a sampler in `x` leaves the frame's law exact.

    A square frame changes its determinant only through a singular matrix. A sampler that never
    gets there misses half of the group, and one that always does keeps meeting a jump in the
    density, so a small share of the auxiliary law reaches the singular matrices.
    """

    domain = stock.independent(stock.real, 2)
    codomain: stock.Constraint = stiefel

    def _call(self, x: Tensor) -> Tensor:
        return polar_frame(x + _first_axes(x))

    def _inverse(self, y: Tensor) -> Tensor:
        return y - _first_axes(y)

    @full_precision
    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        n, k = x.shape[-2:]
        point = x + _first_axes(x)
        if k < n:
            return _log_full_rank(point) + log_stiefel_volume(n, k)
        crossing = _log_wishart_root(point, 0, n + 2) + math.log(_CROSSING_SHARE)
        staying = _log_wishart_root(point, 2, n + 2) + math.log(1 - _CROSSING_SHARE)
        return torch.logaddexp(crossing, staying) + log_stiefel_volume(n, k)


class SpecialOrthogonalTransform(StiefelTransform):
    """The polar factor of `x + I`, with its last column negated if it is a reflection.

    Each sign of the determinant then covers every rotation, and a sampler need not change sides.
    """

    codomain = special_orthogonal

    def _call(self, x: Tensor) -> Tensor:
        frame = super()._call(x)
        sign = torch.linalg.det(frame.detach()).sign()[..., None, None]
        return torch.cat([frame[..., :-1], frame[..., -1:] * sign], -1)

    @full_precision
    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        n = x.shape[-1]
        return _log_full_rank(x + _first_axes(x)) + (log_stiefel_volume(n, n) - math.log(2))


register_map(Stiefel, lambda _: StiefelTransform())
register_map(SpecialOrthogonal, lambda _: SpecialOrthogonalTransform())
