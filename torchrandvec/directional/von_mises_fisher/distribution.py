"""The von Mises-Fisher distribution."""

import torch
from torch import Generator, Size, Tensor

from ...core.backend.derivatives import attach_pullbacks, attach_slopes
from ...core.backend.device import needs_grad
from ...core.distribution import comparable, register_divergence
from ...core.linalg.unit_vectors import squared_distances, weighted_steps, weighted_sums
from ...core.parameters import TensorLike
from ...core.validation import require_that, validating
from ...special.bessel.first_kind import ratio_complement, ratio_over_x, ratio_slope
from ..around import Pole, draw_around
from ..observations import weighted_directions
from ..rotationally_symmetric import RotationallySymmetric, require_dimension
from ..sphere import UniformSphere, log_sphere_area
from ..vectors import unit
from .angle import angle_slope, draw_angle
from .normalizer import log_peak, tabulated_log_peak

_LEAST_SPREAD = 1e-22  # above the rounding of distances, and beyond a concentration of 1e20
_FIT_STEPS = 24  # each gains a factor of five at least


class VonMisesFisher(RotationallySymmetric):
    """The law on unit vectors with density proportional to `exp(k mu'x)`.

    Against surface measure the normaliser is `(2 pi)^(d/2) I_(d/2 - 1)(k) / k^(d/2 - 1)`.
    `rsample` has an unbiased gradient in both parameters, at `k = 0` too.

    Args:
        loc: the mean direction `mu`, a unit vector of shape `(..., d)` with `d >= 2`.
        concentration: `k >= 0`; 0 is the uniform law.

    Example:
        >>> law = rv.VonMisesFisher([0.0, 0.6, 0.8], 10.0)
        >>> law.mean
        tensor([0.0000, 0.5400, 0.7200])
        >>> law.log_prob(law.rsample((5,))).shape
        torch.Size([5])
    """

    @classmethod
    def fit(
        cls, x: TensorLike, weights: TensorLike | None = None, *, validate_args: bool | None = None
    ) -> "VonMisesFisher":
        """The maximum-likelihood law for unit vectors `x` of shape `(..., n, d)`.

        `weights`, of shape `(..., n)`, are non-negative. Where the vectors cancel exactly, the
        concentration is 0 and `loc` is the first axis. The result is differentiable in both.
        """
        validate = validating(validate_args)
        rows, shares, dtype = weighted_directions(x, weights, validate)
        require_dimension("x", rows)
        mean = weighted_sums(shares, rows, (*shares.shape[:-1], 1)).squeeze(-2)
        length = torch.linalg.vector_norm(mean, dim=-1)
        first_axis = torch.arange(mean.shape[-1], device=mean.device) == 0
        loc = unit(torch.where(length[..., None] > 1e-150, mean, first_axis.to(mean.dtype)))
        # This is 1 - length, which would cancel for a tight cluster.
        spread = (shares * squared_distances(rows, loc[..., None, :])).sum(-1) / 2
        if validate:
            expected = "above rounding (equal directions have no finite concentration)"
            require_that("the spread of x", spread, spread > _LEAST_SPREAD, expected)
        concentration = _solve_concentration(rows.shape[-1], length, spread)
        return cls(loc.to(dtype), concentration.to(dtype), validate_args=validate_args)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        angle = draw_angle(self._concentration.detach(), self._dim, shape, generator)
        what = "a von Mises-Fisher draw"
        return draw_around(self._loc, angle, self._concentration, angle_slope, generator, what)

    def _log_prob(self, value: Tensor, squares: Tensor | None = None) -> Tensor:
        """The value at the mode less `k |x - mu|^2 / 2`, in which nothing cancels."""
        pole, concentration = Pole.of(self._loc.detach()), self._concentration.detach()
        peak, mean_versine = tabulated_log_peak(self._dim, concentration)
        squared = squared_distances(value.detach(), pole.direction, concentration, squares)
        return attach_pullbacks(
            torch.addcmul(peak, concentration, squared, value=-0.5),
            (value, _pull_value),
            (self._loc, _pull_loc),
            (self._concentration, _pull_concentration),
            saved=(mean_versine, squared, *pole),
        )

    def _mean_cosine(self) -> Tensor:
        order, fixed = self._dim / 2 - 1, self._concentration.detach().double()
        slope = (self._concentration.double(), lambda _, k: ratio_slope(order, k))
        return attach_slopes(fixed * ratio_over_x(order, fixed), slope)

    def _mean_versine(self) -> Tensor:
        return ratio_complement(self._dim / 2 - 1, self._concentration.double())

    def _variances(self) -> tuple[Tensor, Tensor]:
        order = self._dim / 2 - 1
        return ratio_slope(order, self._concentration), ratio_over_x(order, self._concentration)

    def _entropy(self) -> Tensor:
        return self._cross_entropy(self._mean_versine())

    def _cross_entropy(self, mean_versine: Tensor | float) -> Tensor:
        """The mean of `-log_prob`, in float64, under a law with this mean of `1 - mu'x`."""
        concentration = self._concentration.double()
        return concentration * mean_versine - log_peak(self._dim, concentration)


def _pull_value(grad: Tensor, value: Tensor, loc: Tensor, k: Tensor, *saved: Tensor) -> Tensor:
    return weighted_steps(grad * k, value, Pole.restored(loc, saved[2:]).direction, k)


def _pull_loc(grad: Tensor, value: Tensor, loc: Tensor, k: Tensor, *saved: Tensor) -> Tensor:
    pole = Pole.restored(loc, saved[2:])
    return pole.pull(weighted_steps(grad * k, pole.direction, value, k))


def _pull_concentration(
    grad: Tensor, value: Tensor, loc: Tensor, k: Tensor, *saved: Tensor
) -> Tensor:
    mean_versine, squared = saved[:2]
    if needs_grad(value, loc, k):  # the saved ones have no graph, which a second derivative needs
        mean_versine = ratio_complement(loc.shape[-1] / 2 - 1, k)
        squared = squared_distances(value, unit(loc))
    return grad * mean_versine.sub(squared, alpha=0.5)


def _solve_concentration(dim: int, length: Tensor, spread: Tensor) -> Tensor:
    """The concentration whose mean cosine is `length`, given `spread = 1 - length` as well.

    `a (d - a^2) / (1 - a^2)` inverts the mean cosine `a` to within 7%. Each step divides that
    guess by its error at the current concentration.
    """
    order = dim / 2 - 1

    def guess_over_cosine(cosine: Tensor, complement: Tensor) -> Tensor:
        return (dim - cosine.square()) / (complement * (1 + cosine))

    guess = (length * guess_over_cosine(length, spread)).detach()
    concentration = guess
    for _ in range(_FIT_STEPS):
        quotient = ratio_over_x(order, concentration)
        complement = ratio_complement(order, concentration)
        concentration = guess / (quotient * guess_over_cosine(1 - complement, complement))
    return attach_slopes(concentration, (spread, lambda k, _: -1 / ratio_slope(order, k)))


@register_divergence(RotationallySymmetric, VonMisesFisher)
def _kl_symmetric_vmf(p: RotationallySymmetric, q: VonMisesFisher) -> Tensor:
    p, q, shape = comparable(p, q)
    apart = squared_distances(unit(p._loc.double()), unit(q._loc.double()))
    mean_versine = torch.addcmul(p._mean_versine(), p._mean_cosine(), apart, value=0.5)
    return (q._cross_entropy(mean_versine) - p._entropy()).to(p._like.dtype).expand(shape)


@register_divergence(UniformSphere, VonMisesFisher)
def _kl_uniform_vmf(p: UniformSphere, q: VonMisesFisher) -> Tensor:
    p, q, shape = comparable(p, q)
    return (q._cross_entropy(1.0) - log_sphere_area(p.dim)).to(p._like.dtype).expand(shape)
