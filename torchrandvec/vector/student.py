"""The multivariate Student t distribution."""

import math
from collections.abc import Callable

import pyro.distributions
import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints, linalg, noise
from ..core.backend.device import known_true
from ..core.distribution import Parameter, once_per_call
from ..core.noise import gamma
from ..core.parameters import TensorLike, as_tensors, exactly_one
from ..core.validation import require_shape
from ..special.stirling import digamma_difference, log_gamma_ratio
from .location_scale import LocationScale

# The t law differs from the normal by O(1 / df), which no sample can show beyond this.
_GAUSSIAN_DRAWS_FROM = 1e18


class MultivariateStudentT(LocationScale, pyro.distributions.MultivariateStudentT):
    """The vector `loc + L z / sqrt(w / df)`, for a standard normal `z` and a chi-square `w`.

    The density is proportional to `(1 + q / df)^(-(df + d) / 2)`, where
    `q = (x - loc)' inverse(S) (x - loc)` and `S = L L'`. It is a subclass of Pyro's class.

    Args:
        df: the degrees of freedom, any positive number; `inf` gives the normal law.
        loc: the centre, of shape `(..., d)`.
        scale_tril: the lower factor `L`, of shape `(..., d, d)`.
        scale_matrix: `S`, in its place. The covariance is `S df / (df - 2)`.

    Example:
        >>> law = rv.MultivariateStudentT(4, [0, 0, 0], scale_matrix=torch.eye(3))
        >>> law.condition([0, 2], [1.0, -3.0]).df
        tensor(6.)
    """

    arg_constraints = {
        "df": constraints.positive_or_infinite,
        "loc": stock.real_vector,
        "scale_tril": constraints.lower_cholesky,
        "scale_matrix": constraints.positive_definite,
    }

    df = Parameter()

    def __init__(
        self,
        df: TensorLike,
        loc: TensorLike,
        scale_tril: TensorLike | None = None,
        scale_matrix: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        name, given = exactly_one(scale_tril=scale_tril, scale_matrix=scale_matrix)
        self._df, self._loc, scale = as_tensors(**{"df": df, "loc": loc, name: given})
        require_shape(name, scale, "d", "d")
        require_shape("loc", self._loc, scale.shape[-1])
        arguments = {"df": self._df, "loc": self._loc, name: scale}
        self._scale_tril = linalg.scale_factor(name, scale)
        factors = {name: self._scale_tril}
        super().__init__(arguments, scale.shape[-1:], validate_args, factors=factors)

    @property
    def scale_matrix(self) -> Tensor:
        return self.covariance_matrix

    @property
    def mean(self) -> Tensor:
        """NaN unless `df > 1`."""
        return self._expanded(torch.where(self._df[..., None] > 1, self._loc, torch.nan), 1)

    @property
    def variance(self) -> Tensor:
        """Infinite for `1 < df <= 2`, and NaN below."""
        df = self._df[..., None]
        inflation = 1 + 2 / torch.where(df > 2, df - 2, 1)
        variance = torch.where(df > 2, inflation * self._scale_tril.square().sum(-1), torch.inf)
        return self._expanded(torch.where(df > 1, variance, torch.nan), 1)

    def entropy(self) -> Tensor:
        a = self._finite_df.double() / 2
        b = a.new_full((), self.event_shape[0] / 2)
        mean_kernel = ((a + b) * digamma_difference(a, b)).to(self._df.dtype)
        return self._expanded(self._log_normalizer + mean_kernel)

    @property
    def _finite_df(self) -> Tensor:
        """`df`, with infinity replaced by a number at which the density rounds to the normal's."""
        return self._df.clamp_max(torch.finfo(self._df.dtype).eps ** -4)

    @once_per_call
    def _log_normalizer(self) -> Tensor:
        half_dim = self.event_shape[0] / 2
        ratio = log_gamma_ratio(self._finite_df / 2, half_dim)
        return linalg.half_log_det(self._scale_tril) + half_dim * math.log(2 * math.pi) - ratio

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        a = self._df.clamp_max(_GAUSSIAN_DRAWS_FROM) / 2
        stretch = ((a.log() - gamma.log_gamma(a, shape, generator)) / 2).exp()
        z = noise.normal(shape + self.event_shape, self._loc, generator)
        centred = linalg.strided_matvec(self._scale_tril, z) * stretch[..., None]
        return linalg.shifted(centred, self._loc)

    def _log_prob(self, value: Tensor) -> Tensor:
        df = self._finite_df
        kernel = log1p_form(
            lambda x, loc: linalg.mahalanobis(self._scale_tril, x, loc), df, value, self._loc
        )
        return (df + self.event_shape[0]) / -2 * kernel - self._log_normalizer

    def _moved(self, loc: Tensor, scale_tril: Tensor) -> "MultivariateStudentT":
        return MultivariateStudentT(self._df, loc, scale_tril, validate_args=self._validate_args)

    def _given(self, whitened: Tensor, loc: Tensor, scale_tril: Tensor) -> "MultivariateStudentT":
        df, k = self._finite_df, whitened.shape[-1]
        if k:  # the scale matrix grows by (df + q) / (df + k)
            growth = log1p_form(lambda z: z.square().sum(-1), df, whitened)
            stretch = ((growth - (k / df).log1p()) / 2).exp()
            scale_tril = scale_tril * stretch[..., None, None]
        return MultivariateStudentT(
            self._df + k, loc, scale_tril, validate_args=self._validate_args
        )


def log1p_form(form: Callable[..., Tensor], df: Tensor, *vectors: Tensor) -> Tensor:
    """`log(1 + form(*vectors) / df)`, also for the far draws of a heavy tail.

    Their quadratic form overflows, so it is taken again of the vectors times a power of two.
    """
    near = form(*vectors)
    fits = near.detach() < df.detach().clamp_max(1) * (torch.finfo(df.dtype).max / 4)
    if known_true(lambda: fits, fits):
        return (near / df).log1p()
    exponent = 96 if df.dtype == torch.float32 else 768
    far = form(*(each * 2.0**-exponent for each in vectors))
    log_far = torch.where(fits, 1, far).log() + (2 * exponent * math.log(2) - df.log())
    return torch.where(fits, (torch.where(fits, near, 0) / df).log1p(), log_far)
