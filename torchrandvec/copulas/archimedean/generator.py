"""What an Archimedean family has to say about itself, and what follows from that."""

from typing import TypeAlias, TypeVar

import torch
from torch import Tensor

from ...core.backend.derivatives import attach_pullbacks
from ...core.backend.device import needs_grad
from ...core.backend.tables import gauss_legendre
from ...special.log_space import (
    log_add_exp,
    log_depth,
    log_expm1_exp,
    log_log1p_exp,
    log_sum_exp,
    tails_of_log_depth,
)
from ...special.positive_polynomials import log_factorials
from ...special.tails import Tails
from .roots import bracketed_newton

G = TypeVar("G", bound="ArchimedeanGenerator")
Order: TypeAlias = int | Tensor
IMPLICIT = "an Archimedean copula's draws and quantiles"
_NODES, _WEIGHTS = gauss_legendre(3)
_TINY = 1e-300
_STEPS_FROM_TAU = 7


class ArchimedeanGenerator:
    """The function `psi` of the copula `C(u) = psi(sum(t))`, where `psi(t[j]) = u[j]`.

    A family writes the first five methods. The others follow from them, and a family replaces
    those for which it has a closed form.

    The argument `t` is always passed as `log_t`, since strong dependence takes it beyond any
    dtype. `theta` has the shape `(..., 1)`, and a number that belongs to a whole row keeps such an
    axis too. An `order` is an integer, or an integer tensor that broadcasts to `log_t`.
    """

    # The `theta` that gives independence.
    independent_at = 0.0
    # How many uniform numbers `log_frailty` takes; at zero, draws invert the conditional CDFs.
    frailty_noise = 0

    def __init__(self, theta: Tensor, dim: int) -> None:
        self.theta, self.dim = theta, dim

    def tails(self, log_t: Tensor) -> Tails:
        """The tails of `psi(t)`."""
        raise NotImplementedError

    def log_inverse(self, tails: Tails) -> Tensor:
        """The `log_t` that has these tails."""
        raise NotImplementedError

    def log_derivative(self, order: Order, log_t: Tensor) -> Tensor:
        """`log |psi^(order)(t)|`, for an order from 1 to `dim`."""
        raise NotImplementedError

    def kendall_tau(self) -> Tensor:
        raise NotImplementedError

    def tail_dependence(self) -> tuple[Tensor, Tensor]:
        """The lower and upper coefficients."""
        raise NotImplementedError

    def log_frailty(self, *uniforms: Tensor) -> Tensor:
        """A draw of `log V`, where `psi(t) = E exp(-t V)`. It runs in float64, without a graph."""
        raise NotImplementedError

    def log_radius_slope(self, log_r: Tensor) -> Tensor:
        """For a family with a frailty: how `log sum(t)` moves with `theta` at a fixed quantile.

        With the terms `T` of `log_radius_terms`, `P(sum(t) > r)` is `psi(r)` plus all but the
        last. The slope is its derivative in `theta`, over the density `dim T[dim]` of `log r`.
        """
        raise NotImplementedError

    def log_radius_terms(self, log_r: Tensor) -> Tensor:
        """The logarithms of `T[k] = r^k |psi^(k)(r)| / k!`, for `k` from 1 to `dim`."""
        orders, divisors = log_factorials(self.dim, log_r)
        return torch.addcmul(self.log_derivative(orders, log_r) - divisors, orders, log_r)

    def probability(self, factor: Tensor, log_scale: Tensor) -> Tensor:
        """`psi(t)` at `t = factor exp(log_scale)`, for a factor of moderate size."""
        return self.tails(factor.log() + log_scale).probability

    def log_density(self, tails: Tails) -> Tensor:
        """The copula's log density, of shape `(..., 1)`."""
        log_t = self.log_inverse(tails)
        joint = self.log_derivative(self.dim, log_sum_exp(log_t))
        return joint - self.log_derivative(1, log_t).sum(-1, keepdim=True)

    def log_density_at(self, u: Tensor) -> Tensor:
        """`log_density` of probabilities."""
        return self.log_density(Tails.of(u))

    def log_fall(self, order: Order, log_start: Tensor, log_step: Tensor) -> Tensor:
        """The logarithm of how far `log |psi^(order)|` falls from `start` to `start + step`.

        Given `order` coordinates whose `t` sum to `start`, this is the log depth of the conditional
        CDF of one more, whose `t` is `step`. An integer order may be zero.
        """
        wide = self._with(self.theta.double())
        return wide._log_fall(order, log_start.double(), log_step.double()).to(log_step.dtype)

    def log_step(self, order: Order, log_start: Tensor, log_fall: Tensor) -> Tensor:
        """The inverse of `log_fall` in its last argument."""
        fixed = self.without_graph()
        start, fall = log_start.detach().double(), log_fall.detach().double()
        root = fixed.solve_for_step(order, start, fall)
        result = root.to(log_fall.dtype)
        if not needs_grad(self.theta, log_start, log_fall):
            return result
        rate = root + fixed._log_hazard(order, torch.logaddexp(start, root))
        residual = log_fall - self.log_fall(order, log_start, result)
        saved = [(fall - rate).exp().to(result.dtype)]
        moved = residual, lambda grad, _, slope: grad * slope
        return attach_pullbacks(result, moved, saved=saved, first_order=IMPLICIT)

    def solve_for_step(self, order: Order, log_start: Tensor, log_fall: Tensor) -> Tensor:
        """`log_step` in float64, without a graph.

        The unknown is `log log(1 + step / start)`, in which `log_fall` is close to a straight line
        both for a short step and where the derivative falls as a power.
        """

        def excess_and_slope(position: Tensor) -> tuple[Tensor, Tensor]:
            fall = self.log_fall(order, log_start, log_start + log_expm1_exp(position))
            log_end = log_start + position.exp()
            slope = (self._log_hazard(order, log_end) + log_end + position - fall).exp()
            return fall - log_fall, slope

        # The hazard falls along the step, and rises with the order.
        shortest = log_fall - self._log_hazard(order, log_start)
        deepest = torch.logaddexp(log_fall, log_depth(self.tails(log_start)))
        longest = self.log_inverse(tails_of_log_depth(deepest))
        low, high = (log_log1p_exp(each - log_start) for each in (shortest, longest))
        return log_start + log_expm1_exp(bracketed_newton(excess_and_slope, low, high))

    @classmethod
    def theta_of(cls, tau: Tensor) -> Tensor:
        """The inverse of `kendall_tau`, by Newton's method on its odds, which are nearly linear."""

        def odds_at(theta: Tensor) -> Tensor:
            tau = cls(theta, 2).kendall_tau()
            return tau / (1 - tau)

        negative = tau < 0
        size = torch.where(negative, -tau, tau).double()
        target, theta = size / (1 - size), torch.full_like(size, cls.independent_at)
        for _ in range(_STEPS_FROM_TAU):
            odds, nudge = odds_at(theta), 1e-5 * (1 + theta.detach())
            slope = (odds_at(theta.detach() + nudge) - odds.detach()) / nudge
            theta = theta + (target - odds) / slope
        theta = theta + (cls.independent_at - theta.detach()).clamp_min(0)  # against rounding
        return torch.where(negative, -theta, theta).to(tau.dtype)

    def without_graph(self: G) -> G:
        """The same generator in float64, with a constant `theta`."""
        return self._with(self.theta.detach().double())

    def _with(self: G, theta: Tensor) -> G:
        return self if theta is self.theta else type(self)(theta, self.dim)

    def _log_fall(self, order: Order, log_start: Tensor, log_step: Tensor) -> Tensor:
        """A difference, or where that cancels, the integral of the hazard over the step."""
        log_start, log_step = torch.broadcast_tensors(log_start, log_step, self.theta)[:2]
        before = self._log_magnitude(order, log_start)
        difference = before - self._log_magnitude(order, log_add_exp(log_start, log_step))
        nodes, weights = (
            table.like(log_step).log().view(-1, *[1] * log_step.dim())
            for table in (_NODES, _WEIGHTS)
        )
        hazards = self._log_hazard(order, log_add_exp(log_start, log_step + nodes))
        log_integral = log_step + (hazards + weights).logsumexp(0)
        # The integral is trusted where the rounding of the difference can explain their gap.
        size = before.abs() + difference.abs() + (0 if is_order(order, 0) else 1)
        agree = (log_integral.exp() - difference).abs() <= 16 * torch.finfo(size.dtype).eps * size
        agree = agree | (difference < _TINY)
        return torch.where(agree, log_integral, torch.where(agree, 1.0, difference).log())

    def _log_hazard(self, order: Order, log_t: Tensor) -> Tensor:
        return self.log_derivative(order + 1, log_t) - self._log_magnitude(order, log_t)

    def _log_magnitude(self, order: Order, log_t: Tensor) -> Tensor:
        if is_order(order, 0):
            return self.tails(log_t).log_lower
        return self.log_derivative(order, log_t)


def is_order(order: Order, wanted: int) -> bool:
    """Whether `order` is this integer, and not a tensor."""
    return not isinstance(order, Tensor) and order == wanted
