"""The one class behind every Archimedean family."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Generator, Size, Tensor

from ...core import noise
from ...core.backend.device import needs_grad
from ...core.cpu.long_axis import longest_innermost
from ...core.distribution import Parameter, once_per_call
from ...core.linalg.pairwise import crossed, score_pairs, side_by_side
from ...core.parameters import TensorLike, as_count, as_tensors
from ...core.validation import require_that, validating
from ...special.log_space import log_add_exp, log_depth, log_sum_exp, tails_of_log_depth
from ...special.positive_polynomials import ABSENT
from ...special.tails import Tails
from .. import fitting
from ..base import Copula, Estimate, exact
from ..cube import choose_tails, inside, join_tails, pick, slice_tails
from .frailty import draw_scaled_exponentials
from .generator import ArchimedeanGenerator
from .orthants import orthant

A = TypeVar("A", bound="ArchimedeanCopula")
_LARGEST_FITTED_THETA = 1e6
# Beyond this many powers of coordinates, the backward pass finds them again and keeps none.
_MOST_KEPT = 1 << 21


class ArchimedeanCopula(Copula):
    """The copula `C(u) = psi(sum(psi^-1(u)))` of a generator `psi` with one parameter."""

    _generator_class: type[ArchimedeanGenerator]
    # The largest dimension in which `theta` may be negative.
    _negative_up_to = 0

    theta = Parameter()

    def __init__(self, theta: TensorLike, dim: int = 2, validate_args: bool | None = None) -> None:
        (self._theta,) = as_tensors(theta=theta)
        self.dim = as_count("dim", dim, 1)
        if validating(validate_args) and self.dim > self._negative_up_to:
            smallest = self._generator_class.independent_at
            expected = f"at least {smallest:g}" if smallest else "non-negative"
            met = ~(self._theta < smallest)
            require_that("theta", self._theta, met, f"{expected} {self._rotation_hint()}")
        super().__init__({"theta": self._theta, "dim": self.dim}, (self.dim,), validate_args)

    @classmethod
    def from_kendall_tau(
        cls: type[A], tau: TensorLike, dim: int = 2, *, validate_args: bool | None = None
    ) -> A:
        """The copula in which every pair has Kendall's `tau`, one number for each batch member."""
        (tau,) = as_tensors(tau=tau)
        if validating(validate_args):
            if as_count("dim", dim, 1) > cls._negative_up_to:
                require_that("tau", tau, ~(tau < 0), f"at least 0 {cls._rotation_hint()}")
            expected = "below 1 in size (one number for all pairs, not a matrix)"
            require_that("tau", tau, tau.abs() < 1, expected)
        return cls(cls._generator_class.theta_of(tau), dim, validate_args=validate_args)

    @classmethod
    def fit(cls: type[A], u: TensorLike, *, validate_args: bool | None = None) -> A:
        """Maximum likelihood for rows `u` of shape `(..., n, d)`; the result has no gradient.

        Data whose dependence has a sign that the family lacks give independence. Identical columns
        have no maximum: the search then stops at `theta = 1e6` with a warning.
        """
        return cls._fit(*fitting.observations(u), validate_args)

    @classmethod
    def _fit(cls: type[A], tails: Tails, dtype: torch.dtype, validate_args: bool | None) -> A:
        dim, origin = tails.log_lower.shape[-1], cls._generator_class.independent_at
        tails, limit = Tails(*map(longest_innermost, tails)), _LARGEST_FITTED_THETA - origin

        def likelihood(strength: Tensor) -> Tensor:
            psi = cls._generator_class(origin + strength[..., None, None], dim)
            return psi.log_density(tails).mean((-2, -1))

        signed = dim <= cls._negative_up_to
        strength = fitting.maximize(likelihood, tails, unit=0.2, limit=limit, signed=signed)
        fitting.warn_if(strength.abs() >= limit, "theta grows: each column determines the others")
        return cls((origin + strength).to(dtype), dim, validate_args=validate_args)

    @classmethod
    def _rotation_hint(cls) -> str:
        where = f"above {cls._negative_up_to} dimensions " if cls._negative_up_to else ""
        return f"{where}(for negative dependence, use RotatedCopula({cls.__name__}(...), flip=[0]))"

    @once_per_call
    def _psi(self) -> ArchimedeanGenerator:
        return self._generator_class(self._theta[..., None], self.dim)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        psi = self._psi
        if not psi.frailty_noise or self.dim == 1:
            return super()._draw(shape, generator)
        return inside(psi.probability(*draw_scaled_exponentials(psi, shape, generator)))

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        psi = self._psi
        if not psi.frailty_noise or self.dim == 1:
            return super()._draw_tails(shape, generator)
        exponentials, log_scale = draw_scaled_exponentials(psi, shape, generator)
        return psi.tails(exponentials.log() + log_scale)

    def _draw_given(
        self, order: tuple[int, ...], given: Tails, shape: Size, generator: Generator | None
    ) -> Tails:
        count = given.log_lower.shape[-1]
        return self._continued(given, self._draw_log_falls((*shape, self.dim - count), generator))

    def _draw_missing(self, tails: Tails, observed: Tensor, generator: Generator | None) -> Tails:
        # A row with nothing to go by starts from a uniform first coordinate.
        falls = self._draw_log_falls(observed.shape, generator)
        known = _with_at_least_one(observed)
        tails = choose_tails(observed, tails, tails_of_log_depth(falls))
        if self.dim == 1:
            return tails
        psi, steps = self._psi, []
        log_sum = log_sum_exp(psi.log_inverse(tails).masked_fill(~known, ABSENT))
        count = known.sum(-1, keepdim=True)
        for fall, skipped in zip(falls.split(1, -1), known.split(1, -1)):
            order = count.clamp_max(self.dim - 1) if self.dim > 2 else 1
            steps.append(psi.log_step(order, log_sum, fall))
            log_sum = torch.where(skipped, log_sum, log_add_exp(log_sum, steps[-1]))
            count = count + ~skipped
        return choose_tails(known, tails, psi.tails(torch.cat(steps, -1)))

    def _draw_log_falls(self, shape: tuple[int, ...], generator: Generator | None) -> Tensor:
        """The log depths of uniform numbers."""
        return noise.exponential(shape, self._theta, generator).log_()

    def _log_prob(self, value: Tensor) -> Tensor:
        if self._is_large_mixture(value):
            return self._score_mixture(lambda psi, u: psi.log_density_at(u), value)
        return self._psi.log_density_at(value).squeeze(-1)

    def _log_prob_tails(self, tails: Tails) -> Tensor:
        if self._is_large_mixture(tails.log_lower):
            both = side_by_side(*tails)
            return self._score_mixture(lambda psi, x: psi.log_density(Tails(*x.chunk(2, -1))), both)
        return self._psi.log_density(Tails(*map(longest_innermost, tails))).squeeze(-1)

    def _is_large_mixture(self, rows: Tensor) -> bool:
        """Whether autograd would keep the powers of many rows under each of several `theta`."""
        many = rows.numel() * self._theta.numel() > _MOST_KEPT and needs_grad(rows, self._theta)
        return many and crossed(rows.shape[:-1], self._theta.shape)

    def _score_mixture(
        self, score: Callable[[ArchimedeanGenerator, Tensor], Tensor], rows: Tensor
    ) -> Tensor:
        family, dim = self._generator_class, self.dim

        def direct(rows: Tensor, theta: Tensor) -> Tensor:
            return score(family(theta[..., None], dim), rows).squeeze(-1)

        shapes = rows.shape[:-1], self._theta.shape
        return score_pairs(None, direct, rows, self._theta, shapes=shapes, cost=4 * dim)

    def _splits(self, outer: Size, value: Tensor | None = None) -> bool:
        mixture = value is not None and self._is_large_mixture(value)
        return not mixture and super()._splits(outer, value)

    def _log_prob_observed(self, tails: Tails, observed: Tensor) -> Tensor:
        # Its terms grow with `theta` and cancel, so they are formed in float64.
        psi = self._generator_class(self._theta.double()[..., None], self.dim)
        log_t = psi.log_inverse(Tails(*(side.double() for side in tails)))
        known = _with_at_least_one(observed)
        count = known.sum(-1, keepdim=True)
        joint = psi.log_derivative(count, log_sum_exp(log_t.masked_fill(~known, ABSENT)))
        apart = torch.where(known, psi.log_derivative(1, log_t), 0.0).sum(-1, keepdim=True)
        return torch.where(count > 1, joint - apart, 0.0)[..., 0].to(self._theta.dtype)

    def _cdf(self, tails: Tails, num_points: int) -> Estimate:
        psi = self._psi
        return exact(psi.tails(log_sum_exp(psi.log_inverse(tails))).probability[..., 0])

    def _rotated_cdf(self, flip: tuple[int, ...], tails: Tails, num_points: int) -> Estimate:
        if not flip:
            return self._cdf(tails, num_points)
        psi, kept = self._psi, tuple(j for j in range(self.dim) if j not in flip)
        offset = log_sum_exp(pick(psi.log_inverse(tails), kept)) if kept else None
        return orthant(psi, pick(psi.log_inverse(tails.flipped), flip), offset, num_points)

    def _rosenblatt(self, tails: Tails) -> Tails:
        if self.dim == 1:
            return tails
        psi = self._psi
        log_sum, *steps = psi.log_inverse(Tails(*map(longest_innermost, tails))).split(1, -1)
        falls = [psi.log_fall(1, log_sum, steps[0])]
        for order in range(2, self.dim):
            log_sum = log_add_exp(log_sum, steps[order - 2])
            falls.append(psi.log_fall(order, log_sum, steps[order - 1]))
        return join_tails(slice_tails(tails, 0, 1), tails_of_log_depth(torch.cat(falls, -1)))

    def _pair_conditionals(self, tails: Tails) -> Tails:
        """The CDF of each of two coordinates given the other."""
        psi = self._psi
        log_t = psi.log_inverse(tails)
        return tails_of_log_depth(psi.log_fall(1, log_t.flip(-1), log_t))

    def _inverse_rosenblatt(self, tails: Tails) -> Tails:
        if self.dim == 1:
            return tails
        tails = Tails(*map(longest_innermost, tails))
        first = slice_tails(tails, 0, 1)
        return join_tails(first, self._continued(first, log_depth(slice_tails(tails, 1))))

    def _continued(self, given: Tails, log_falls: Tensor) -> Tails:
        """The coordinates after those `given`, whose conditional CDFs have these log depths."""
        psi = self._psi
        log_sum = log_sum_exp(psi.log_inverse(given))
        steps: list[Tensor] = []
        for order, fall in enumerate(log_falls.split(1, -1), given.log_lower.shape[-1]):
            log_sum = log_add_exp(log_sum, steps[-1]) if steps else log_sum
            steps.append(psi.log_step(order, log_sum, fall))
        return psi.tails(torch.cat(steps, -1))

    def _marginal(self: A, index: tuple[int, ...]) -> A:
        return self._defining_class()(self._theta, len(index), validate_args=False)

    def _kendall_tau(self) -> Tensor:
        return self._psi.kendall_tau()[..., None]

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        lower, upper = self._psi.tail_dependence()
        return lower[..., None], upper[..., None]

    def _discordant_tail_dependence(self) -> Tensor:
        return self._theta.new_zeros(())


def _with_at_least_one(observed: Tensor) -> Tensor:
    """The mask, with the first coordinate added to every empty row."""
    first = observed[..., :1] | ~observed.any(-1, keepdim=True)
    return torch.cat([first, observed[..., 1:]], -1)
