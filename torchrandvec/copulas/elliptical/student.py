"""The t copula."""

from collections.abc import Callable

import torch
from torch import Generator, Size, Tensor

from ...core import constraints, linalg, noise
from ...core.backend.device import at_most
from ...core.backend.tables import constant
from ...core.distribution import Parameter
from ...core.linalg.observed import ObservedFactor
from ...core.noise import gamma
from ...core.parameters import TensorLike, as_tensors, broadcast_shapes
from ...core.validation import require
from ...special.student import scaled
from ...special.student.formulas import Level
from ...special.student.functions import StudentT
from ...special.student.tables import KeptExpansion
from ...special.tails import Tails
from ...vector.student import MultivariateStudentT
from .. import fitting
from ..cube import inside
from . import student_density as density
from .base import GAUSSIAN_DF, EllipticalCopula
from .correlation import from_kendall
from .estimation import SMALLEST_DF, Likelihood

_LARGEST_LOG_STRETCH = 200.0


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
        self._df, self._expansion = self._arguments["df"], KeptExpansion()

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
        likelihood = Likelihood(tails, dtype)
        if df is None:
            df, tril = likelihood.student_df_and_factor()
            fitting.warn_if(df <= SMALLEST_DF, f"df falls below {SMALLEST_DF}")
        else:
            df = as_tensors(u=tails.log_lower, df=df)[1].detach()
            require("df", df, constraints.positive_or_infinite)
            broadcast_shapes({"u": tails.log_lower.shape[:-2], "df": df.shape})
            tril = likelihood.student_factor(df)
        fitting.warn_if(likelihood.held_by_penalty(tril), "the correlations turn singular")
        return cls(df.to(dtype), scale_tril=tril.to(dtype), validate_args=validate_args)

    def entropy(self) -> Tensor:
        df, tril = self._df.double(), self._scale_tril.double()
        zeros = tril.new_zeros(self._dim)
        joint = MultivariateStudentT(df, zeros, tril, validate_args=False)
        single = MultivariateStudentT(df, zeros[:1], tril.new_ones(1, 1), validate_args=False)
        return self._expanded((joint.entropy() - self._dim * single.entropy()).to(self._df.dtype))

    @property
    def _finite_df(self) -> Tensor:
        return at_most(self._df, GAUSSIAN_DF)

    @property
    def _margin(self) -> StudentT:
        """The law of each coordinate of `x`."""
        return StudentT(self._df[..., None], GAUSSIAN_DF, self._expansion)

    @property
    def _wide_margin(self) -> StudentT:
        """The same in float64, where the squares of scaled quantiles cannot overflow."""
        return StudentT(self._df.double()[..., None], GAUSSIAN_DF)

    @property
    def _innovation_df(self) -> Tensor:
        """Given the `j` before it, `z[j]` is a multiple of a t variable with `df + j` degrees."""
        df = self._finite_df
        return df[..., None] + torch.arange(self._dim, dtype=df.dtype, device=df.device)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        margin = self._margin
        return inside(margin.scaled_cdf(*self._draw_scores(margin, shape, generator)))

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        margin = self._margin
        return margin.tails(*self._draw_scores(margin, shape, generator))

    def _draw_scores(
        self, margin: StudentT, shape: Size, generator: Generator | None
    ) -> tuple[Tensor, Tensor]:
        """`x` as a normal vector and the logarithm of its stretch, which small `df` makes huge."""
        one_half = constant(0.5, margin.df)
        half = margin.df * one_half
        log_stretch = (half.log() - gamma.log_gamma(half, (*shape, 1), generator)) * one_half
        z = noise.normal(shape + self.event_shape, self._like, generator)
        return linalg.strided_matvec(self._scale_tril, z), log_stretch

    def _draw_given(
        self, order: tuple[int, ...], given: Tails, shape: Size, generator: Generator | None
    ) -> Tails:
        k, tril = given.log_lower.shape[-1], self._factor_of(order).double()
        x, log_scale = scaled.by_row(*self._wide_quantile(given))
        known = linalg.solve_lower(tril[..., :k, :k], x)
        z, log_scale = self._spread_given(known, log_scale, k, (*shape, self._dim - k), generator)
        rest = linalg.matvec(tril[..., k:, :k], known) + linalg.matvec(tril[..., k:, k:], z)
        tails = self._wide_margin.tails(rest, log_scale[..., None])
        return Tails(*(each.to(self._df.dtype) for each in tails))

    def _splits(self, outer: Size, value: Tensor | None = None) -> bool:
        if value is not None and density.keeps_no_quantiles(self._df, self._scale_tril, value):
            return False
        return super()._splits(outer, value)

    def _log_prob(self, value: Tensor) -> Tensor:
        return self._log_density(Level.of_probability, value)

    def _log_prob_tails(self, tails: Tails) -> Tensor:
        return self._log_density(density.of_sides, *tails)

    def _log_density(self, read: Callable[..., Level], *rows: Tensor) -> Tensor:
        df, tril = self._finite_df, self._scale_tril
        return density.log_density(read, df, tril, *rows, kept=self._expansion)

    def _log_prob_observed(self, tails: Tails, observed: Tensor) -> Tensor:
        return density.log_observed(self._finite_df, self._scale_tril, tails, observed)

    def _draw_missing(self, tails: Tails, observed: Tensor, generator: Generator | None) -> Tails:
        factor = ObservedFactor(self._scale_tril.double(), observed)
        x, log_scale = scaled.by_row(*self._wide_quantile(tails))
        known, count = factor.whiten(x), observed.sum(-1)
        z, log_scale = self._spread_given(known, log_scale, count, x.shape, generator)
        drawn = self._wide_margin.tails(factor.complete(x, z), log_scale[..., None])
        return Tails(*(torch.where(observed, a, b.to(a.dtype)) for a, b in zip(tails, drawn)))

    def _spread_given(
        self,
        known: Tensor,
        log_scale: Tensor,
        count: Tensor | int,
        shape: tuple[int, ...],
        generator: Generator | None,
    ) -> tuple[Tensor, Tensor]:
        """Further coordinates of `z`, given `count` of them, and the log scale of both.

        That scale rises only where nothing is known, and a small `df` lets the stretch overflow.
        """
        df = self._finite_df.double()
        half_spread = (df * (-2 * log_scale).exp() + known.square().sum(-1)) / 2
        log_gamma = gamma.log_gamma((df + count) / 2, shape[:-1], generator)
        log_stretch = (half_spread.log() - log_gamma) / 2
        rise = (log_stretch.detach() - _LARGEST_LOG_STRETCH).clamp_min(0)
        z = noise.normal(shape, known, generator) * (log_stretch - rise).exp()[..., None]
        return z, log_scale + rise

    def _wide_quantile(self, tails: Tails) -> tuple[Tensor, Tensor]:
        return self._wide_margin.scaled_quantile(tails)

    def _later_innovations(self, tails: Tails) -> Tails:
        df, inverse = self._finite_df, linalg.invert_lower(self._scale_tril)
        z, log_scale = scaled.lower_product(inverse, *self._wide_quantile(tails))
        rises = log_scale.diff(dim=-1, prepend=torch.zeros_like(log_scale[..., :1]))
        # Each is `df` plus the squares of the `z` so far, in units of the latest one's scale.
        spreads = [df]
        for j in range(self._dim - 1):
            spreads.append(spreads[-1] * (-2 * rises[..., j]).exp() + z[..., j].square())
        later = self._innovation_df[..., 1:]
        t = z[..., 1:] * (later / torch.stack(spreads[1:], -1)).sqrt()
        return StudentT(later).tails(t, rises[..., 1:])

    def _later_coordinates(self, tails: Tails) -> Tails:
        df, degrees = self._finite_df[..., None], self._innovation_df
        t, log_scale = StudentT(degrees).scaled_quantile(tails)
        # The sums of these are the logarithms of sqrt(1 + |z[:j]|^2 / df).
        steps = (log_scale + torch.log1p(t * t / degrees) / 2)[..., :-1]
        log_scale = log_scale + torch.nn.functional.pad(steps.cumsum(-1), (1, 0))
        x, log_scale = scaled.lower_product(self._scale_tril, t * (df / degrees).sqrt(), log_scale)
        return self._margin.tails(x[..., 1:], log_scale[..., 1:])

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        both = self._corner_share(self._off_diagonal)
        return both, both

    def _discordant_tail_dependence(self) -> Tensor:
        return self._corner_share(-self._off_diagonal)

    def _corner_share(self, rho: Tensor) -> Tensor:
        df = self._finite_df.double()[..., None, None] + 1
        return 2 * StudentT(df).cdf(-(df * (1 - rho) / (1 + rho)).sqrt()).to(rho.dtype)

    def _with_factor(self, tril: Tensor) -> "TCopula":
        return TCopula(self._df, scale_tril=tril, validate_args=False)

    def _pair(self, tails: Tails) -> tuple[Tensor, Tensor, Tensor]:
        return *scaled.by_row(*self._wide_quantile(tails)), self._finite_df

    def _chance_along_path(self, tails: Tails, tril: Tensor) -> Callable[[Tensor], Tensor]:
        df, (first, *later) = self._finite_df, map(StudentT, self._innovation_df.unbind(-1))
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
