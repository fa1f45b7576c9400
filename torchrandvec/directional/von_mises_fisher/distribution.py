"""The von Mises-Fisher distribution."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock
from torch.distributions import register_kl

from ...core import constraints
from ...core.backend.derivatives import attach_slopes
from ...core.distribution import Distribution, Parameter, comparable
from ...core.parameters import TensorLike, as_tensors
from ...core.validation import require_that, validating
from ...special.bessel.first_kind import ratio_complement, ratio_over_x, ratio_slope
from ..observations import weighted_directions
from ..sphere import UniformSphere, log_sphere_area
from ..vectors import unit, versine
from .density import log_density, log_peak
from .sampler import draw_von_mises_fisher

_FIT_STEPS = 24  # each gains a factor of five at least


class VonMisesFisher(Distribution):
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

    arg_constraints = {"loc": constraints.sphere, "concentration": stock.nonnegative}
    support = constraints.sphere
    has_rsample = True
    loc = Parameter(1)
    concentration = Parameter()

    def __init__(
        self, loc: TensorLike, concentration: TensorLike, validate_args: bool | None = None
    ) -> None:
        self._loc, self._concentration = as_tensors(loc=loc, concentration=concentration)
        _require_dimension("loc", self._loc)
        self._dim = self._loc.shape[-1]
        self._order = self._dim / 2 - 1
        arguments = {"loc": self._loc, "concentration": self._concentration}
        super().__init__(arguments, (self._dim,), validate_args)

    @property
    def mean(self) -> Tensor:
        """The mean vector, which lies inside the sphere."""
        length = _mean_cosine(self._order, self._concentration.double()).to(self._loc.dtype)
        return self._expanded(length[..., None] * unit(self._loc), 1)

    @property
    def mode(self) -> Tensor:
        return self._expanded(unit(self._loc), 1)

    @property
    def variance(self) -> Tensor:
        along = ratio_slope(self._order, self._concentration)[..., None]
        across = ratio_over_x(self._order, self._concentration)[..., None]
        share = unit(self._loc).square()
        return self._expanded(along * share + across * (1 - share), 1)

    def entropy(self) -> Tensor:
        return self._expanded(self._entropy().to(self._loc.dtype))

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
        _require_dimension("x", rows)
        mean = (shares * rows).sum(-2)
        length = torch.linalg.vector_norm(mean, dim=-1)
        first_axis = torch.arange(mean.shape[-1], device=mean.device) == 0
        loc = unit(torch.where(length[..., None] > 1e-150, mean, first_axis.to(mean.dtype)))
        # This is 1 - length, which would cancel for a tight cluster.
        spread = (shares[..., 0] * versine(rows, loc[..., None, :])).sum(-1)
        if validate:
            expected = "above rounding (equal directions have no finite concentration)"
            require_that("the spread of x", spread, spread > 1e-28, expected)
        concentration = _solve_concentration(rows.shape[-1], length, spread)
        return cls(loc.to(dtype), concentration.to(dtype), validate_args=validate_args)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return draw_von_mises_fisher(self._loc, self._concentration, shape, generator)

    def _log_prob(self, value: Tensor) -> Tensor:
        return log_density(value, self._loc, self._concentration)

    def _entropy(self) -> Tensor:
        """In float64, since a divergence is a small difference of entropies."""
        concentration = self._concentration.double()
        mean_fall = concentration * ratio_complement(self._order, concentration)
        return mean_fall - log_peak(self._dim, concentration)

    def _cross_entropy(self, mean_versine: Tensor | float) -> Tensor:
        """The mean of `-log_prob`, in float64, under a law with this mean of `1 - mu'x`."""
        concentration = self._concentration.double()
        return concentration * mean_versine - log_peak(self._dim, concentration)


def _require_dimension(name: str, vectors: Tensor) -> None:
    if vectors.dim() == 0 or vectors.shape[-1] < 2:
        raise ValueError(
            f"{name} must have shape (..., d) with d >= 2, but got {tuple(vectors.shape)}"
        )


def _mean_cosine(order: float, concentration: Tensor) -> Tensor:
    fixed = concentration.detach()
    value = fixed * ratio_over_x(order, fixed)
    return attach_slopes(value, (concentration, lambda _, k: ratio_slope(order, k)))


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


@register_kl(VonMisesFisher, VonMisesFisher)
def _kl_vmf_vmf(p: VonMisesFisher, q: VonMisesFisher) -> Tensor:
    p, q, shape = comparable(p, q)
    concentration = p._concentration.double()
    apart = versine(unit(p._loc.double()), unit(q._loc.double()))
    mean_versine = torch.addcmul(
        ratio_complement(p._order, concentration), _mean_cosine(p._order, concentration), apart
    )
    return (q._cross_entropy(mean_versine) - p._entropy()).to(p._like.dtype).expand(shape)


@register_kl(VonMisesFisher, UniformSphere)
def _kl_vmf_uniform(p: VonMisesFisher, q: UniformSphere) -> Tensor:
    p, q, shape = comparable(p, q)
    return (log_sphere_area(q.dim) - p._entropy()).to(p._like.dtype).expand(shape)


@register_kl(UniformSphere, VonMisesFisher)
def _kl_uniform_vmf(p: UniformSphere, q: VonMisesFisher) -> Tensor:
    p, q, shape = comparable(p, q)
    return (q._cross_entropy(1.0) - log_sphere_area(p.dim)).to(p._like.dtype).expand(shape)
