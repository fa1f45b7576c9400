"""The Clayton copula."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ...core import noise
from ...core.backend.derivatives import attach_slopes
from ...core.backend.device import known_at_most, known_true
from ...core.linalg import row_sums
from ...core.parameters import TensorLike
from ...special.log_space import (
    as_divisor,
    complement_depth,
    excess_over_largest_exponent,
    expm1_over,
    largest_exponent,
    log1p_over,
    log1p_scaled_exp,
    log_depth,
    log_log1p_over,
    log_mean_decay,
    mean_decay_slope,
    tails_of_log_depth,
    total_expm1_over,
)
from ...special.positive_polynomials import counting
from ...special.tails import Tails
from ..base import Estimate, exact
from ..cube import inside
from .base import ArchimedeanCopula
from .generator import ArchimedeanGenerator, Order


class ClaytonGenerator(ArchimedeanGenerator):
    """`psi(t) = (1 + theta t)^(-1 / theta)`, whose derivatives are all powers too."""

    def tails(self, log_t: Tensor) -> Tails:
        return tails_of_log_depth(log_log1p_over(self.theta, log_t))

    def log_inverse(self, tails: Tails) -> Tensor:
        return log_depth(tails) + log_mean_decay(self.theta * tails.log_lower)

    def log_derivative(self, order: Order, log_t: Tensor) -> Tensor:
        j = counting(self.dim, log_t)
        factors = torch.log1p(j * self.theta)[..., None, :]
        taken = j < (order[..., None] if isinstance(order, Tensor) else order)
        depth = log_log1p_over(self.theta, log_t).exp()
        return (factors * taken).sum(-1) - (1 + order * self.theta) * depth

    def kendall_tau(self) -> Tensor:
        return self.theta / (self.theta + 2)

    def tail_dependence(self) -> tuple[Tensor, Tensor]:
        lower = (-1 / self.theta.clamp_min(1e-4)).exp2()  # 2^-10000 is zero
        return lower, torch.zeros_like(lower)

    def log_density(self, tails: Tails) -> Tensor:
        return self._log_density(-tails.log_lower)

    def log_density_at(self, u: Tensor) -> Tensor:
        return self._log_density(u.log().neg_())

    def log_fall(self, order: Order, log_start: Tensor, log_step: Tensor) -> Tensor:
        relative = log_step - log1p_scaled_exp(self.theta, log_start)
        return torch.log1p(order * self.theta) + log_log1p_over(self.theta, relative)

    def log_step(self, order: Order, log_start: Tensor, log_fall: Tensor) -> Tensor:
        rise = log_fall - torch.log1p(order * self.theta)
        relative = rise + log_mean_decay(-self.theta * rise.exp())
        return relative + log1p_scaled_exp(self.theta, log_start)

    @classmethod
    def theta_of(cls, tau: Tensor) -> Tensor:
        return 2 * tau / (1 - tau)

    def lowered(self, depths: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The `depths = -log u` and `-log C(u)`, both less an excess, and that excess if any.

        It keeps the powers finite. Any such number would do, so it needs no derivative.
        """
        theta, cap, excess = self.theta, largest_exponent(depths), None
        some = depths.numel() and theta.numel()
        if not known_true(lambda: not some or depths.amax() * theta.amax() <= cap, depths):
            deepest, inverse = depths.detach().amax(-1, keepdim=True), theta.detach().reciprocal()
            excess = deepest.sub(inverse.abs_(), alpha=cap).clamp_min_(0)
            depths = depths - excess
        return depths, log1p_over(total_expm1_over(depths, theta), theta), excess

    def _log_density(self, depths: Tensor) -> Tensor:
        # The terms in `theta * excess` cancel, and are left out before they can cost digits.
        theta, dim = self.theta, self.dim
        depths, joint, excess = self.lowered(depths)
        total = row_sums(depths, keepdim=True)
        constant = torch.log1p(counting(dim, theta) * theta).sum(-1, keepdim=True)
        result = torch.addcmul(total - joint + constant, theta, total.sub(joint, alpha=dim))
        return result if excess is None else result.add(excess, alpha=dim - 1)


class ClaytonCopula(ArchimedeanCopula):
    """The copula `C(u) = (1 + sum(u^-theta - 1))^(-1/theta)`, whose small values come together.

    Its density is `prod_{k<d} (1 + k theta) prod(u)^(-1 - theta) C(u)^(1 + d theta)`. Draws invert
    the conditional CDFs one after another, so their gradient is finite at `theta = 0` too.

    Args:
        theta: the strength of dependence, at least 0; zero gives independence.
        dim: the number of coordinates `d`.

    Example:
        >>> law = rv.ClaytonCopula(2.0, dim=3)
        >>> law.log_prob([0.7, 0.7, 0.7])
        tensor(0.9606)
        >>> law.kendall_tau()[0, 1]
        tensor(0.5000)
    """

    arg_constraints = {"theta": stock.nonnegative}
    _generator_class = ClaytonGenerator

    def entropy(self) -> Tensor:
        theta, j = self._theta[..., None], counting(self.dim, self._theta)[1:]
        terms = (self.dim - j) * theta / (1 + j * theta) - torch.log1p(j * theta)
        return self._expanded(terms.sum(-1))

    def rosenblatt(self, u: TensorLike) -> Tensor:
        return self._transform("u", u, ClaytonCopula._rosenblatt_by_depths)

    def inverse_rosenblatt(self, w: TensorLike) -> Tensor:
        return self._transform("w", w, ClaytonCopula._inverse_by_depths)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return inside(self._draw_logs(shape, generator).exp())

    def _draw_complement(self, shape: Size, generator: Generator | None) -> Tensor:
        return inside(-self._draw_logs(shape, generator).expm1())

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        return _tails_at(-self._draw_logs(shape, generator))

    def _draw_logs(self, shape: Size, generator: Generator | None) -> Tensor:
        """`log u`, as `_inverse_by_depths` gives it, in far fewer operations with its gradient."""
        log_w = noise.uniform(shape + self.event_shape, self._theta, generator).neg_().log1p_()
        theta = self._theta[..., None]
        log_u = _inverted(theta.detach(), log_w)
        return attach_slopes(log_u, (theta, _slope_in_theta), (log_w, _no_slope))

    def _rosenblatt_by_depths(self, tails: Tails) -> Tails:
        """Coordinate `j` raises `-log C` by an exponential step of rate `1 + j theta`.

        This is twice as fast as the general way, but only its lower tail is free of underflow.
        """
        height, exponentials = self._theta.new_zeros(()), []
        for j, depth in enumerate((-tails.log_lower).unbind(-1)):
            step = _rise(depth - height, depth, self._theta)
            height = height + step
            exponentials.append((1 + j * self._theta) * step)
        return _tails_at(torch.stack(exponentials, -1))

    def _inverse_by_depths(self, tails: Tails) -> Tails:
        theta = self._theta[..., None]
        steps = tails.log_lower / (-1 - counting(self.dim, theta) * theta)
        return _tails_at(_rise(steps.cumsum(-1), steps, theta))

    def _cdf(self, tails: Tails, num_points: int) -> Estimate:
        _, joint, excess = ClaytonGenerator(self._theta[..., None], self.dim).lowered(
            -tails.log_lower
        )
        return exact((-joint if excess is None else -joint - excess).exp().squeeze(-1))


def _tails_at(depths: Tensor) -> Tails:
    return Tails(-depths, -complement_depth(depths))


def _rise(height: Tensor, step: Tensor, theta: Tensor) -> Tensor:
    """`log(1 + exp(theta height) (1 - exp(-theta step))) / theta`, which tends to `step`.

    Let a coordinate of depth `t` raise `-log C` from `G` by `g`. Then `g = _rise(t - G, t)` and
    `t = _rise(G + g, g)`.
    """
    exponent = height * theta
    excess = excess_over_largest_exponent(exponent)
    power = (exponent if excess is None else exponent - excess).exp()
    rise = log1p_over(-power * expm1_over(-step, theta), theta)
    return rise if excess is None else rise + excess / theta.clamp_min(1e-10)


def _inverted(theta: Tensor, log_w: Tensor) -> Tensor:
    """Minus `_rise` for all conditional CDFs `w` at once, in place."""
    theta = as_divisor(theta)
    log_ratios = log_w / (theta.reciprocal() + counting(log_w.shape[-1], theta))
    heights, cap, excess = log_ratios.cumsum(-1).neg_(), largest_exponent(theta), None
    if not known_at_most(heights, cap):
        excess = (heights - cap).clamp_min_(0)
        heights.clamp_max_(cap)
    exponents = heights.exp_().mul_(log_ratios.expm1_()).neg_().log1p_()
    return (exponents if excess is None else exponents.add_(excess)).div_(-theta)


def _slope_in_theta(log_u: Tensor, theta: Tensor, log_w: Tensor) -> Tensor:
    """The derivative of `_inverted`, in a form that does not cancel at `theta = 0`."""
    j = counting(log_w.shape[-1], theta)
    rates = 1 + j * theta
    steps = log_w / rates
    exponents = theta * torch.stack([-steps, log_u])
    of_step, of_u = mean_decay_slope(exponents).unbind()
    shares = steps / rates
    drift = torch.addcmul(torch.addcdiv(shares.cumsum(-1), j, rates), shares, of_step)
    return log_u * torch.addcmul(drift, log_u, of_u) / (-1 - exponents[1] * of_u)


def _no_slope(*_: Tensor) -> Tensor:
    raise NotImplementedError("noise has no gradient")
