"""The Joe copula."""

import torch
from torch import Tensor
from torch.distributions import constraints as stock

from ...core.backend.tables import Table
from ...core.cpu.long_axis import longest_innermost
from ...core.linalg import row_sums
from ...special.log_space import (
    complement_depth,
    excess_over_largest_exponent,
    log1p_exp,
    log1p_scaled_exp,
    log_depth,
    log_log1p_exp,
    log_upper_tail,
    tails_of_log_depth,
    total_complement_depth,
)
from ...special.positive_polynomials import (
    counting,
    log_factorials,
    log_polynomial,
    log_stirling_numbers,
    rows_of,
)
from ...special.tails import Tails
from .base import ArchimedeanCopula
from .generator import ArchimedeanGenerator, Order, is_order
from .gumbel import upper_tail_dependence
from .roots import SMALLEST_LOG, convex_newton

# Above this logarithm, rounding a frailty to a whole number changes nothing.
_LOG_WHOLE = 36.0
# The Taylor series of `(digamma(2 + e) - digamma(2)) / e` in `-e`, for `|e| <= 1`.
_POWERS = torch.arange(2, 58, dtype=torch.float64, device="cpu")
_DIGAMMA_SERIES = Table(torch.special.zeta(_POWERS, 2).tolist())


class JoeGenerator(ArchimedeanGenerator):
    """`psi(t) = 1 - (1 - h)^(1 / theta)`, with `h = exp(-t)`.

    Its derivatives have the size of the first, times a polynomial in the odds `h / (1 - h)`.
    """

    independent_at = 1.0
    frailty_noise = 1

    def tails(self, log_t: Tensor) -> Tails:
        return tails_of_log_depth(_log_depth_of_complement(log_t) - self.theta.log()).flipped

    def log_inverse(self, tails: Tails) -> Tensor:
        return _log_depth_of_complement(log_depth(tails.flipped) + self.theta.log())

    def log_derivative(self, order: Order, log_t: Tensor) -> Tensor:
        t, log_rest, share = log_t.exp(), log_upper_tail(log_t), self._share
        first = -t - share * log_rest - self.theta.log()
        if is_order(order, 1) or self.dim == 1:
            return first
        return first + self._log_polynomial(order, share, -t - log_rest)

    def kendall_tau(self) -> Tensor:
        """`1 - 2 (digamma(1 + 2 / theta) - digamma(2)) / (2 - theta)`, without its pole."""
        twice = 2 / self.theta.double()
        series = _DIGAMMA_SERIES.like(twice)
        powers = (1 - twice)[..., None] ** counting(len(series), twice)
        return (1 - twice * (powers * series).sum(-1)).to(self.theta.dtype)

    def tail_dependence(self) -> tuple[Tensor, Tensor]:
        return upper_tail_dependence(self.theta)

    def log_frailty(self, *uniforms: Tensor) -> Tensor:
        """Sibuya's law, `P(V > n) = Gamma(n + share) / (Gamma(share) n!)`, by inversion.

        By Gautschi's inequality, `V` is one of the two whole numbers round the inverse of the power
        law that this tends to.
        """
        share = self._share
        level = uniforms[0].log().add_(share.lgamma())
        log_guess = level * -self.theta
        count = log_guess.clamp_max(_LOG_WHOLE).exp_().floor_()
        beyond = (count + share).lgamma_().sub_((count + 1).lgamma_()) > level
        whole = count.add_(beyond).clamp_min_(1).log_()
        return torch.where(log_guess > _LOG_WHOLE, log_guess, whole)

    def log_radius_slope(self, log_r: Tensor) -> Tensor:
        """In float64, since for a short radius the derivatives of the terms cancel."""
        psi, wide = self.without_graph(), log_r.double()
        theta, share = psi.theta, psi._share
        (orders, divisors), terms = log_factorials(self.dim, wide), psi.log_radius_terms(wide)
        r, log_rest, normalizer = wide.exp(), log_upper_tail(wide), terms[..., -1:]
        # In `1 / theta`: the derivatives of `psi`, of the factor `psi'` of every term,
        # and of the coefficients `share (1 + share) ... (i - 1 + share)`.
        of_psi = -log_rest * (log_rest / theta - normalizer).exp()
        of_factor = (terms - normalizer).exp() * (theta + log_rest)
        shifted = orders[:-1] + share
        gains = torch.log1p(share * (shifted.digamma() - shifted[..., :1].digamma()))
        coefficients = psi._log_coefficients(orders, share) + gains[..., None, :]
        polynomial = log_polynomial(torch.ones_like(share), coefficients, -r - log_rest)
        leading = torch.addcmul(terms[..., :1] - divisors, orders - 1, wide)
        of_coefficients = (leading + polynomial - normalizer).exp() * (-polynomial).expm1()
        total = of_psi + (of_factor + of_coefficients)[..., :-1].sum(-1, keepdim=True)
        return (total / (-self.dim * theta * theta)).to(log_r.dtype)

    def probability(self, factor: Tensor, log_scale: Tensor) -> Tensor:
        excess = excess_over_largest_exponent(-log_scale.detach())
        if excess is None:
            return -(complement_depth(factor * log_scale.exp()) / -self.theta).expm1()
        depth = complement_depth(factor * (log_scale + excess).exp()) + excess
        return -(depth / -self.theta).expm1()

    def log_density(self, tails: Tails) -> Tensor:
        return self._log_density(tails.log_upper)

    def log_density_at(self, u: Tensor) -> Tensor:
        return self._log_density(torch.log1p(-longest_innermost(u)))

    def log_fall(self, order: Order, log_start: Tensor, log_step: Tensor) -> Tensor:
        """At order 1 the fall is the step, plus `share` times the growth of `log(1 - h)`."""
        if not is_order(order, 1):
            return super().log_fall(order, log_start, log_step)
        log_odds = -log_start.exp() - log_upper_tail(log_start)
        log_growth = log_log1p_exp(log_upper_tail(log_step) + log_odds)
        return log_step + log1p_scaled_exp(self._share, log_growth - log_step)

    def solve_for_step(self, order: Order, log_start: Tensor, log_fall: Tensor) -> Tensor:
        """At order 1 the fall is convex in the `drop` of the log odds."""
        if not is_order(order, 1):
            return super().solve_for_step(order, log_start, log_fall)
        share, floored = self._share, log_fall.clamp_min(SMALLEST_LOG)
        log_rest, fall = log_upper_tail(log_start), floored.exp()

        def log_expm1_of_step(drop: Tensor) -> Tensor:
            return drop.neg().expm1_().neg_().log_().add_(drop).add_(log_rest)

        def excess_and_slope(drop: Tensor) -> tuple[Tensor, Tensor]:
            step = log1p_exp(log_expm1_of_step(drop))
            slope = (drop + log_rest).sub_(step).exp_().div_(self.theta).add_(share)
            return step.div_(self.theta).addcmul_(share, drop).sub_(fall), slope

        above = torch.minimum(
            fall / torch.addcdiv(share, log_rest.exp(), self.theta),
            log1p_exp(fall - complement_depth(fall) - log_rest),
        )
        drop = convex_newton(excess_and_slope, above)
        return log_log1p_exp(log_expm1_of_step(drop)) + (log_fall - floored)

    @property
    def _share(self) -> Tensor:
        return (self.theta - 1) / self.theta

    def _log_density(self, log_upper: Tensor) -> Tensor:
        # Where all `(1 - u)^theta` are tiny, `1 - h` is their sum, and scales with them.
        negative, share = -self.theta, self._share
        least = log_upper.detach().amax(-1, keepdim=True) * negative.detach()
        if (excess := excess_over_largest_exponent(least)) is None:
            t = total_complement_depth(negative * log_upper)
            depth = complement_depth(t)
        else:
            t = total_complement_depth(torch.addcmul(-excess, negative, log_upper))
            depth = complement_depth(t) + excess
        spread = torch.addcmul(depth, self.theta, row_sums(log_upper, keepdim=True))
        result = torch.addcmul(torch.xlogy(self.dim - 1, self.theta), share, spread)
        if self.dim == 1:
            return result
        return result + self._log_polynomial(self.dim, share, depth - t)

    def _log_polynomial(self, order: Order, share: Tensor, log_odds: Tensor) -> Tensor:
        if is_order(order, 2):
            return log1p_scaled_exp(share, log_odds)
        return log_polynomial(share, self._log_coefficients(order, share), log_odds)

    def _log_coefficients(self, order: Order, share: Tensor) -> Tensor:
        partitions = rows_of(log_stirling_numbers(self.dim, share), order)
        rising = (counting(partitions.shape[-1] + 1, share)[1:] + share).lgamma()[..., None, :]
        return partitions + (rising - rising[..., :1])


class JoeCopula(ArchimedeanCopula):
    """The copula `C(u) = 1 - (1 - prod(1 - (1 - u)^theta))^(1/theta)`.

    Its large values come together. Beside a Gumbel copula of the same Kendall's tau, it has a
    stronger upper tail and a weaker lower one.

    Args:
        theta: the strength of dependence, at least 1; one gives independence.
        dim: the number of coordinates `d`.

    Example:
        >>> rv.JoeCopula(2.5).log_prob([0.3, 0.7])
        tensor(-0.3617)
    """

    arg_constraints = {"theta": stock.greater_than_eq(1.0)}
    _generator_class = JoeGenerator


def _log_depth_of_complement(z: Tensor) -> Tensor:
    """The log depth of `1 - p` from that of `p`."""
    return log_depth(tails_of_log_depth(z).flipped)
