"""The Frank copula."""

import math

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ...core import noise
from ...core.backend.device import known_at_most, needs_grad
from ...core.backend.tables import gauss_legendre
from ...core.cpu.long_axis import longest_innermost
from ...core.linalg import row_sums
from ...core.parameters import TensorLike, as_count
from ...special.log_space import (
    NEGLIGIBLE,
    complement_depth,
    excess_over_largest_exponent,
    log1p_over,
    log_add_exp,
    log_expm1_exp,
    log_log1p_exp,
    log_log1p_over,
    log_mean_decay,
    log_upper_tail,
    mean_decay_slope,
    total_complement_depth,
    total_expm1_over,
)
from ...special.positive_polynomials import counting, log_eulerian_numbers, log_polynomial, rows_of
from ...special.tails import Tails
from ..cube import inside
from .base import ArchimedeanCopula
from .generator import ArchimedeanGenerator, Order, is_order

_NODES, _WEIGHTS = gauss_legendre(32)
_SMALLEST_SLOPE_THETA = 1e-6


class FrankGenerator(ArchimedeanGenerator):
    """`psi(t) = -log(1 - z) / theta`, with `z = (1 - exp(-theta)) exp(-t)`.

    Its derivative of order `n` has the size `z / (theta (1 - z)^n)` times a polynomial in `z`.
    A pair may have a negative `theta`, which has no frailty, so pairs are drawn by inversion.
    """

    def __init__(self, theta: Tensor, dim: int) -> None:
        super().__init__(theta, dim)
        self.frailty_noise = 2 if dim > 2 else 0

    def tails(self, log_t: Tensor) -> Tails:
        """For either sign of `theta`, both are `log1p(|theta| x) / |theta|` of a positive `x`."""
        theta, negative = self.theta, self.theta < 0
        t, log_complement, log_scale = log_t.exp(), log_upper_tail(log_t), log_mean_decay(theta)
        log_rest = log_add_exp(log_complement, -theta - t)
        size = torch.where(negative, -theta, theta)
        lower = log_scale - t - torch.where(negative, 0.0, log_rest)
        upper = log_scale + log_complement + torch.where(negative, -log_rest, theta)
        return Tails.of_log_odds(log_log1p_over(size, lower) - log_log1p_over(size, upper))

    def log_inverse(self, tails: Tails) -> Tensor:
        lower, upper = (self.theta * side.exp() for side in tails)
        return log_log1p_exp(log_mean_decay(upper) - log_mean_decay(-lower) - tails.log_odds)

    def log_derivative(self, order: Order, log_t: Tensor) -> Tensor:
        t = log_t.exp()
        leading = log_mean_decay(self.theta) - t - order * self._log_rest(log_t)
        if self.dim <= 2 or is_order(order, 1) or is_order(order, 2):
            return leading
        return leading + self._log_polynomial(order, self.theta, t)

    def kendall_tau(self) -> Tensor:
        """`1 - 4 (1 - debye(theta)) / theta`: a series, a quadrature and a limit, as it grows."""
        theta = self.theta.double()
        nodes, large = _NODES.like(theta), theta.abs() > NEGLIGIBLE
        odd = mean_decay_slope(theta[..., None] * nodes) + 0.5
        middle = 4 * (odd * nodes * _WEIGHTS.like(theta)).sum(-1)
        inverse = torch.where(large, theta, 1.0).reciprocal()
        far = theta.sign() * (1 + 2 * math.pi**2 / 3 * inverse**2) - 4 * inverse
        near = theta / 9 - theta**3 / 900 + theta**5 / 52920
        tau = torch.where(large, far, torch.where(theta.abs() < 0.03, near, middle))
        return tau.to(self.theta.dtype)

    def tail_dependence(self) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.theta), torch.zeros_like(self.theta)

    def log_frailty(self, *uniforms: Tensor) -> Tensor:
        """The logarithmic law: Kemp's mixture of geometric laws, of chance `exp(-theta U)`."""
        exponent = self.theta * uniforms[0]
        excess = excess_over_largest_exponent(exponent)
        rate = complement_depth(exponent if excess is None else exponent - excess)
        result = uniforms[1].log().div_(rate).floor_().neg_().log_()
        return result if excess is None else result.add_(excess)

    def log_radius_slope(self, log_r: Tensor) -> Tensor:
        """The derivative of `psi` in `theta` is `-psi' / expm1(theta) - psi / theta`.

        The two cancel as `theta` falls, so they are formed in float64 and not below a floor.
        """
        psi = FrankGenerator(self.theta.double().clamp_min(_SMALLEST_SLOPE_THETA), self.dim)
        theta, wide = psi.theta, log_r.double()
        orders, terms = counting(self.dim + 1, wide)[1:], psi.log_radius_terms(wide)
        log_theta, normalizer = theta.log(), terms[..., -1:]
        log_psi = log_log1p_exp(terms[..., :1] - wide + log_theta) - log_theta
        below = (torch.cat([log_psi, terms[..., :-1]], -1) - normalizer).exp_().div_(theta)
        above = (terms - (normalizer + wide + theta)).exp_().div_((-theta).expm1_())
        total = torch.addcmul(below, above, orders).sum(-1, keepdim=True)
        return total.div_(-self.dim).to(log_r.dtype)

    def probability(self, factor: Tensor, log_scale: Tensor) -> Tensor:
        excess = excess_over_largest_exponent(torch.minimum(-log_scale, self.theta).detach())
        scale = (log_scale if excess is None else log_scale + excess).exp()
        return _probability(self.theta, (factor * scale).expm1(), excess)

    def log_density(self, tails: Tails) -> Tensor:
        return self.log_density_at(tails.probability)

    def log_density_at(self, u: Tensor) -> Tensor:
        theta, dim = self.theta, self.dim
        if dim <= 2:
            return _log_density_of_pair(theta, u) if dim == 2 else 0 * theta * u
        # With `f = complement_depth`, `t` is the sum of `f(theta u) - f(theta)`, and `-log z` is
        # `t + f(theta)`. Where all of these are tiny, so is `1 - z`, and it scales with them.
        whole = theta + torch.finfo(theta.dtype).eps ** 2
        exponents = whole * longest_innermost(u)
        excess = excess_over_largest_exponent(exponents.detach().amin(-1, keepdim=True))
        if excess is not None:
            exponents, whole = exponents - excess, whole - excess
        depth_of_scale, log_scale = complement_depth(whole), log_mean_decay(theta)
        t = total_complement_depth(exponents).sub(depth_of_scale, alpha=dim)
        depth = complement_depth(t + depth_of_scale)
        if needs_grad(theta) and not known_at_most(-theta, -1):
            # Near zero the higher derivatives of that difference cancel, and those of this do not.
            weak = theta < 1
            small = theta * weak
            logs = log_mean_decay(small * u) + u.clamp_min(torch.finfo(u.dtype).tiny).log()
            t = torch.where(weak, dim * log_scale - row_sums(logs, keepdim=True), t)
            depth = torch.where(weak, -torch.log1p((-small).expm1() * (-t).exp()), depth)
        result = self._log_polynomial(dim, theta, t).add(depth, alpha=dim)
        return result.sub(log_scale, alpha=dim - 1) - row_sums(exponents, keepdim=True)

    def log_fall(self, order: Order, log_start: Tensor, log_step: Tensor) -> Tensor:
        """At order 1, `expm1(fall) = expm1(step) / (1 - z)`."""
        if not is_order(order, 1):
            return super().log_fall(order, log_start, log_step)
        return log_log1p_exp(log_expm1_exp(log_step) - self._log_rest(log_start))

    def log_step(self, order: Order, log_start: Tensor, log_fall: Tensor) -> Tensor:
        if not is_order(order, 1):
            return super().log_step(order, log_start, log_fall)
        return log_log1p_exp(log_expm1_exp(log_fall) + self._log_rest(log_start))

    def _log_rest(self, log_t: Tensor) -> Tensor:
        """`log(1 - z)`, from two positive terms."""
        return log_add_exp(log_upper_tail(log_t), -self.theta - log_t.exp())

    def _log_polynomial(self, order: Order, theta: Tensor, t: Tensor) -> Tensor:
        scale = -(-theta).expm1()
        ascents = rows_of(log_eulerian_numbers(self.dim, theta), order, missing=2)
        log_scale = (scale + torch.finfo(scale.dtype).eps ** 2).log()[..., None]
        coefficients = torch.addcmul(ascents, counting(ascents.shape[-1], theta), log_scale)
        return log_polynomial(scale, coefficients, -t)


class FrankCopula(ArchimedeanCopula):
    """The copula `C(u) = -log(1 + prod(expm1(-theta u)) / expm1(-theta)^(d-1)) / theta`.

    Its dependence is strongest in the middle, and neither its small nor its large values come
    together.

    Args:
        theta: the strength of dependence; zero gives independence. It may be negative for a pair.
        dim: the number of coordinates `d`.

    Example:
        >>> law = rv.FrankCopula(-5.0)
        >>> law.log_prob([0.3, 0.7]), law.kendall_tau()[0, 1]
        (tensor(0.4873), tensor(-0.4567))
    """

    arg_constraints = {"theta": stock.real}
    _generator_class = FrankGenerator
    _negative_up_to = 2

    def __init__(self, theta: TensorLike, dim: int = 2, validate_args: bool | None = None) -> None:
        if as_count("dim", dim, 1) > self._negative_up_to:
            self.arg_constraints = {"theta": stock.nonnegative}
        super().__init__(theta, dim, validate_args)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        if self.dim != 2:
            return super()._draw(shape, generator)
        u, w = noise.uniform((2, *shape, 1), self._theta, generator).unbind()
        theta, given = _reflected(self._theta[..., None], u)
        exponent = theta * given
        excess = excess_over_largest_exponent(exponent.detach())
        growth = (1 - w) / w * (-exponent if excess is None else excess - exponent).exp()
        return inside(torch.cat([u, _probability(theta, growth, excess)], -1))


def _log_density_of_pair(theta: Tensor, u: Tensor) -> Tensor:
    """`1 - z` is a sum of two positive terms, once the smaller coordinate's power is taken out."""
    theta, first = _reflected(theta, u[..., :1])
    second = u[..., 1:]
    difference = first - second
    # Unlike `abs`, a constant sign keeps the derivatives right where the two are equal.
    gap = difference * difference.new_ones(()).copysign(difference.detach())
    high, exponent = (first + second + gap) / 2, -theta * gap
    near, far = (total_expm1_over(x, theta) for x in (-high, high - 1))
    rest = torch.addcmul(near, exponent.exp(), far)
    return (exponent + log_mean_decay(theta)).sub((-rest).log(), alpha=2)


def _reflected(theta: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """`|theta|`, and one coordinate of a pair that has the same law under it."""
    if known_at_most(-theta, 0):
        return theta, u
    negative = theta < 0
    return torch.where(negative, -theta, theta), torch.where(negative, 1 - u, u)


def _probability(theta: Tensor, growth: Tensor, excess: Tensor | None) -> Tensor:
    """`psi(t)` for `theta >= 0`, from `growth = expm1(t) exp(excess)`."""
    floor = (-theta if excess is None else excess - theta).exp()
    # The second derivative of a quotient would overflow.
    result = log1p_over(log_mean_decay(theta).exp() * (growth + floor).reciprocal(), theta)
    return result if excess is None else torch.addcdiv(result, excess, theta.clamp_min(1))
