"""The normal-inverse-Wishart distribution and its conjugate update."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints as stock

from ..core import constraints, linalg
from ..core.calls import public_call
from ..core.distribution import Parameter, register_divergence
from ..core.linalg import triangular
from ..core.parameters import TensorLike, as_tensors, broadcast_shapes, exactly_one
from ..core.validation import require_finite, require_shape
from ..special.multigamma import log_gamma_rise
from ..vector import MultivariateStudentT
from .base import LOG_2PI, ConjugatePrior, State, conjugate_kl, stacked
from .moments import Moments
from .stats import GaussianStats, require_rows


class NormalInverseWishart(ConjugatePrior):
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

    loc = Parameter(1)
    mean_concentration = Parameter()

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
        self._loc, self._precision, df, scale = arguments.values()
        self._mean_concentration = self._precision
        require_shape("loc", self._loc, "d")
        self._set_covariance(df, name, scale, validate_args)
        factors = {name: self._covariance._scale_tril}
        super().__init__(arguments, (self._dim + 1, self._dim), validate_args, factors=factors)

    @staticmethod
    def pack(mean: TensorLike, covariance: TensorLike) -> Tensor:
        """Join a `(..., d)` mean and a `(..., d, d)` covariance into a `(..., d + 1, d)` value."""
        mean, covariance = as_tensors(mean=mean, covariance=covariance)
        require_shape("mean", mean, "d")
        dim = mean.shape[-1]
        require_shape("covariance", covariance, dim, dim)
        broadcast_shapes({"mean": mean.shape[:-1], "covariance": covariance.shape[:-2]})
        return stacked(mean[..., None, :], covariance)

    @staticmethod
    def unpack(value: TensorLike) -> tuple[Tensor, Tensor]:
        """The mean and the covariance in a packed value, as views."""
        (value,) = as_tensors(value=value)
        if value.dim() < 2 or value.shape[-2] != value.shape[-1] + 1:
            raise ValueError(f"value must have shape (..., d + 1, d), but got {tuple(value.shape)}")
        return value[..., 0, :], value[..., 1:, :]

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
        law, stats = self._summarized(data, weights)
        return law._derived(law._given_stats(stats))

    def log_marginal_likelihood(
        self, data: TensorLike | GaussianStats, weights: TensorLike | None = None
    ) -> Tensor:
        """The log density of the rows, with the mean and the covariance integrated out."""
        return self._observe(data, weights)[1]

    def predictive_log_prob(self, value: TensorLike, stats: GaussianStats) -> Tensor:
        """`posterior(stats).predictive().log_prob(value)`, with neither distribution built.

        It is the score of a row under each cluster in a collapsed Gibbs sampler.
        """
        if not isinstance(stats, GaussianStats):
            raise ValueError(f"stats must be a GaussianStats, but got {type(stats).__name__}")
        law, value = self._meeting(stats)._align_with("value", value)
        require_shape("value", value, self._dim)
        if self._validate_args:
            require_finite("value", value)
        loc, count, df, factor = law._checked(law._given_stats(stats))
        shapes = {
            "value": value.shape[:-1],
            "stats": stats.batch_shape,
            "the prior": self._batch_shape,
        }
        shape, shrink = broadcast_shapes(shapes), count / (count + 1)
        kernel = (linalg.mahalanobis(factor, value.double(), loc) * shrink).log1p()
        rise = log_gamma_rise((df - (self._dim - 1)) / 2, self._dim / 2)
        peak = rise.add((shrink / math.pi).log(), alpha=self._dim / 2) - linalg.half_log_det(factor)
        return peak.addcmul(df + 1, kernel, value=-0.5).to(value.dtype).expand(shape)

    def expected_log_likelihood(self, data: TensorLike) -> Tensor:
        """The mean, under this law, of the Gaussian log density of each row of `(..., n, d)` data.

        Its shape is `(..., n)`, that of the `weights` of `posterior`.
        """
        law, data = self._align_with("data", data)
        require_rows(data)
        require_shape("data", data, self._dim)
        broadcast_shapes({"data": data.shape[:-2], "the distribution": self._batch_shape})
        if self._validate_args:
            require_finite("data", data)
        loc, count, _, scale_tril = law._state
        distance = linalg.mahalanobis(scale_tril[..., None, :, :], data, loc[..., None, :])
        return law._expected_score(distance, 1 / count[..., None])

    @public_call
    def _observe(
        self, data: TensorLike | GaussianStats, weights: TensorLike | None
    ) -> tuple["NormalInverseWishart", Tensor]:
        law, stats = self._summarized(data, weights)
        return law._updated_with_evidence(stats)

    def _summarized(
        self, data: TensorLike | GaussianStats, weights: TensorLike | None
    ) -> tuple["NormalInverseWishart", GaussianStats]:
        if isinstance(data, GaussianStats):
            return self._meeting(data, weights=weights), data
        law, read = self._read(data=data, weights=weights)
        if read["data"].shape == (0,):  # an empty list has no second axis
            read["data"] = read["data"].reshape(0, self._dim)
        return law, GaussianStats.from_data(**read, validate_args=self._validate_args)

    def _given_stats(self, stats: GaussianStats) -> State:
        stats._moments.require_match("the prior", self._dim, self._batch_shape)
        return self._merged(stats._moments, self._df.double() + stats._moments.count)

    def _times(self, other: "NormalInverseWishart", df: Tensor) -> State:
        loc, count, _, factor = other._state.to(torch.float64)
        return self._merged(Moments.centred(count, loc, factor @ factor.mT), df)

    def _merged(self, moments: Moments, df: Tensor) -> State:
        """This law counts as imaginary rows, so an update is a merge."""
        factor = self._covariance._scale_tril.double()
        rows = moments.merged(self._precision.double(), self._loc.double(), factor @ factor.mT)
        # Far from `loc` the scale is too ill conditioned for any dtype, but its factor is not.
        factor = linalg.cholesky_plus_outer(rows.within, rows.gap, rows.weight)
        return State(rows.mean, rows.count, df, factor)

    def _student_t(self, spread: Tensor) -> MultivariateStudentT:
        df = self._df - (self._dim - 1)
        factor = self._covariance._scale_tril * (spread / df).sqrt()[..., None, None]
        law = MultivariateStudentT(df, self._loc, factor, validate_args=False)
        law._validate_args = self._validate_args
        return self._expand_to_own_batch(law)

    @classmethod
    def _from_state(cls, state: State) -> "NormalInverseWishart":
        return NormalInverseWishart(*state[:3], scale_tril=state.scale_tril, validate_args=False)

    @staticmethod
    def _as_matrices(loc: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        return loc[..., None, :], precision.sqrt()[..., None, None]

    def _scaled_rows(self, rows: Tensor) -> Tensor:
        return torch.addcmul(
            self._loc[..., None, :], rows, self._precision.rsqrt()[..., None, None]
        )

    @classmethod
    def _coefficient_score(
        cls, value: Tensor, factor: Tensor, loc: Tensor, precision: Tensor
    ) -> Tensor:
        distance = triangular.mahalanobis(factor, value.squeeze(-2) - loc)
        return (precision * distance).add(precision.log() - LOG_2PI, alpha=-loc.shape[-1]) * -0.5


register_divergence(NormalInverseWishart, NormalInverseWishart)(conjugate_kl)
