"""The normal-inverse-Wishart distribution and its conjugate update."""

import math

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock
from torch.distributions import register_kl

from ..core import constraints, linalg, noise
from ..core.calls import public_call
from ..core.distribution import Distribution, Parameter, comparable
from ..core.linalg import triangular
from ..core.parameters import TensorLike, as_tensors, broadcast_shapes, exactly_one
from ..core.validation import require_shape, require_that, validating
from ..matrix.bartlett import bartlett_kl, require_degrees
from ..matrix.inverse_wishart import InverseWishart, ratio_or_divergent
from ..special.multigamma import multigamma_remainder
from ..vector import MultivariateStudentT
from .moments import Moments
from .stats import GaussianStats

_LOG_2PI = math.log(2 * math.pi)


class NormalInverseWishart(Distribution):
    """The conjugate prior of a Gaussian's mean and covariance.

    `covariance ~ InverseWishart(df, S)` and `mean ~ N(loc, covariance / k)`. A draw is packed into
    one `(d + 1, d)` tensor, the mean above the covariance; `unpack` separates them.

    Args:
        loc: the mean's centre, of shape `(..., d)`.
        mean_concentration: `k`, the number of rows that the prior on the mean is worth.
        df: the degrees of freedom, above `d - 1`.
        scale_matrix: `S`, of shape `(..., d, d)`.
        scale_tril: the lower factor of `S`, in its place.

    Example:
        >>> prior = rv.NormalInverseWishart([0, 0], 1, 4, torch.eye(2))
        >>> posterior = prior.posterior([[1, 2], [3, 6], [0, 4]])
        >>> posterior.loc
        tensor([1., 3.])
        >>> mean, covariance = posterior.unpack(posterior.rsample())
    """

    arg_constraints = {
        "loc": stock.real_vector,
        "mean_concentration": stock.positive,
        "df": stock.positive,
        "scale_matrix": constraints.positive_definite,
        "scale_tril": constraints.lower_cholesky,
    }
    support = constraints.mean_and_covariance
    has_rsample = True

    loc = Parameter(1)
    mean_concentration = Parameter()
    df = Parameter()

    def __init__(
        self,
        loc: TensorLike,
        mean_concentration: TensorLike,
        df: TensorLike,
        scale_matrix: TensorLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        name, scale = exactly_one(scale_matrix=scale_matrix, scale_tril=scale_tril)
        given = {"loc": loc, "mean_concentration": mean_concentration, "df": df, name: scale}
        arguments = dict(zip(given, as_tensors(**given)))
        self._loc, self._mean_concentration, self._df, scale = arguments.values()
        require_shape("loc", self._loc, "d")
        self._dim = self._loc.shape[-1]
        require_shape(name, scale, self._dim, self._dim)
        if validating(validate_args):
            require_degrees(self._df, self._dim)
        self._covariance = InverseWishart(self._df, **{name: scale}, validate_args=False)
        factors = {name: self._covariance._scale_tril}
        super().__init__(arguments, (self._dim + 1, self._dim), validate_args, factors=factors)

    @staticmethod
    def pack(mean: TensorLike, covariance: TensorLike) -> Tensor:
        """Join a `(..., d)` mean and a `(..., d, d)` covariance into a `(..., d + 1, d)` value."""
        mean, covariance = as_tensors(mean=mean, covariance=covariance)
        require_shape("mean", mean, "d")
        dim = mean.shape[-1]
        require_shape("covariance", covariance, dim, dim)
        shape = broadcast_shapes({"mean": mean.shape[:-1], "covariance": covariance.shape[:-2]})
        rows = [mean[..., None, :].expand(*shape, 1, dim), covariance.expand(*shape, dim, dim)]
        return torch.cat(rows, -2)

    @staticmethod
    def unpack(value: TensorLike) -> tuple[Tensor, Tensor]:
        """The mean and the covariance in a packed value, as views."""
        (value,) = as_tensors(value=value)
        if value.dim() < 2 or value.shape[-2] != value.shape[-1] + 1:
            raise ValueError(f"value must have shape (..., d + 1, d), but got {tuple(value.shape)}")
        return value[..., 0, :], value[..., 1:, :]

    @property
    def scale_matrix(self) -> Tensor:
        return self._expanded(self._covariance._scale_matrix, 2)

    @property
    def scale_tril(self) -> Tensor:
        return self._expanded(self._covariance._scale_tril, 2)

    @property
    def mean(self) -> Tensor:
        """Packed like a draw. Row 0 is NaN unless `df > d`."""
        loc = torch.where(self._df[..., None] > self._dim, self._loc, torch.nan)
        return self._expanded(self.pack(loc, self._covariance.mean), 2)

    @property
    def mode(self) -> Tensor:
        """The joint mode, packed like a draw."""
        covariance = self._covariance._scale_matrix / (self._df + self._dim + 2)[..., None, None]
        return self._expanded(self.pack(self._loc, covariance), 2)

    @property
    def variance(self) -> Tensor:
        excess = (self._df - self._dim - 1)[..., None]
        diagonal = linalg.diagonal(self._covariance._scale_matrix)
        of_mean = ratio_or_divergent(diagonal, self._mean_concentration[..., None] * excess)
        of_mean = torch.where(excess > -1, of_mean, torch.nan)
        return self._expanded(self.pack(of_mean, self._covariance.variance), 2)

    def entropy(self) -> Tensor:
        half_log_det = self._covariance._mean_log_diagonal().sum(-1)
        of_mean = half_log_det + self._dim / 2 * (1 + _LOG_2PI - self._mean_concentration.log())
        return self._expanded((self._covariance._entropy() + of_mean).to(self._loc.dtype))

    def covariance_marginal(self) -> InverseWishart:
        """The law of the covariance alone."""
        factor = self._covariance._scale_tril
        law = InverseWishart(self._df, scale_tril=factor, validate_args=self._validate_args)
        return self._expand_to_own_batch(law)

    def mean_marginal(self) -> MultivariateStudentT:
        """The law of the mean alone."""
        return self._student_t(1 / self._mean_concentration)

    def predictive(self) -> MultivariateStudentT:
        """The law of a new row, with the mean and the covariance integrated out."""
        return self._student_t(1 + 1 / self._mean_concentration)

    def posterior(
        self, data: TensorLike | GaussianStats, weights: TensorLike | None = None
    ) -> "NormalInverseWishart":
        """The law after seeing rows `data`, `(..., n, d)`, or their `GaussianStats`.

        `weights`, of shape `(..., n)`, count each row that many times.
        """
        stats = self._stats(data, weights)
        return self._updated(stats._moments, stats._moments.count, stats._dtype)[0]

    def log_marginal_likelihood(
        self, data: TensorLike | GaussianStats, weights: TensorLike | None = None
    ) -> Tensor:
        """The log density of the rows, with the mean and the covariance integrated out."""
        return self._observe(data, weights)[1]

    def conjugate_update(
        self, other: "NormalInverseWishart"
    ) -> tuple["NormalInverseWishart", Tensor]:
        """The normalised product of two densities, and the log of its normaliser.

        `self.log_prob(x) + other.log_prob(x) == updated.log_prob(x) + log_normalizer`.
        """
        if not isinstance(other, NormalInverseWishart):
            raise ValueError(
                f"other must be a NormalInverseWishart, but got {type(other).__name__}; "
                "for data, use posterior"
            )
        law, other, _ = comparable(self, other)
        extra_df = other._df.double() + self._dim + 2
        updated, log_mass = law._updated(other._as_moments(), extra_df, law._loc.dtype)
        updated = other._expand_to_own_batch(updated)
        log_normalizer = log_mass - law._log_mass() - other._log_mass()
        return updated, updated._expanded(log_normalizer.to(law._loc.dtype))

    def _observe(
        self, data: TensorLike | GaussianStats, weights: TensorLike | None
    ) -> tuple["NormalInverseWishart", Tensor]:
        """The posterior and the log evidence."""
        stats = self._stats(data, weights)
        count = stats._moments.count
        posterior, log_mass = self._updated(stats._moments, count, stats._dtype)
        evidence = log_mass - self._log_mass() - self._dim / 2 * _LOG_2PI * count
        return posterior, posterior._expanded(evidence.to(posterior._loc.dtype))

    def _stats(self, data: TensorLike | GaussianStats, weights: TensorLike | None) -> GaussianStats:
        if isinstance(data, GaussianStats):
            if weights is not None:
                raise ValueError("weights must be None when data is a GaussianStats")
            return data
        data = self._align_with("data", data)[1]
        if data.shape == (0,):  # an empty list has no second axis
            data = data.reshape(0, self._dim)
        return GaussianStats.from_data(data, weights, validate_args=self._validate_args)

    def _as_moments(self) -> Moments:
        """This law as imaginary rows, so that an update is a merge."""
        factor = self._covariance._scale_tril.double()
        count, loc = self._mean_concentration.double(), self._loc.double()
        return Moments.centred(count, loc, factor @ factor.mT)

    def _updated(
        self, moments: Moments, extra_df: Tensor, dtype: torch.dtype
    ) -> tuple["NormalInverseWishart", Tensor]:
        """This law merged with `moments`, and its `_log_mass` from before any rounding."""
        merged, df = self._as_moments().merged(moments), self._df.double() + extra_df
        # Far from `loc` the scale is too ill conditioned for any dtype, but its factor is not.
        factor = linalg.cholesky(merged.within)
        factor = linalg.add_outer_to_factor(factor, merged.gap, merged.weight)
        if self._validate_args:
            met = factor.isfinite().flatten(-2).all(-1)
            require_that("the posterior scale", merged.within, met, "positive definite")
        dtype = torch.promote_types(dtype, self._loc.dtype)
        loc, count, new_df, tril = (t.to(dtype) for t in (merged.mean, merged.count, df, factor))
        law = NormalInverseWishart(loc, count, new_df, scale_tril=tril, validate_args=False)
        law._validate_args = self._validate_args
        return self._expand_to_own_batch(law), _log_mass(merged.count, df, factor)

    def _log_mass(self) -> Tensor:
        factor = self._covariance._scale_tril
        return _log_mass(self._mean_concentration.double(), self._df.double(), factor.double())

    def _student_t(self, spread: Tensor) -> MultivariateStudentT:
        df = self._df - (self._dim - 1)
        factor = self._covariance._scale_tril * (spread / df).sqrt()[..., None, None]
        return self._expand_to_own_batch(
            MultivariateStudentT(df, self._loc, factor, validate_args=self._validate_args)
        )

    @property
    def _numbers_per_draw(self) -> int:
        return self._parameter_shape.numel() * triangular.work_per_matrix(self._dim)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        factor = self._covariance._draw_factor(shape, generator)
        z = noise.normal((self._dim, *shape), factor, generator).movedim(0, -1)
        offset = (factor * z[..., None, :]).sum(-1)
        mean = torch.addcmul(self._loc, offset, self._mean_concentration.rsqrt()[..., None])
        return self.pack(mean, triangular.gram(factor))

    def _in_support_if_finite(self, value: Tensor) -> bool:
        return constraints.symmetric.surely_holds(value[..., 1:, :])

    def _log_prob(self, value: Tensor) -> Tensor:
        factor = triangular.cholesky(value[..., 1:, :])
        k = self._mean_concentration
        distance = triangular.mahalanobis(factor, value[..., 0, :] - self._loc)
        of_mean = torch.addcmul((k.log() - _LOG_2PI) * (self._dim / 2), k, distance, value=-0.5)
        return self._covariance._invariant_log_prob(factor, self._dim + 2) + of_mean


def _log_mass(k: Tensor, df: Tensor, factor: Tensor) -> Tensor:
    """The log of `(2 pi / k)^(d/2) 2^(df d/2) Gamma_d(df/2) det(S)^(-df/2)`, the normaliser."""
    dim = factor.shape[-1]
    of_covariance = df * (dim / 2 * (df.log() - 1) - linalg.half_log_det(factor))
    return dim / 2 * (_LOG_2PI - k.log()) + of_covariance + multigamma_remainder(df / 2, dim)


@register_kl(NormalInverseWishart, NormalInverseWishart)
@public_call
def _kl(p: NormalInverseWishart, q: NormalInverseWishart) -> Tensor:
    p, q, shape = comparable(p, q)
    ratio = q._mean_concentration / p._mean_concentration
    distance = p._df * linalg.mahalanobis(p._covariance._scale_tril, p._loc - q._loc)
    of_mean = p._dim * (ratio - 1 - ratio.log()) + q._mean_concentration * distance
    return (bartlett_kl(p._covariance, q._covariance) + of_mean / 2).expand(shape)
