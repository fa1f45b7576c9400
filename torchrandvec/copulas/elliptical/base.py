"""What the Gaussian and t copulas share: both are the ranks of `L z` for a spherical `z`."""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Generator, Size, Tensor

from ...core import constraints, linalg
from ...core.backend.device import needs_grad
from ...core.distribution import Parameter
from ...core.linalg.mapped_factor import mapped_factor
from ...core.parameters import TensorLike, as_tensors, broadcast_shapes, exactly_one
from ...core.validation import require_shape
from ...special.tails import Tails
from ..base import Copula, Estimate, exact
from ..cube import join_tails, pick
from ..quasi_monte_carlo import integrate
from .bivariate import gain_over_countermonotone

E = TypeVar("E", bound="EllipticalCopula")
# A t law differs from the normal by about `x^4 / df`, which from here on is below rounding.
GAUSSIAN_DF = 1e20


class EllipticalCopula(Copula):
    """A copula with a correlation matrix `R = L L'`, unchanged by the reflection `1 - u`."""

    arg_constraints = {
        "correlation_matrix": constraints.correlation_matrix,
        "scale_tril": constraints.corr_cholesky,
    }

    scale_tril = Parameter(2)

    def __init__(
        self,
        correlation_matrix: TensorLike | None,
        scale_tril: TensorLike | None,
        validate_args: bool | None,
        **others: TensorLike,
    ) -> None:
        name, given = exactly_one(correlation_matrix=correlation_matrix, scale_tril=scale_tril)
        named = {**others, name: given}
        arguments = dict(zip(named, as_tensors(**named)))
        matrix = arguments[name]
        require_shape(name, matrix, "d", "d")
        self._scale_tril = linalg.scale_factor(name, matrix)
        factors = {name: self._scale_tril}
        super().__init__(arguments, matrix.shape[-1:], validate_args, factors=factors)

    @property
    def correlation_matrix(self) -> Tensor:
        if "correlation_matrix" in self._arguments:
            return self._expanded(self._arguments["correlation_matrix"], 2)
        # Without the shrinkage, a nearly singular product could round to an indefinite matrix.
        return self._pairwise(self._correlation / (1 + linalg.diagonal_lift(self._scale_tril)))

    def _in_support_if_finite(self, value: Tensor) -> bool:
        return True

    def _with_factor(self: E, tril: Tensor) -> E:
        """The same family and tails with another factor."""
        raise NotImplementedError

    def _later_innovations(self, tails: Tails) -> Tails:
        """`_rosenblatt` without its first coordinate, which it leaves as it is."""
        raise NotImplementedError

    def _later_coordinates(self, tails: Tails) -> Tails:
        """The same of `_inverse_rosenblatt`."""
        raise NotImplementedError

    def _pair(self, tails: Tails) -> tuple[Tensor, Tensor, Tensor]:
        """Quantiles `x exp(log_scale)` as `(x, log_scale, df)`, with one scale for each row."""
        raise NotImplementedError

    def _chance_along_path(self, tails: Tails, tril: Tensor) -> Callable[[Tensor], Tensor]:
        """Genz's integrand: uniforms `w` choose each coordinate of `z` in turn within its limit.

        It returns the product of the chances of those limits. The lowest limit comes first.
        """
        raise NotImplementedError

    @property
    def _correlation(self) -> Tensor:
        return linalg.symmetrize(linalg.exact_matmul(self._scale_tril, self._scale_tril.mT))

    @property
    def _off_diagonal(self) -> Tensor:
        """The correlations with zeros on the diagonal, where functions of them have no slope."""
        matrix = self._correlation
        return (matrix * (1 - linalg.identity_like(matrix))).clamp(-1, 1)

    def _kendall_tau(self) -> Tensor:
        return 2 / math.pi * self._off_diagonal.asin()

    def _marginal(self: E, index: tuple[int, ...]) -> E:
        return self._with_factor(self._factor_of(index))

    def _factor_of(self, order: tuple[int, ...]) -> Tensor:
        """The lower factor of the correlation matrix of the coordinates `order`."""
        if order == tuple(range(len(order))):
            return self._scale_tril[..., : len(order), : len(order)]
        selection = pick(linalg.identity_like(self._scale_tril), order, 0)
        return mapped_factor("index", selection, self._scale_tril, validate=False)

    def _draw_complement(self, shape: Size, generator: Generator | None) -> Tensor:
        return self._draw(shape, generator)

    def _rosenblatt(self, tails: Tails) -> Tails:
        return _after_first(self._later_innovations, tails)

    def _inverse_rosenblatt(self, tails: Tails) -> Tails:
        return _after_first(self._later_coordinates, tails)

    def _rotated_cdf(self, flip: tuple[int, ...], tails: Tails, num_points: int) -> Estimate:
        if len(flip) in (0, self._dim):
            return self._cdf(tails, num_points)
        signs = 1 - 2 * pick(linalg.identity_like(self._scale_tril), flip).sum(-1)
        return self._with_factor(self._scale_tril * signs * signs[:, None])._cdf(tails, num_points)

    def _cdf(self, tails: Tails, num_points: int) -> Estimate:
        if self._dim == 1:
            return exact(tails.probability[..., 0])
        shape = broadcast_shapes(
            {"value": tails.log_lower.shape[:-1], "law": self._parameter_shape}
        )
        tails = Tails(*(each.expand(*shape, -1) for each in tails))
        if self._dim == 2:
            return exact(self._bivariate_cdf(tails))
        # Taking the tightest limits first leaves the integrand least to vary.
        order = tails.log_odds.argsort(dim=-1, stable=True)
        selection = linalg.identity_like(self._scale_tril)[order]
        tril = mapped_factor("order", selection, self._scale_tril, validate=False)
        tails = Tails(*(each.gather(-1, order) for each in tails))
        chance = self._chance_along_path(tails, tril)
        return integrate(chance, self._dim - 1, tails.log_lower, num_points)

    def _bivariate_cdf(self, tails: Tails) -> Tensor:
        fixed = Tails(*(each.detach() for each in tails))
        x, log_scale, df = self._pair(fixed)
        atanh_rho = (self._scale_tril[..., 1, 0] / self._scale_tril[..., 1, 1]).asinh()
        gain = gain_over_countermonotone(x[..., 0], x[..., 1], log_scale, atanh_rho, df)
        value = gain + (fixed.log_lower.amin(-1).exp() - fixed.log_upper.amin(-1).exp()).clamp_min(
            0
        )
        if not needs_grad(*tails):
            return value
        # Both terms have a kink along u + v = 1, which their sum has not. So the derivatives in
        # the point come from a term of value zero: the midpoint rule, exact to second order, on
        # the way from the detached point to the point. The slopes are the conditional CDFs.
        way = tails.log_odds - fixed.log_odds
        middle = fixed.log_odds + way / 2
        both_orders = Tails.of_log_odds(torch.stack([middle, middle.flip(-1)]))
        log_slopes = self._later_innovations(both_orders).log_lower[..., 0]
        log_slopes = log_slopes + both_orders.log_lower[..., 0] + both_orders.log_upper[..., 0]
        return value + (way * log_slopes.exp().movedim(0, -1)).sum(-1)


def _after_first(later: Callable[[Tails], Tails], tails: Tails) -> Tails:
    """The first coordinate of `tails`, followed by `later(tails)`."""
    if tails.log_lower.shape[-1] == 1:
        return tails
    return join_tails(Tails(*(each[..., :1] for each in tails)), later(tails))
