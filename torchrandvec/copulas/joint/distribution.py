"""A copula joined to its marginals."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Generator, Size, Tensor
from torch.distributions import Distribution as Law
from torch.distributions.constraints import Constraint, dependent_property

from ...core.backend.device import known_true, needs_grad
from ...core.distribution import Distribution
from ...core.parameters import TensorLike, as_tensors, broadcast_shapes
from ...core.stock.casting import moved
from ...core.storage import tensors_in
from ...core.validation import require, require_that
from ...special.tails import Tails
from ...vector.coordinates import Index, as_coordinates
from ..base import Copula
from ..cube import CubeDistribution, pick
from . import discrete, faces
from .incomplete import masked_rows
from .marginals import Marginals


class CopulaDistribution(Distribution):
    """The law of `x[j] = F[j]^-1(u[j])`, for a draw `u` of a copula and marginal CDFs `F[j]`.

    Its density is `c(F(x)) prod f[j](x[j])`, and on the edge of the support the limit of that.
    Probabilities pass between the two parts as the logarithms of both tails, so points far out on
    either side keep their exact density. Gradients reach the parameters of both parts.

    With discrete marginals there is no `rsample`, and `log_prob` is the copula's probability of the
    value's cell. It is provided for one discrete coordinate, or for two coordinates in all.

    Args:
        copula: the law of `u`, on the unit cube in `d` dimensions.
        marginals: a list of `d` scalar torch or Pyro distributions, or one whose last batch axis
            broadcasts to `d`. Other batch axes broadcast with the copula's.

    Example:
        >>> from pyro.distributions import Exponential, Gamma
        >>> copula = rv.GaussianCopula([[1, 0.5], [0.5, 1]])
        >>> law = rv.CopulaDistribution(copula, [Exponential(1.0), Gamma(4.0, 4.0)])
        >>> law.variance
        tensor([1.0000, 0.2500])
        >>> law.condition(0, 3.0).rsample((5,)).shape
        torch.Size([5, 1])
    """

    def __init__(
        self,
        copula: CubeDistribution,
        marginals: Law | Sequence[Law],
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(copula, CubeDistribution):
            raise ValueError(
                f"copula must be a copula, such as GaussianCopula, but got {type(copula).__name__}"
            )
        self._marginals = Marginals(marginals, copula.event_shape[0])
        own = copula._like.new_zeros(() if copula._goes_anywhere() else (0,))
        like = as_tensors(copula=own, **self._marginals.likes)[0]
        self._marginals.move(like)
        self._copula = moved(copula, like.dtype, like.device)
        self._discrete = self._marginals.discrete
        self.has_rsample = not self._discrete
        self._draws_in_a_loop = bool(self._discrete)
        super().__init__(
            {"copula": self._copula, "marginals": self._marginals.argument},
            copula.event_shape,
            validate_args,
            batch_shapes={"copula": copula.batch_shape, **self._marginals.batch_shapes},
            like=like,
        )

    @dependent_property(event_dim=1)
    def support(self) -> Constraint:
        return self._marginals.support

    @property
    def copula(self) -> CubeDistribution:
        return self._expand_to_own_batch(self._copula)  # type: ignore[arg-type, return-value]

    @property
    def marginals(self) -> Law | list[Law]:
        """The marginals as they were given, in this law's dtype."""
        return self._marginals.argument

    @property
    def mean(self) -> Tensor:
        self._require_uniform_coordinates("mean")
        return self._expanded(self._marginals.each(lambda law: law.mean), 1)

    @property
    def variance(self) -> Tensor:
        self._require_uniform_coordinates("variance")
        return self._expanded(self._marginals.each(lambda law: law.variance), 1)

    def entropy(self) -> Tensor:
        """The copula's entropy plus those of the marginals, if all of them are continuous."""
        self._require_uniform_coordinates("entropy")
        if self._discrete:
            raise NotImplementedError("the entropy with discrete marginals has no closed form")
        total = self._marginals.each(lambda law: law.entropy()).sum(-1)
        return self._expanded(self._copula.entropy() + total)

    def cdf(self, value: TensorLike) -> Tensor:
        """`P(X <= value)` for a value in the support, as accurate as the copula's `cdf`."""
        self._require_uniform_coordinates("cdf")
        law, value = self._align_with("value", value)
        shape = self._copula._require_rows("value", value, self._event_shape[0])
        if self._validate_args:
            self._validate_sample(value)
        if (side := law._marginals.sides(value)) is None:
            u = law._marginals.tails(value).probability
        else:
            tails = law._marginals.tails(law._marginals.typical_where(side != 0, value))
            u = torch.where(side == 0, tails.probability, side > 0)
        result = law._copula.cdf(u)
        return result.expand(torch.broadcast_shapes(shape, self._batch_shape))

    def marginal(self, index: Index) -> "CopulaDistribution":
        """The law of the coordinates `index`, in that order. An integer `j` stands for `[j]`."""
        kept = tuple(as_coordinates("index", index, self._event_shape[0]))
        if not kept:
            raise ValueError("index must name at least one coordinate, but got none")
        return self._expand_to_own_batch(self._marginal(kept))

    def condition(self, index: Index, value: TensorLike) -> "CopulaDistribution":
        """The law of the other coordinates, in their order, given `x[index] = value`.

        `value` has shape `(..., len(index))`, and its leading axes join the batch. For one
        coordinate it may also be a single number. The given coordinates must be continuous.
        """
        given = self._copula._given_coordinates(index)
        if any(j in self._discrete for j in given):
            raise ValueError(
                f"index must name continuous coordinates, but got {list(given)} "
                f"where {list(self._discrete)} are discrete"
            )
        law, value = self._align_with("value", value)
        value, known = value if value.dim() else value[None], law._marginals.chosen(given)
        self._copula._require_rows("value", value, len(given))
        broadcast_shapes({"value": value.shape[:-1], "the distribution": self._batch_shape})
        if self._validate_args:
            require("value", value, known.support)
        tails = known.tails(value)
        if self._validate_args:
            inside = tails.log_odds.isfinite()
            require_that("value", value.expand(inside.shape), inside, "strictly inside the support")
        free = tuple(j for j in range(self._event_shape[0]) if j not in given)
        copula, rest = law._copula._condition_tails(given, tails), law._marginals.chosen(free)
        return self._expand_to_own_batch(
            CopulaDistribution(copula, rest.argument, self._validate_args)
        )

    def _marginal(self, index: tuple[int, ...]) -> "CopulaDistribution":
        copula, marginals = self._copula._marginal(index), self._marginals.chosen(index)
        return CopulaDistribution(copula, marginals.argument, self._validate_args)

    def _tails_inside(self, value: Tensor) -> Tails:
        """The tails of values to condition on, which on an edge would be infinite."""
        tails = self._marginals.tails(value)
        if self._validate_args and (side := self._marginals.sides(value)) is not None:
            require_that(
                "value", value.expand(side.shape), side == 0, "strictly inside the support"
            )
        return tails

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return self._marginals.quantile(self._copula._draw_tails(shape, generator))

    def _log_prob(self, value: Tensor, observed: Tensor | None = None) -> Tensor:
        """Given a mask, the density of the observed coordinates, if all are continuous."""
        if self._discrete and value.dtype != torch.float64:
            return self._widened()._log_prob(value.double()).to(value.dtype)
        marginals = self._marginals
        if observed is not None:
            value = marginals.typical_where(~observed, value)
        side = marginals.sides(value)
        inner = value if side is None else marginals.typical_where(side != 0, value)
        dependence, tails = partial(self._log_dependence, inner, observed), marginals.tails(inner)
        if side is None:
            result, own = dependence(tails), marginals.log_probs(value)
        else:
            result = faces.log_limit(dependence, tails, side, len(self._parameter_shape))
            own = self._marginal_log_probs_on_edges(value, inner, side)
        continuous = tuple(j for j in range(value.shape[-1]) if j not in self._discrete)
        if not continuous:
            return result
        if observed is not None:
            own = torch.where(observed, own, 0.0)
        if self._discrete:  # the cell's probability has the masses in it
            own, tails = pick(own, continuous), Tails(*(pick(each, continuous) for each in tails))
        result = result + own.sum(-1)
        if known_true(result.isfinite, result):
            return result
        # Where a tail has overflowed, the marginal's density has too.
        result = result.masked_fill(tails.log_odds.isinf().any(-1), -math.inf)
        if side is not None:
            result = result.masked_fill(marginals.beyond_the_edges(value).any(-1), -math.inf)
            if self._validate_args:
                rows = value.expand(*result.shape, -1)
                met = ~result.isnan() | (side == 0).all(-1)
                require_that("value", rows, met, faces.EXPECTED)
        return result

    def _log_dependence(self, value: Tensor, observed: Tensor | None, tails: Tails) -> Tensor:
        """The copula's log density; with discrete coordinates, integrated over their cell."""
        if observed is not None:
            return self._copula._log_prob_observed(*masked_rows(self._copula, tails, observed))
        if not self._discrete:
            return self._copula._log_prob_tails(tails)
        discrete.require_tractable(self._copula, self._discrete)
        counts = self._marginals.chosen(self._discrete)
        low, high = counts.tails(pick(value, self._discrete) - 1).log_odds, tails.log_odds
        if len(self._discrete) > 1:
            blamed = value if self._validate_args else None
            return discrete.log_rectangle(self._copula, low, high, blamed)  # type: ignore[arg-type]
        return discrete.log_interval(self._copula, self._discrete[0], low[..., 0], high)

    def _marginal_log_probs_on_edges(self, value: Tensor, inner: Tensor, side: Tensor) -> Tensor:
        """Each coordinate's own log density, with a gradient only where it is finite."""
        with torch.no_grad():
            own = self._marginals.log_probs(value).detach()
            own = own.masked_fill(own.isnan() & (side != 0), -math.inf)  # as at `LogNormal`'s 0
        if not needs_grad(value, *tensors_in(self._marginals.argument)):
            return own
        finite = own.isfinite()
        points = torch.where(finite & (side != 0), value.detach(), inner)
        return torch.where(finite, self._marginals.log_probs(points), own)

    def _goes_anywhere(self) -> bool:
        return self._copula._goes_anywhere() and self._marginals.go_anywhere

    def _require_uniform_coordinates(self, what: str) -> None:
        if not isinstance(self._copula, Copula):
            raise NotImplementedError(f"the {what} of a conditional law has no closed form")

    def _for_one_call(self) -> "CopulaDistribution":
        law = super()._for_one_call()
        law._copula = self._copula._for_one_call()
        return law
