"""The Clayton copula."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ...core import noise
from ...core.cpu.blocks import map_elements
from ...core.distribution import Parameter, once_per_call
from ...core.parameters import TensorLike, as_count, as_tensors
from ...core.validation import require_that, validating
from ...special.tails import Tails, log_complement
from .. import fitting
from ..base import Copula, Estimate, exact
from ..cube import inside
from ..quasi_monte_carlo import integrate
from .clayton_generator import (
    depths_after,
    joint_depth,
    log_kernel,
    log_kernel_at,
    probabilities_after,
    rise,
)

_LARGEST_FITTED_THETA = 1e6
# Inclusion and exclusion has 2^d terms, and as many rounding errors.
_EXACT_SURVIVAL_UP_TO = 10


class ClaytonCopula(Copula):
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

    theta = Parameter()

    def __init__(self, theta: TensorLike, dim: int = 2, validate_args: bool | None = None) -> None:
        (self._theta,) = as_tensors(theta=theta)
        self.dim = as_count("dim", dim, 1)
        super().__init__({"theta": self._theta, "dim": self.dim}, (self.dim,), validate_args)

    @classmethod
    def from_kendall_tau(
        cls, tau: TensorLike, dim: int = 2, *, validate_args: bool | None = None
    ) -> "ClaytonCopula":
        """The copula in which every pair has Kendall's `tau`, one number for each batch member."""
        (tau,) = as_tensors(tau=tau)
        if validating(validate_args):
            expected = "at least 0 and below 1 (one number for all pairs, not a matrix)"
            require_that("tau", tau, (tau >= 0) & (tau < 1), expected)
        return cls(2 * tau / (1 - tau), dim, validate_args=validate_args)

    @classmethod
    def fit(cls, u: TensorLike, *, validate_args: bool | None = None) -> "ClaytonCopula":
        """Maximum likelihood for rows `u` of shape `(..., n, d)`; the result has no gradient.

        Data without positive dependence give `theta = 0`. Identical columns have no maximum: the
        search then stops at `theta = 1e6` with a warning.
        """
        return cls._fit(*fitting.observations(u), validate_args)

    @classmethod
    def _fit(cls, tails: Tails, dtype: torch.dtype, validate_args: bool | None) -> "ClaytonCopula":
        dim = tails.log_lower.shape[-1]

        def likelihood(theta: Tensor) -> Tensor:
            law = ClaytonCopula(theta[..., None], dim, validate_args=False)
            return law._log_prob_tails(tails).mean(-1)

        theta = fitting.maximize(likelihood, tails, unit=0.2, limit=_LARGEST_FITTED_THETA)
        fitting.warn_if(theta >= _LARGEST_FITTED_THETA, "theta grows: the columns are identical")
        return cls(theta.to(dtype), dim, validate_args=validate_args)

    def entropy(self) -> Tensor:
        theta = self._theta[..., None]
        j = self._positions(1, self._dim)
        terms = (self._dim - j) * theta / (1 + j * theta) - torch.log1p(j * theta)
        return self._expanded(terms.sum(-1))

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        log_w = self._draw_log_uniform(shape + self.event_shape, generator)
        return inside(probabilities_after(log_w, self._rates(self._dim), self._theta[..., None]))

    def _draw_complement(self, shape: Size, generator: Generator | None) -> Tensor:
        return inside(-torch.expm1(-self._draw_depths(shape + self.event_shape, generator)))

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        return _tails_at(self._draw_depths(shape + self.event_shape, generator))

    def _draw_given(
        self, order: tuple[int, ...], given: Tails, shape: Size, generator: Generator | None
    ) -> Tails:
        free = self._dim - given.log_lower.shape[-1]
        start = joint_depth(-given.log_lower, self._theta[..., None])[..., None]
        return _tails_at(self._draw_depths(Size((*shape, free)), generator, start))

    def _draw_depths(
        self, shape: Size, generator: Generator | None, start: Tensor | None = None
    ) -> Tensor:
        return self._invert(self._draw_log_uniform(shape, generator), start)

    def _draw_log_uniform(self, shape: Size, generator: Generator | None) -> Tensor:
        # On a CPU, log1p is faster than log.
        return noise.uniform(shape, self._theta, generator).neg_().log1p_()

    def _invert(self, log_w: Tensor, start: Tensor | None = None) -> Tensor:
        """The depths `-log u` of the last coordinates, after others of joint depth `start`."""
        return depths_after(log_w, self._rates(log_w.shape[-1]), self._theta[..., None], start)

    def _rates(self, count: int) -> Tensor:
        """Those of the last coordinates.

        Coordinate `j` raises the joint depth by an exponential step of rate `1 + j theta`,
        whatever came before.
        """
        return 1 + self._positions(self._dim - count, self._dim) * self._theta[..., None]

    def _log_prob(self, value: Tensor) -> Tensor:
        return log_kernel_at(value, self._theta[..., None]) + self._log_constant

    def _log_prob_tails(self, tails: Tails) -> Tensor:
        return log_kernel(-tails.log_lower, self._theta[..., None]) + self._log_constant

    @once_per_call
    def _log_constant(self) -> Tensor:
        return torch.log1p(self._positions(1, self._dim) * self._theta[..., None]).sum(-1)

    def _cdf(self, tails: Tails, num_points: int) -> Estimate:
        return exact((-joint_depth(-tails.log_lower, self._theta[..., None])).exp())

    def _survival_cdf(self, tails: Tails, num_points: int) -> Estimate:
        depths, theta = torch.broadcast_tensors(-tails.log_upper, self._theta[..., None])
        if self._dim <= _EXACT_SURVIVAL_UP_TO:
            columns = depths.unbind(-1)
            return exact(
                map_elements(_inclusion_exclusion, theta[..., 0], *columns, cost=2**self._dim)
            )
        limits = depths.sort(-1).values
        return integrate(
            lambda w: _chance_of_staying_below(limits, theta[..., 0], w),
            self._dim,
            limits,
            num_points,
        )

    def _discordant_cdf(self, tails: Tails) -> Tensor:
        first, second = (-tails.log_lower).unbind(-1)
        return (-first).exp() * -torch.expm1(-rise(second - first, second, self._theta))

    def _rosenblatt(self, tails: Tails) -> Tails:
        height, exponentials = self._theta.new_zeros(()), []
        for j, depth in enumerate((-tails.log_lower).unbind(-1)):
            step = rise(depth - height, depth, self._theta)
            height = height + step
            exponentials.append((1 + j * self._theta) * step)
        return _tails_at(torch.stack(exponentials, -1))

    def _inverse_rosenblatt(self, tails: Tails) -> Tails:
        return _tails_at(self._invert(tails.log_lower))

    def _marginal(self, index: tuple[int, ...]) -> "ClaytonCopula":
        return ClaytonCopula(self._theta, len(index), validate_args=False)

    def _kendall_tau(self) -> Tensor:
        return (self._theta / (self._theta + 2))[..., None, None]

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        lower = (-1 / self._theta.clamp_min(1e-4)).exp2()[..., None, None]  # 2^-10000 is zero
        return lower, torch.zeros_like(lower)

    def _positions(self, start: int, stop: int) -> Tensor:
        return torch.arange(start, stop, dtype=self._theta.dtype, device=self._theta.device)


def _tails_at(depths: Tensor) -> Tails:
    return Tails(-depths, log_complement(-depths.clamp_min(torch.finfo(depths.dtype).tiny)))


def _inclusion_exclusion(theta: Tensor, *depths: Tensor) -> Tensor:
    """The chance that every depth stays below its limit, as a signed sum over subsets."""
    theta = theta[..., None]
    joint = torch.zeros_like(depths[0])[..., None]
    signs = joint.new_ones(1)
    for depth in depths:
        extended = joint + rise(depth[..., None] - joint, depth[..., None], theta)
        joint, signs = torch.cat([joint, extended], -1), torch.cat([signs, -signs])
    # The signs sum to zero, and `expm1` keeps each term as small as the limits are.
    return torch.expm1(-joint) @ signs


def _chance_of_staying_below(limits: Tensor, theta: Tensor, w: Tensor) -> Tensor:
    """The same chance along one path, each of whose steps is drawn from `w` within its limit."""
    height, chance = torch.zeros_like(w[..., 0]), torch.ones_like(w[..., 0])
    for j, limit in enumerate(limits.unbind(-1)):
        rate = 1 + j * theta
        allowed = -torch.expm1(-rate * rise(limit - height, limit, theta))
        height, chance = height - torch.log1p(-w[..., j] * allowed) / rate, chance * allowed
    return chance
