"""The Chinese restaurant process."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock
from torch.distributions import register_kl

from ..core import noise
from ..core.backend.device import on_host
from ..core.calls import public_call
from ..core.distribution import Distribution, Parameter, comparable
from ..core.parameters import TensorLike, as_count, as_tensors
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
        """The sum of `alpha / (alpha + i)` over `i < n`."""
        return self._expanded(self._expected_num_tables().to(self._like.dtype))

    def _expected_num_tables(self) -> Tensor:
        return (self._concentration.double()[..., None] / self._totals()).sum(-1)

    def _seated(self) -> Tensor:
        return torch.arange(self.num_customers, device=self._like.device)

    def _totals(self) -> Tensor:
        """`alpha + i` for each customer, in float64."""
        return self._concentration.double()[..., None] + self._seated()

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        # Joining a table in proportion to its size is sitting with a random earlier customer.
        seated, totals = self._seated(), self._totals()
        choice = noise.uniform(shape + self.event_shape, totals, generator) * totals
        joins = choice < seated
        leader = torch.where(joins, choice, seated).long()
        for _ in range((self.num_customers - 1).bit_length()):  # each pass halves every chain
            followed, leader = leader, leader.gather(-1, leader)
            if on_host(leader) and torch.equal(followed, leader):
                break
        return ((~joins).cumsum(-1) - 1).gather(-1, leader).to(self._like.dtype)

    def _log_prob(self, value: Tensor) -> Tensor:
        tables = value.detach().long().clamp(0, self.num_customers - 1)
        ones = torch.ones_like(tables, dtype=torch.float64)
        sizes = torch.zeros_like(ones).scatter_add(-1, tables, ones)
        opened = (sizes > 0).sum(-1) * self._concentration.double().log()
        log_prob = opened + sizes.clamp_min(1).lgamma().sum(-1) - self._totals().log().sum(-1)
        return log_prob.to(value.dtype)


@register_kl(ChineseRestaurant, ChineseRestaurant)
@public_call
def _restaurant_kl(p: ChineseRestaurant, q: ChineseRestaurant) -> Tensor:
    p, q, shape = comparable(p, q)
    log_ratio = (p._concentration.double() / q._concentration.double()).log()
    divergence = p._expected_num_tables() * log_ratio - (p._totals() / q._totals()).log().sum(-1)
    return divergence.to(p._like.dtype).expand(shape)
