"""What every copula shares."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import linalg, noise
from ..core.cpu.blocks import fill_rows
from ..core.parameters import TensorLike, as_count
from ..core.validation import require
from ..special.tails import Tails
from ..vector.coordinates import Index, as_coordinates
from .conditional import ConditionalCopula
from .cube import CubeDistribution, inside, join_tails, slice_tails

C = TypeVar("C", bound="Copula")
_NUM_POINTS = 8192
# The faces of the cube are moved in by this much, where every logarithm is finite.
_FACE = 1e-300


class Estimate(NamedTuple):
    """A probability and the standard error of its quasi-Monte Carlo estimate, if it is one."""

    value: Tensor
    error: Tensor


class Copula(CubeDistribution):
    """A law on the open unit cube whose every coordinate is uniform."""

    @property
    def mean(self) -> Tensor:
        return self._like.new_full((), 1 / 2).expand(self.batch_shape + self.event_shape)

    @property
    def variance(self) -> Tensor:
        return self._like.new_full((), 1 / 12).expand(self.batch_shape + self.event_shape)

    def cdf(self, value: TensorLike, *, num_points: int = _NUM_POINTS) -> Tensor:
        """`P(U <= value)` on the closed cube; see `cdf_with_error`."""
        return self.cdf_with_error(value, num_points=num_points).value

    def cdf_with_error(self, value: TensorLike, *, num_points: int = _NUM_POINTS) -> Estimate:
        """`P(U <= value)` and its standard error, which is zero where the result is exact.

        Above two dimensions the Gaussian and t copulas average over `num_points` fixed
        quasi-Monte Carlo points, so every call gives the same result and uses no random stream.
        """
        num_points = as_count("num_points", num_points, 8)
        law, value = self._align_with("value", value)
        shape = self._require_rows("value", value, self._dim)
        if self._validate_args:
            require("value", value, stock.independent(stock.unit_interval, 1))

        def estimate(law: Copula, u: Tensor) -> Tensor:
            lower, upper = (torch.where(p == 0, p + _FACE, p) for p in (u, 1 - u))
            tails = Tails(
                torch.where(u < 0.5, lower.log(), torch.log1p(-upper.clamp_max(0.75))),
                torch.where(u < 0.5, torch.log1p(-lower.clamp_max(0.75)), upper.log()),
            )
            both = torch.stack(law._cdf(tails, num_points), -1)
            return both.clamp(0, 1) * (u > 0).all(-1, keepdim=True)

        return Estimate(*law._in_float64(estimate, value).expand(*shape, 2).unbind(-1))

    def rosenblatt(self, u: TensorLike) -> Tensor:
        """`w[j] = P(U[j] <= u[j] | u[:j])`, which turns draws into independent uniforms."""
        return self._transform("u", u, lambda law, tails: law._rosenblatt(tails))

    def inverse_rosenblatt(self, w: TensorLike) -> Tensor:
        """The inverse of `rosenblatt`, which turns independent uniforms into draws."""
        return self._transform("w", w, lambda law, tails: law._inverse_rosenblatt(tails))

    def marginal(self: C, index: Index) -> C:
        """The copula of the coordinates `index`, in that order."""
        kept = as_coordinates("index", index, self._dim)
        if not kept:
            raise ValueError("index must name at least one coordinate, but got none")
        law = self._marginal(tuple(kept))
        law._validate_args = self._validate_args
        return self._expand_to_own_batch(law)

    def condition(self, index: Index, value: TensorLike) -> ConditionalCopula:
        """The law of the other coordinates, in their order, given `u[index] = value`.

        `value` has shape `(..., len(index))`, and its leading axes join the batch. For one
        coordinate it may also be a single number.
        """
        return ConditionalCopula(self, index, value, validate_args=self._validate_args)

    def kendall_tau(self) -> Tensor:
        """Kendall's tau of each pair of coordinates, of shape `(..., d, d)`."""
        return self._pairwise(self._kendall_tau())

    def tail_dependence(self) -> tuple[Tensor, Tensor]:
        """The lower and upper coefficients of each pair, both of shape `(..., d, d)`.

        The lower one is the limit of `P(U[i] < p | U[j] < p)` as `p` falls to zero.
        """
        lower, upper = self._tail_dependence()
        return self._pairwise(lower), self._pairwise(upper)

    # A family writes `_log_prob_tails`, `_marginal` and these, from its unexpanded parameters.

    def _cdf(self, tails: Tails, num_points: int) -> Estimate:
        """`P(U <= u)`, in float64."""
        raise NotImplementedError

    def _rotated_cdf(self, flip: tuple[int, ...], tails: Tails, num_points: int) -> Estimate:
        """`_cdf` after the coordinates `flip` have become `1 - U`, with relative accuracy."""
        if not flip:
            return self._cdf(tails, num_points)
        raise NotImplementedError(f"a rotated {type(self).__name__} has no cdf")

    def _rosenblatt(self, tails: Tails) -> Tails:
        raise NotImplementedError

    def _inverse_rosenblatt(self, tails: Tails) -> Tails:
        raise NotImplementedError

    def _kendall_tau(self) -> Tensor:
        """Anything that broadcasts to `(..., d, d)`; the diagonal is ignored."""
        raise NotImplementedError

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        """Two results like that of `_kendall_tau`."""
        raise NotImplementedError

    def _discordant_tail_dependence(self) -> Tensor:
        """The limit of `P(U[i] < p | U[j] > 1 - p)`, in a shape like that of `_kendall_tau`."""
        raise NotImplementedError(f"a rotated {type(self).__name__} has no tail_dependence")

    # These follow from the above, and a family replaces them where it has a cheaper way.

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        return self._inverse_rosenblatt(self._draw_independent(shape, self._dim, generator))

    def _draw_complement(self, shape: Size, generator: Generator | None) -> Tensor:
        """Draws of `1 - U`, with relative accuracy near zero."""
        return inside(self._draw_tails(shape, generator).flipped.probability)

    def _draw_given(
        self, order: tuple[int, ...], given: Tails, shape: Size, generator: Generator | None
    ) -> Tails:
        count = given.log_lower.shape[-1]
        known = self._marginal(order[:count])._rosenblatt(given)
        uniforms = join_tails(known, self._draw_independent(shape, self._dim - count, generator))
        return slice_tails(self._marginal(order)._inverse_rosenblatt(uniforms), count)

    def _draw_independent(self, shape: Size, count: int, generator: Generator | None) -> Tails:
        return Tails.of(noise.uniform((*shape, count), self._like, generator))

    def _condition_tails(self, index: tuple[int, ...], tails: Tails) -> ConditionalCopula:
        return ConditionalCopula(
            self, index, log_odds=tails.log_odds, validate_args=self._validate_args
        )

    def _pairwise(self, entries: Tensor) -> Tensor:
        diagonal = linalg.identity_like(self._like.new_empty(self._dim)).bool()
        return self._expanded(torch.where(diagonal, 1.0, entries), 2)

    def _transform(
        self: C, name: str, points: TensorLike, transform: Callable[[C, Tails], Tails]
    ) -> Tensor:
        law, points = self._align_with(name, points)
        shape = self._require_rows(name, points, self._dim)
        if self._validate_args:
            require(name, points, self.support)
        moved = law._in_float64(lambda law, u: transform(law, Tails.of(u)).probability, points)
        return inside(moved).expand(*shape, self._dim)

    def _in_float64(self: C, function: Callable[[C, Tensor], Tensor], u: Tensor) -> Tensor:
        """`function(law, u)`, which maps rows to rows, in float64 and in blocks."""
        law = (self if u.dtype == torch.float64 else self._widened())._for_one_call()
        outer = u.shape[: max(0, u.dim() - 1 - len(self._parameter_shape))]
        if not self._splits(outer, u):
            return function(law, u.double()).to(u.dtype)
        rows = u.reshape(-1, *u.shape[len(outer) :])
        result = fill_rows(
            lambda start, stop: function(law, rows[start:stop].double()).to(u.dtype),
            len(rows),
            self._numbers_per_draw,
            u,
        )
        return result.view(outer + result.shape[1:])


def exact(value: Tensor) -> Estimate:
    """A probability that has no sampling error."""
    return Estimate(value, torch.zeros_like(value))
