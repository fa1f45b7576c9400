"""The t copula."""

from collections.abc import Callable

import torch
from torch import Generator, Size, Tensor

from ...core import constraints, linalg, noise
from ...core.backend.device import tuned
from ...core.distribution import Parameter, once_per_call
from ...core.noise import gamma
from ...core.parameters import TensorLike, as_tensors, broadcast_shapes
from ...core.validation import require, surely_finite
from ...special.normal import normal_quantile
from ...special.stirling import log_gamma_ratio
from ...special.student import scaled
from ...special.student.functions import StudentT
from ...special.tails import Tails
from ...vector.student import MultivariateStudentT
from .. import fitting
from ..cube import inside
from .base import GAUSSIAN_DF, EllipticalCopula
from .correlation import from_kendall

_SMALLEST_FITTED_DF = 0.1


class TCopula(EllipticalCopula):
    """The law of `T(x)` for a multivariate t vector `x` with scale matrix `R`; `T` is the t CDF.

    Its density is that of `x`, divided by those of its coordinates. Unlike the Gaussian copula's,
    its extremes come together, the more so the smaller `df` is.

    Args:
        df: the degrees of freedom, any positive number; `inf` gives the Gaussian copula.
        correlation_matrix: `R`, of shape `(..., d, d)`.
        scale_tril: the lower factor of `R`, in its place.

    Example:
        >>> law = rv.TCopula(4.5, [[1, 0.6], [0.6, 1]])
        >>> law.log_prob([0.3, 0.9])
        tensor(-0.9910)
        >>> law.tail_dependence()[0][0, 1]
        tensor(0.2892)
    """

    arg_constraints = {"df": constraints.positive_or_infinite, **EllipticalCopula.arg_constraints}

    df = Parameter()

    def __init__(
        self,
        df: TensorLike,
        correlation_matrix: TensorLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(correlation_matrix, scale_tril, validate_args, df=df)
        self._df = self._arguments["df"]

    @classmethod
    def from_kendall_tau(
        cls,
        tau: TensorLike,
        df: TensorLike,
        *,
        repair: bool = False,
        validate_args: bool | None = None,
    ) -> "TCopula":
        """The copula with `R = sin(pi tau / 2)`, as in `GaussianCopula.from_kendall_tau`."""
        tau, df = as_tensors(tau=tau, df=df)
        return cls(df, from_kendall(tau, repair, validate_args), validate_args=validate_args)

    @classmethod
    def fit(
        cls, u: TensorLike, df: TensorLike | None = None, *, validate_args: bool | None = None
    ) -> "TCopula":
        """Maximum likelihood for rows `u` of shape `(..., n, d)`; the result has no gradient.

        Unless given, `df` is sought from 0.1 to infinity, both included. Columns that agree in
        most rows leave no maximum; the result is then nearly singular, and comes with a warning.
        """
        return cls._fit(*fitting.observations(u), validate_args, df)

    @classmethod
    def _fit(
        cls,
        tails: Tails,
        dtype: torch.dtype,
        validate_args: bool | None,
        df: TensorLike | None = None,
    ) -> "TCopula":
        ridge = fitting.RIDGE[dtype]
        start = fitting.starting_factor(normal_quantile(tails), ridge)

        def profile(df: Tensor) -> tuple[Tensor, Tensor]:
            """The mean log density at the best factor for this `df`, and that factor."""
            df = df.clamp_max(GAUSSIAN_DF)
            x, log_scale = StudentT(df[..., None, None]).scaled_quantile(tails)
            tril = fitting.correlation_factor(scaled.by_row(x, log_scale)[0], df, start, ridge)
            law = TCopula(df[..., None], scale_tril=tril[..., None, :, :], validate_args=False)
            return law._log_prob_at(x, log_scale).mean(-1) - fitting.penalty(tril, ridge), tril

        if df is None:
            limit = 1 / _SMALLEST_FITTED_DF
            inverse = fitting.maximize(lambda s: profile(1 / s)[0], tails, unit=0.05, limit=limit)
            fitting.warn_if(inverse >= limit, f"df falls below {_SMALLEST_FITTED_DF}")
            df = 1 / inverse
        else:
            df = as_tensors(u=tails.log_lower, df=df)[1].detach()
            require("df", df, constraints.positive_or_infinite)
            shape = broadcast_shapes({"u": start.shape[:-2], "df": df.shape})
            start = start.expand(*shape, -1, -1)
        tril = profile(df)[1]
        fitting.warn_if(fitting.held_by_penalty(tril, ridge), "the correlations turn singular")
        return cls(df.to(dtype), scale_tril=tril.to(dtype), validate_args=validate_args)

    def entropy(self) -> Tensor:
        df, tril = self._df.double(), self._scale_tril.double()
        zeros = tril.new_zeros(self._dim)
        joint = MultivariateStudentT(df, zeros, tril, validate_args=False)
        single = MultivariateStudentT(df, zeros[:1], tril.new_ones(1, 1), validate_args=False)
        return self._expanded((joint.entropy() - self._dim * single.entropy()).to(self._df.dtype))

    @property
    def _finite_df(self) -> Tensor:
        return self._df.clamp_max(GAUSSIAN_DF)

    @once_per_call
    def _margin(self) -> StudentT:
        """The law of each coordinate of `x`."""
        return StudentT(self._finite_df[..., None])

    @once_per_call
    def _wide_margin(self) -> StudentT:
        """The same in float64, where the squares of scaled quantiles cannot overflow."""
        return StudentT(self._finite_df.double()[..., None])

    @once_per_call
    def _innovations(self) -> list[StudentT]:
        """Given the `j` before it, `z[j]` is a multiple of a t variable with `df + j` degrees."""
        return [StudentT(self._finite_df + j) for j in range(self._dim)]

    @once_per_call
    def _log_constant(self) -> Tensor:
        half = self._finite_df.double() / 2
        ratio = log_gamma_ratio(half, self._dim / 2) - self._dim * log_gamma_ratio(half, 0.5)
        return ratio - linalg.half_log_det(self._scale_tril)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        normal, log_stretch = self._draw_scores(shape, generator)
        if tuned(normal, log_stretch) and surely_finite(x := normal * log_stretch.exp()):
            return inside(self._margin.cdf(x))
        return inside(self._margin.cdf(normal, log_stretch))

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        return self._margin.tails(*self._draw_scores(shape, generator))

    def _draw_scores(self, shape: Size, generator: Generator | None) -> tuple[Tensor, Tensor]:
        """`x` as a normal vector and the logarithm of its stretch, which small `df` makes huge."""
        half = self._finite_df / 2
        log_stretch = (half.log() - gamma.log_gamma(half, shape, generator)) / 2
        z = noise.normal(shape + self.event_shape, self._like, generator)
        return linalg.matvec(self._scale_tril, z), log_stretch[..., None]

    def _draw_given(
        self, order: tuple[int, ...], given: Tails, shape: Size, generator: Generator | None
    ) -> Tails:
        k, df = given.log_lower.shape[-1], self._finite_df.double()
        tril = self._factor_of(order).double()
        x, log_scale = scaled.by_row(*self._wide_quantile(given))
        known = linalg.solve_lower(tril[..., :k, :k], x)
        chi_square = 2 * gamma.gamma((df + k) / 2, shape, generator)
        stretch = ((df * (-2 * log_scale).exp() + known.square().sum(-1)) / chi_square).sqrt()
        z = noise.normal((*shape, self._dim - k), tril, generator) * stretch[..., None]
        rest = linalg.matvec(tril[..., k:, :k], known) + linalg.matvec(tril[..., k:, k:], z)
        tails = self._wide_margin.tails(rest, log_scale[..., None])
        return Tails(*(each.to(self._df.dtype) for each in tails))

    def _log_prob(self, value: Tensor) -> Tensor:
        if tuned(value, self._df, self._scale_tril):
            direct = self._log_prob_at(self._margin.icdf(value))
            if surely_finite(direct):
                return direct
        return self._log_prob_tails(Tails.of(value.double()))

    def _log_prob_tails(self, tails: Tails) -> Tensor:
        return self._log_prob_at(*self._wide_quantile(tails)).to(self._df.dtype)

    def _log_prob_at(self, x: Tensor, log_scale: Tensor | None = None) -> Tensor:
        """The log density at the quantiles `x exp(log_scale)`, in their dtype."""
        df, tril = self._finite_df.to(x.dtype), self._scale_tril.to(x.dtype)
        singles = linalg.row_sums(torch.log1p(x * x / df[..., None]))
        row_scale: Tensor | float = 0.0
        if log_scale is not None:
            singles = singles + 2 * log_scale.expand(x.shape).sum(-1)
            x, row_scale = scaled.by_row(x, log_scale)
        joint = torch.log1p(linalg.mahalanobis(tril, x) / df) + 2 * row_scale
        kernel = (df + 1) / 2 * singles - (df + self._dim) / 2 * joint
        return kernel + self._log_constant.to(x.dtype)

    def _wide_quantile(self, tails: Tails) -> tuple[Tensor, Tensor]:
        return self._wide_margin.scaled_quantile(Tails(*(each.double() for each in tails)))

    def _rosenblatt(self, tails: Tails) -> Tails:
        df, inverse = self._finite_df, linalg.invert_lower(self._scale_tril)
        z, log_scale = scaled.lower_product(inverse, *self._wide_quantile(tails))
        # `spread` is `df` plus the squares of the `z` so far, in units of `exp(2 unit)`.
        spread, unit, columns = df, torch.zeros_like(df), []
        for j, innovation in enumerate(self._innovations):
            rise = log_scale[..., j] - unit
            columns.append(innovation.tails(z[..., j] * ((df + j) / spread).sqrt(), rise))
            spread, unit = spread * (-2 * rise).exp() + z[..., j].square(), log_scale[..., j]
        return Tails(*(torch.stack(side, -1) for side in zip(*columns)))

    def _inverse_rosenblatt(self, tails: Tails) -> Tails:
        df, z, log_scales = self._finite_df, [], []
        log_spread = torch.zeros_like(df)  # of sqrt(1 + |z[:j]|^2 / df)
        for j, innovation in enumerate(self._innovations):
            t, log_scale = innovation.scaled_quantile(Tails(*(each[..., j] for each in tails)))
            z.append(t * (df / (df + j)).sqrt())
            log_scales.append((log_scale + log_spread).expand(t.shape))
            log_spread = log_spread + log_scale + torch.log1p(t * t / (df + j)) / 2
        x = scaled.lower_product(self._scale_tril, torch.stack(z, -1), torch.stack(log_scales, -1))
        return self._margin.tails(*x)

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        df, rho = self._finite_df[..., None, None] + 1, self._off_diagonal
        both = 2 * StudentT(df).cdf(-(df * (1 - rho) / (1 + rho)).sqrt())
        return both, both

    def _with_factor(self, tril: Tensor) -> "TCopula":
        return TCopula(self._df, scale_tril=tril, validate_args=False)

    def _pair(self, tails: Tails) -> tuple[Tensor, Tensor, Tensor]:
        return *scaled.by_row(*self._wide_quantile(tails)), self._finite_df

    def _chance_along_path(self, tails: Tails, tril: Tensor) -> Callable[[Tensor], Tensor]:
        df, (first, *later) = self._finite_df, self._innovations
        x, log_scale = torch.broadcast_tensors(*self._wide_quantile(tails))

        def chance_along(w: Tensor) -> Tensor:
            # The gaps to the limits are kept in units of sqrt(1 + |z[:j]|^2 / df).
            log_chance = tails.log_lower[..., 0]
            t, scale = first.scaled_quantile(Tails.of_log_lower(log_chance + w[..., 0].log()))
            shrink = (1 + t * t / df).rsqrt()
            limits = (x * (log_scale - scale[..., None]).clamp_max(200).exp()).clamp_max(1e90)
            gaps = [(limits[..., i] - tril[..., i, 0] * t) * shrink for i in range(self._dim)]
            chance = log_chance.exp()
            for j, innovation in enumerate(later, 1):
                unit = (df / (df + j)).sqrt()
                allowed = innovation.cdf(gaps[j] / (unit * tril[..., j, j]))
                chance = chance * allowed
                if j + 1 < self._dim:
                    t = innovation.icdf((w[..., j] * allowed).clamp_min(1e-100))
                    shrink = (1 + t * t / (df + j)).rsqrt()
                    for i in range(j + 1, self._dim):
                        gaps[i] = (gaps[i] - unit * tril[..., i, j] * t) * shrink
            return chance

        return chance_along
