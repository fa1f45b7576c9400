"""The Chinese restaurant process."""

import functools

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import noise
from ..core.backend.device import known_true
from ..core.distribution import Distribution, Parameter, comparable, register_divergence
from ..core.parameters import TensorLike, as_count, as_tensors
from ..special.stirling import digamma_difference, log_gamma_ratio
from .supports import Seating


class ChineseRestaurant(Distribution):
    """The partition that a Dirichlet process makes of `n` observations.

    With `i` customers seated, the next opens a table with probability `alpha / (alpha + i)`, or
    else joins one in proportion to its size. A draw holds each customer's table, numbered from 0
    in the order of opening, in the dtype of `concentration`. With `k` tables of sizes `n_j`, its
    probability is `alpha^k prod (n_j - 1)! Gamma(alpha) / Gamma(alpha + n)`.

    Args:
        concentration: `alpha`, positive.
        num_customers: `n`.

    Example:
        >>> rv.ChineseRestaurant(1.0, 3).log_prob([0, 1, 0]).exp()
        tensor(0.1667)
    """

    arg_constraints = {"concentration": stock.positive}
    support = Seating()
    concentration = Parameter()

    def __init__(
        self, concentration: TensorLike, num_customers: int, validate_args: bool | None = None
    ) -> None:
        (self._concentration,) = as_tensors(concentration=concentration)
        self.num_customers = as_count("num_customers", num_customers, 1)
        arguments = {"concentration": self._concentration, "num_customers": self.num_customers}
        super().__init__(arguments, (self.num_customers,), validate_args)

    @property
    def expected_num_tables(self) -> Tensor:
        """`alpha (digamma(alpha + n) - digamma(alpha))`, the sum of each chance to open one."""
        return self._expanded(self._expected_num_tables().to(self._like.dtype))

    def _expected_num_tables(self) -> Tensor:
        # The first customer, who always opens a table, is left out so that no slope cancels.
        alpha = self._concentration.double()
        return 1 + alpha * digamma_difference(alpha + 1, alpha.new_full((), self.num_customers - 1))

    def _log_rise(self) -> Tensor:
        """The sum of `log(1 + i / alpha)` over `i < n`."""
        alpha, later = self._concentration.double(), self.num_customers - 1
        return log_gamma_ratio(alpha + 1, float(later)) + later * alpha.reciprocal().log1p()

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        # Joining a table in proportion to its size is sitting with a random earlier customer.
        seated = torch.arange(self.num_customers, device=self._like.device)
        totals = self._concentration.double()[..., None] + seated
        choice = noise.uniform(shape + self.event_shape, totals, generator) * totals
        joins = choice < seated
        leader = torch.where(joins, choice, seated).long()
        for _ in range((self.num_customers - 1).bit_length()):  # each pass halves every chain
            followed, leader = leader, leader.gather(-1, leader)
            if known_true(functools.partial(torch.equal, followed, leader), leader):
                break
        return ((~joins).cumsum(-1) - 1).gather(-1, leader).to(self._like.dtype)

    def _log_prob(self, value: Tensor) -> Tensor:
        tables = value.detach().long().clamp(0, self.num_customers - 1)
        ones = torch.ones_like(tables, dtype=torch.float64)
        sizes = torch.zeros_like(ones).scatter_add(-1, tables, ones)
        joined = self.num_customers - (sizes > 0).sum(-1)
        log_ways = sizes.clamp_min(1).lgamma().sum(-1)
        log_prob = log_ways - joined * self._concentration.double().log() - self._log_rise()
        return log_prob.to(value.dtype)


@register_divergence(ChineseRestaurant, ChineseRestaurant)
def _restaurant_kl(p: ChineseRestaurant, q: ChineseRestaurant) -> Tensor:
    p, q, shape = comparable(p, q)
    alpha, beta = p._concentration.double(), q._concentration.double()
    rises = beta >= alpha
    sign, lower = torch.where(rises, 1.0, -1.0), torch.where(rises, alpha, beta)
    growth = _log_growth(lower + 1, sign * (beta - alpha), alpha.new_full((), p.num_customers - 1))
    divergence = (p._expected_num_tables() - 1) * (alpha / beta).log() + sign * growth
    return divergence.to(p._like.dtype).expand(shape)


def _log_growth(start: Tensor, shift: Tensor, count: Tensor) -> Tensor:
    """The sum of `log(1 + shift / (start + i))` over `i < count`.

    It is symmetric in `shift` and `count`, and its rounding goes with the smaller of the two.
    """
    less = shift < count
    small, large = torch.where(less, shift, count), torch.where(less, count, shift)
    change = log_gamma_ratio(start + large, small) - log_gamma_ratio(start, small)
    return change + small * (large / start).log1p()
