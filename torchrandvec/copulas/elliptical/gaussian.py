"""The Gaussian copula."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Size, Tensor

from ...core import linalg, noise
from ...core.distribution import comparable, register_divergence
from ...core.linalg import triangular
from ...core.linalg.observed import ObservedFactor
from ...core.parameters import TensorLike, as_tensors
from ...special.normal import normal_quantile, normal_tails
from ...special.probit import TO_ERFC, half_erfc, normal_cdf, normal_icdf
from ...special.tails import Tails
from .. import fitting
from ..cube import inside
from .base import GAUSSIAN_DF, EllipticalCopula
from .correlation import from_kendall, from_spearman
from .estimation import Likelihood


class GaussianCopula(EllipticalCopula):
    """The law of `Phi(x)` for `x ~ N(0, R)`, where `Phi` is the standard normal CDF.

    Its density is `det(R)^(-1/2) exp(-x' (inverse(R) - I) x / 2)`.

    Args:
        correlation_matrix: `R`, of shape `(..., d, d)`.
        scale_tril: the lower factor of `R`, in its place.

    Example:
        >>> law = rv.GaussianCopula([[1, 0.5], [0.5, 1]])
        >>> law.log_prob([1e-20, 1e-20])
        tensor(28.7408)
        >>> law.cdf([0.5, 0.5])
        tensor(0.3333)
    """

    def __init__(
        self,
        correlation_matrix: TensorLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(correlation_matrix, scale_tril, validate_args)

    @classmethod
    def from_kendall_tau(
        cls, tau: TensorLike, *, repair: bool = False, validate_args: bool | None = None
    ) -> "GaussianCopula":
        """The copula with `R = sin(pi tau / 2)`, for a matrix `tau` or one number for a pair.

        If that is not positive definite, `repair=True` takes the nearest correlation matrix with
        no eigenvalue below 1e-4; otherwise it is an error.
        """
        (tau,) = as_tensors(tau=tau)
        return cls(from_kendall(tau, repair, validate_args), validate_args=validate_args)

    @classmethod
    def from_spearman_rho(
        cls, rho: TensorLike, *, repair: bool = False, validate_args: bool | None = None
    ) -> "GaussianCopula":
        """The copula with `R = 2 sin(pi rho / 6)`; otherwise as `from_kendall_tau`."""
        (rho,) = as_tensors(rho=rho)
        return cls(from_spearman(rho, repair, validate_args), validate_args=validate_args)

    @classmethod
    def fit(cls, u: TensorLike, *, validate_args: bool | None = None) -> "GaussianCopula":
        """Maximum likelihood for rows `u` of shape `(..., n, d)`; the result has no gradient.

        Exactly collinear columns have no maximum. The result is then nearly singular, and comes
        with a warning.
        """
        return cls._fit(*fitting.observations(u), validate_args)

    @classmethod
    def _fit(cls, tails: Tails, dtype: torch.dtype, validate_args: bool | None) -> "GaussianCopula":
        likelihood = Likelihood(tails, dtype)
        tril = likelihood.gaussian_factor()
        fitting.warn_if(likelihood.held_by_penalty(tril), "the correlations turn singular")
        return cls(scale_tril=tril.to(dtype), validate_args=validate_args)

    def spearman_rho(self) -> Tensor:
        """Spearman's rho of each pair, `(6 / pi) asin(R / 2)`."""
        return self._pairwise(6 / math.pi * (self._off_diagonal / 2).asin())

    def entropy(self) -> Tensor:
        return self._expanded(linalg.half_log_det(self._scale_tril))

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return inside(half_erfc(self._draw_scores(self._scale_tril * TO_ERFC, shape, generator)))

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        return normal_tails(self._draw_scores(self._scale_tril, shape, generator))

    def _draw_scores(self, tril: Tensor, shape: Size, generator: Generator | None) -> Tensor:
        z = noise.normal(shape + self.event_shape, self._like, generator)
        return linalg.strided_matvec(tril, z)

    def _draw_given(
        self, order: tuple[int, ...], given: Tails, shape: Size, generator: Generator | None
    ) -> Tails:
        k, tril = given.log_lower.shape[-1], self._factor_of(order)
        known = linalg.solve_lower(tril[..., :k, :k], normal_quantile(given))
        z = noise.normal((*shape, self._dim - k), self._like, generator)
        return normal_tails(
            linalg.matvec(tril[..., k:, :k], known) + linalg.matvec(tril[..., k:, k:], z)
        )

    def _log_prob(self, value: Tensor) -> Tensor:
        return self._log_prob_at(normal_icdf(value))

    def _log_prob_tails(self, tails: Tails) -> Tensor:
        return self._log_prob_at(normal_quantile(tails))

    def _log_prob_at(self, x: Tensor) -> Tensor:
        gap = linalg.row_sums(x * x) - triangular.mahalanobis(self._scale_tril, x)
        return gap / 2 - linalg.half_log_det(self._scale_tril)

    def _log_prob_observed(self, tails: Tails, observed: Tensor) -> Tensor:
        x, factor = normal_quantile(tails), ObservedFactor(self._scale_tril, observed)
        return linalg.row_sums(x * x - factor.whiten(x).square()) / 2 - factor.half_log_det

    def _draw_missing(self, tails: Tails, observed: Tensor, generator: Generator | None) -> Tails:
        x, factor = normal_quantile(tails), ObservedFactor(self._scale_tril, observed)
        drawn = normal_tails(factor.complete(x, noise.normal(x.shape, x, generator)))
        return Tails(*(torch.where(observed, a, b) for a, b in zip(tails, drawn)))

    def _later_innovations(self, tails: Tails) -> Tails:
        return normal_tails(linalg.solve_lower(self._scale_tril, normal_quantile(tails))[..., 1:])

    def _later_coordinates(self, tails: Tails) -> Tails:
        return normal_tails(linalg.matvec(self._scale_tril[..., 1:, :], normal_quantile(tails)))

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        none = self._like.new_zeros(())
        return none, none

    def _discordant_tail_dependence(self) -> Tensor:
        return self._like.new_zeros(())

    def _with_factor(self, tril: Tensor) -> "GaussianCopula":
        return GaussianCopula(scale_tril=tril, validate_args=False)

    def _pair(self, tails: Tails) -> tuple[Tensor, Tensor, Tensor]:
        x = normal_quantile(tails)
        return x, x.new_zeros(()), x.new_full((), GAUSSIAN_DF)

    def _chance_along_path(self, tails: Tails, tril: Tensor) -> Callable[[Tensor], Tensor]:
        limits = normal_quantile(tails).unbind(-1)

        def chance_along(w: Tensor) -> Tensor:
            gaps, chance = list(limits), tails.probability[..., 0]
            allowed = chance
            for j in range(1, self._dim):
                z = normal_icdf((w[..., j - 1] * allowed).clamp_min(1e-305))
                for i in range(j, self._dim):
                    gaps[i] = torch.addcmul(gaps[i], tril[..., i, j - 1], z, value=-1)
                allowed = normal_cdf(gaps[j] / tril[..., j, j])
                chance = chance * allowed
            return chance

        return chance_along


@register_divergence(GaussianCopula, GaussianCopula)
def _gaussian_kl(p: GaussianCopula, q: GaussianCopula) -> Tensor:
    """That of the two normal laws, since one map takes both to the cube."""
    p, q, shape = comparable(p, q)
    # The identity plus this is inverse(L_q) L_p, whose squares would cancel for close laws.
    change = linalg.matmul(linalg.invert_lower(q._scale_tril), p._scale_tril - q._scale_tril)
    log_ratios = (linalg.diagonal(p._scale_tril) / linalg.diagonal(q._scale_tril)).log()
    diagonal = (log_ratios.expm1() - log_ratios).sum(-1)
    return (change.square().sum((-2, -1)) / 2 + diagonal).expand(shape)
