"""The power spherical distribution."""

import math

import torch
from torch import Generator, Size, Tensor

from ..core.backend.derivatives import attach_pullbacks
from ..core.backend.device import needs_grad
from ..core.backend.tables import constant
from ..core.distribution import comparable, register_divergence
from ..core.linalg.unit_vectors import squared_distances, weighted_steps
from ..core.noise.gamma import gamma
from ..special.stirling import digamma_difference, log_gamma_ratio
from ..special.tabulated import value_and_slope
from .around import Angle, Pole, draw_around
from .rotationally_symmetric import RotationallySymmetric
from .sphere import UniformSphere, log_sphere_area
from .vectors import unit


class PowerSpherical(RotationallySymmetric):
    """The law on unit vectors with density proportional to `(1 + mu'x)^k`.

    `(1 + mu'x) / 2` is `Beta(m + k, m)` for `m = (d - 1) / 2`. A tight law is close to the von
    Mises-Fisher of concentration `k / 2`. The density is against surface measure, and `rsample`
    has an unbiased gradient in both parameters.

    Args:
        loc: the mean direction `mu`, a unit vector of shape `(..., d)` with `d >= 2`.
        concentration: `k >= 0`; 0 is the uniform law.

    Example:
        >>> law = rv.PowerSpherical([0.0, 0.6, 0.8], 18.0)
        >>> law.mean
        tensor([0.0000, 0.5400, 0.7200])
        >>> law.log_prob(law.rsample((5,))).shape
        torch.Size([5])
    """

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        half = constant(self._half, self._like)
        toward = gamma(self._concentration + half, shape, generator)
        near, far = toward.detach(), gamma(half, shape, generator)
        total = near + far
        root = (near * far).sqrt_()
        angle = Angle((near - far).div_(total), (root + root).div_(total))
        what = "a power spherical draw"
        return draw_around(self._loc, angle, toward, _angle_slope, generator, what)

    def _log_prob(self, value: Tensor, squares: Tensor | None = None) -> Tensor:
        """The distances to `mu` and to `-mu` keep their digits at both poles."""
        pole, concentration = Pole.of(self._loc.detach()), self._concentration.detach()
        peak, slope = value_and_slope(_log_peak, _slope, self._half, self._half + 4, concentration)
        odds, far = _odds(value.detach(), pole.direction, concentration, squares)
        return attach_pullbacks(
            peak - torch.special.xlog1py(concentration, odds),
            (value, _pull_value),
            (self._loc, _pull_loc),
            (self._concentration, _pull_concentration),
            saved=(slope, odds, far, *pole),
        )

    @property
    def _half(self) -> float:
        return (self._dim - 1) / 2

    def _mean_cosine(self) -> Tensor:
        concentration = self._concentration.double()
        return concentration / (concentration + 2 * self._half)

    def _mean_versine(self) -> Tensor:
        return 2 * self._half / (self._concentration.double() + 2 * self._half)

    def _variances(self) -> tuple[Tensor, Tensor]:
        total = self._concentration + 2 * self._half
        across = 2 * (self._concentration + self._half) / total / (total + 1)
        return across * (2 * self._half) / total, across

    def _entropy(self) -> Tensor:
        concentration = self._concentration.double()
        mean_fall = concentration * _slope(self._half, concentration)
        return mean_fall - _log_peak(self._half, concentration)


def _log_peak(half: float, concentration: Tensor) -> Tensor:
    """The log density at the mode."""
    shape = concentration + half
    return log_gamma_ratio(shape, half) + half * (shape / (4 * math.pi)).log()


def _slope(half: float, concentration: Tensor) -> Tensor:
    """The derivative of `_log_peak`, which is the mean of `-log((1 + mu'x) / 2)`."""
    return digamma_difference(concentration + half, constant(half, concentration))


def _angle_slope(angle: Angle, toward: Tensor, dim: int) -> Tensor:
    """`tan(angle / 2)^2` is another gamma draw over `toward`."""
    return (angle.sine / toward).mul_(-0.5)


def _odds(
    value: Tensor, pole: Tensor, concentration: Tensor, squares: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`tan(angle / 2)^2`, and the squared distance to the opposite pole."""
    far = squared_distances(value, -pole)
    return squared_distances(value, pole, concentration, squares) / far, far


def _restored(
    value: Tensor, loc: Tensor, k: Tensor, slope: Tensor, odds: Tensor, far: Tensor, *_: Tensor
) -> tuple[Tensor, Tensor]:
    """The saved `_odds` have no graph, so a second derivative needs them again."""
    return _odds(value, unit(loc), k) if needs_grad(value, loc) else (odds, far)


def _weights(grad: Tensor, k: Tensor, far: Tensor) -> Tensor:
    """Those of `mu - x` in the gradient. The floor keeps it 0 for the uniform law at `-mu`."""
    return grad * (k + k) / far.clamp_min(torch.finfo(far.dtype).tiny)


def _pull_value(grad: Tensor, value: Tensor, loc: Tensor, k: Tensor, *saved: Tensor) -> Tensor:
    odds, far = _restored(value, loc, k, *saved)
    weights, pole = _weights(grad, k, far), Pole.restored(loc, saved[3:])
    radial = (weights * (odds / (odds + 1)).nan_to_num(1.0)).sum_to_size(value.shape[:-1])
    across = weighted_steps(weights, value, pole.direction)
    return torch.addcmul(across, radial.unsqueeze(-1), value, value=2)


def _pull_loc(grad: Tensor, value: Tensor, loc: Tensor, k: Tensor, *saved: Tensor) -> Tensor:
    weights = _weights(grad, k, _restored(value, loc, k, *saved)[1])
    pole = Pole.restored(loc, saved[3:])
    return pole.pull(weighted_steps(weights, pole.direction, value))


def _pull_concentration(
    grad: Tensor, value: Tensor, loc: Tensor, k: Tensor, *saved: Tensor
) -> Tensor:
    slope = _slope((loc.shape[-1] - 1) / 2, k.double()).to(k.dtype) if needs_grad(k) else saved[0]
    return grad * (slope - _restored(value, loc, k, *saved)[0].log1p())


@register_divergence(UniformSphere, PowerSpherical)
def _kl_uniform_power(p: UniformSphere, q: PowerSpherical) -> Tensor:
    p, q, shape = comparable(p, q)
    concentration = q._concentration.double()
    mean_fall = concentration * _slope(q._half, concentration.new_zeros(()))
    cross_entropy = mean_fall - _log_peak(q._half, concentration)
    return (cross_entropy - log_sphere_area(p.dim)).to(p._like.dtype).expand(shape)
