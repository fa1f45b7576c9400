"""The Gumbel copula."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints as stock

from ...core.backend.tables import Table, kept_per_size
from ...core.cpu.long_axis import longest_innermost
from ...core.linalg import row_sums
from ...special.log_space import (
    complement_depth,
    log1p_scaled_exp,
    log_depth,
    log_log1p_exp,
    log_mean_decay,
    log_sum_exp,
    tails_of_log_depth,
)
from ...special.positive_polynomials import (
    ABSENT,
    counting,
    log_of_counts,
    log_polynomial,
    log_triangle,
)
from ...special.tails import Tails
from .base import ArchimedeanCopula
from .generator import ArchimedeanGenerator, Order, is_order
from .roots import SMALLEST_LOG, convex_newton

_TABULATED_UP_TO = 12


def _coefficients_by_power_of_strength() -> Table:
    """`GumbelGenerator._triangle`, with a last axis for the powers of `theta - 1`."""
    size = _TABULATED_UP_TO
    counts = np.zeros((size + 1, size - 1, size - 1))
    for n in range(1, size):
        counts[n + 1] = counts[n]
        counts[n + 1, 0, 0] += n
        counts[n + 1, 1:] += np.arange(1, size - 1)[:, None] * counts[n, :-1]
        counts[n + 1, 1:, 1:] += n * counts[n, :-1, :-1]
    return Table(np.where(counts > 0, np.log(counts.clip(1)), ABSENT))


_COEFFICIENTS = _coefficients_by_power_of_strength()


@kept_per_size
def _leibniz_weights(dim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    k = torch.arange(1, dim, dtype=dtype, device=device)
    return k / (dim - k) / dim


class GumbelGenerator(ArchimedeanGenerator):
    """`psi(t) = exp(-x)`, with the depth `x = t^(1 / theta)`.

    Its `n`th derivative has the size `psi(t) (x / (theta t))^n` times a polynomial in `1 / x`.
    """

    independent_at = 1.0
    frailty_noise = 2

    def __init__(self, theta: Tensor, dim: int) -> None:
        super().__init__(theta, dim)
        self._kept_triangle: Tensor | None = None

    def tails(self, log_t: Tensor) -> Tails:
        return tails_of_log_depth(log_t / self.theta)

    def log_inverse(self, tails: Tails) -> Tensor:
        return self.theta * log_depth(tails)

    def log_derivative(self, order: Order, log_t: Tensor) -> Tensor:
        log_x = log_t / self.theta
        leading = order * (log_x - log_t - self.theta.log()) - log_x.exp()
        if is_order(order, 1) or self.dim == 1:
            return leading
        return leading + self._log_polynomial(order, self.theta - 1, log_x)

    def kendall_tau(self) -> Tensor:
        return (self.theta - 1) / self.theta

    def tail_dependence(self) -> tuple[Tensor, Tensor]:
        return upper_tail_dependence(self.theta)

    def log_frailty(self, *uniforms: Tensor) -> Tensor:
        """Kanter's form of a positive stable variable."""
        angle, strength = math.pi * uniforms[0], self.theta - 1
        part = angle / self.theta
        ratio = (part - angle).sin_().div_(uniforms[1].log())
        result = torch.xlogy(strength, ratio).add_(part.sin_().log_())
        return result.addcmul_(angle.sin_().log_(), self.theta, value=-1)

    def log_radius_slope(self, log_r: Tensor) -> Tensor:
        """By Leibniz's rule, since `psi` has the derivative `-t log(t) psi' / theta` in `theta`."""
        terms, weights = self.log_radius_terms(log_r), _leibniz_weights(self.dim, log_r)
        total = (terms[..., :-1] - terms[..., -1:]).exp_().mul_(weights).sum(-1, keepdim=True)
        return (log_r - total).div_(self.theta)

    def probability(self, factor: Tensor, log_scale: Tensor) -> Tensor:
        return (-((factor.log() + log_scale) / self.theta).exp()).exp()

    def log_density(self, tails: Tails) -> Tensor:
        return self._log_density(-row_sums(tails.log_lower, keepdim=True), log_depth(tails))

    def log_density_at(self, u: Tensor) -> Tensor:
        depths = longest_innermost(u).log().neg_()
        return self._log_density(row_sums(depths, keepdim=True), depths.log())

    def log_fall(self, order: Order, log_start: Tensor, log_step: Tensor) -> Tensor:
        """At order 1 the fall is `x expm1(g) + (theta - 1) g`, where `log x` grows by `g`."""
        if not is_order(order, 1):
            return super().log_fall(order, log_start, log_step)
        log_growth = log_log1p_exp(log_step - log_start) - self.theta.log()
        log_rate = log_start / self.theta + log_mean_decay(-log_growth.exp())
        return log_growth + log_rate + log1p_scaled_exp(self.theta - 1, -log_rate)

    def solve_for_step(self, order: Order, log_start: Tensor, log_fall: Tensor) -> Tensor:
        if not is_order(order, 1):
            return super().solve_for_step(order, log_start, log_fall)
        strength, floored = self.theta - 1, log_fall.clamp_min(SMALLEST_LOG)
        x, fall = (log_start / self.theta).clamp_min_(SMALLEST_LOG).exp_(), floored.exp()
        first_slope = x + strength

        def excess_and_slope(growth: Tensor) -> tuple[Tensor, Tensor]:
            rise = growth.expm1().mul_(x)
            return torch.addcmul(rise, strength, growth).sub_(fall), rise.add_(first_slope)

        above = torch.minimum(fall / first_slope, (fall / x).log1p_())
        log_ratio = convex_newton(excess_and_slope, above).mul_(self.theta)
        return (log_ratio - complement_depth(log_ratio)).add_(log_start).add_(log_fall - floored)

    @classmethod
    def theta_of(cls, tau: Tensor) -> Tensor:
        return 1 / (1 - tau)

    def _log_density(self, total_depth: Tensor, log_depths: Tensor) -> Tensor:
        log_x, strength = log_sum_exp(self.theta * log_depths) / self.theta, self.theta - 1
        spread = row_sums(log_depths, keepdim=True).sub(log_x, alpha=self.dim)
        result = torch.addcmul(total_depth - log_x.exp(), strength, spread)
        return result if self.dim == 1 else result + self._log_polynomial(self.dim, strength, log_x)

    def _log_polynomial(self, order: Order, strength: Tensor, log_x: Tensor) -> Tensor:
        if is_order(order, 2):
            return log1p_scaled_exp(strength, -log_x)
        if isinstance(order, Tensor):
            triangle = self._triangle(strength, slice(None, self.dim + 1), self.dim - 1)
            rank = max(triangle.dim(), order.dim() + 1)
            index = order[(None,) * (rank - 1 - order.dim())][..., None]
            rows = triangle[(None,) * (rank - triangle.dim())].take_along_dim(index, -2)
        else:
            rows = self._triangle(strength, slice(order, order + 1), order - 1)
        return log_polynomial(strength, rows, -log_x)

    def _triangle(self, strength: Tensor, rows: slice, width: int) -> Tensor:
        """Log coefficients, by `c[n + 1, i] = c[n, i] + (i + n strength) c[n, i - 1]`.

        Column 0 gains `n` alone, since one factor `strength` is kept outside the polynomial. Small
        dimensions read a table, which takes fewer operations.
        """
        if self.dim <= _TABULATED_UP_TO:
            table = _COEFFICIENTS.like(strength)[rows, :width, :width]
            log_strength = (strength + torch.finfo(strength.dtype).eps ** 2).log()[..., None, None]
            return torch.addcmul(table, counting(width, strength), log_strength).logsumexp(-1)
        if self._kept_triangle is None:
            n, i = counting(self.dim, strength)[:, None], counting(self.dim - 1, strength)
            advance = log_of_counts(torch.where(i > 0, i + n * strength[..., None], n))
            self._kept_triangle = log_triangle(torch.zeros_like(n), advance)
        return self._kept_triangle[..., rows, :width]


class GumbelCopula(ArchimedeanCopula):
    """The copula `C(u) = exp(-sum((-log u)^theta)^(1/theta))`, whose large values come together.

    It is the logistic model of extreme values: the maxima of its draws have the same copula.

    Args:
        theta: the strength of dependence, at least 1; one gives independence.
        dim: the number of coordinates `d`.

    Example:
        >>> law = rv.GumbelCopula(2.0)
        >>> law.log_prob([0.3, 0.7])
        tensor(-0.4100)
        >>> law.tail_dependence()[1][0, 1]
        tensor(0.5858)
    """

    arg_constraints = {"theta": stock.greater_than_eq(1.0)}
    _generator_class = GumbelGenerator


def upper_tail_dependence(theta: Tensor) -> tuple[Tensor, Tensor]:
    """Zero and `2 - 2^(1 / theta)`, as for every `psi` that starts as `1 - t^(1 / theta)`."""
    return torch.zeros_like(theta), -2 * torch.expm1(math.log(2) * (1 - theta) / theta)
