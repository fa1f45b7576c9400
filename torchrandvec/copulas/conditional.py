"""Some coordinates of a copula, given the others."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints
from ..core.distribution import once_per_call
from ..core.parameters import TensorLike, exactly_one
from ..core.validation import require
from ..special.tails import Tails, logit
from ..vector.coordinates import Index
from .cube import CubeDistribution, join, join_tails, pick


class ConditionalCopula(CubeDistribution):
    """The law of a copula's other coordinates, in their order, given `u[index] = value`.

    Its density is the copula's, divided by that of the given coordinates. It lives on the unit
    cube, but its coordinates are not uniform. `copula.condition(index, value)` builds it.

    Args:
        copula: the law of all coordinates.
        index: the `k` given coordinates: an integer, a sequence, a slice or a mask.
        value: their values, of shape `(..., k)`.
        log_odds: `log(value / (1 - value))` in place of `value`, which stays exact near 1.

    Example:
        >>> law = rv.ClaytonCopula(2.0, dim=3).condition([0], [0.01])
        >>> law.event_shape, bool(law.sample((1000,)).median() < 0.05)
        (torch.Size([2]), True)
    """

    arg_constraints = {"value": constraints.open_unit_cube, "log_odds": stock.real_vector}
    copula: CubeDistribution

    def __init__(
        self,
        copula: CubeDistribution,
        index: Index,
        value: TensorLike | None = None,
        *,
        log_odds: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(copula, CubeDistribution) or isinstance(copula, ConditionalCopula):
            raise ValueError(f"copula must be a copula, but got {type(copula).__name__}")
        name, given = exactly_one(value=value, log_odds=log_odds)
        self.index = copula._given_coordinates(index)
        self.copula, given = copula._align_with(name, given)
        self._given = torch.atleast_1d(given)
        copula._require_rows(name, self._given, len(self.index))
        self._free = tuple(j for j in range(copula._dim) if j not in self.index)
        super().__init__(
            {"copula": self.copula, "index": self.index, name: self._given},
            (len(self._free),),
            validate_args,
            batch_shapes={"copula": copula.batch_shape},
        )

    @property
    def value(self) -> Tensor:
        return self._expanded(self._tails.probability if self._in_log_odds else self._given, 1)

    @property
    def log_odds(self) -> Tensor:
        return self._expanded(self._given if self._in_log_odds else logit(self._given), 1)

    def condition(self, index: Index, value: TensorLike) -> "ConditionalCopula":
        """The law of the remaining coordinates; `index` counts among this law's own."""
        given = self._given_coordinates(index)
        law, value = self._align_with("value", value)
        value = value if value.dim() else value[None]
        self._require_rows("value", value, len(given))
        if self._validate_args:
            require("value", value, self.support)
        return law._condition_tails(given, Tails.of(value))

    def _condition_tails(self, index: tuple[int, ...], tails: Tails) -> "ConditionalCopula":
        both = self.index + tuple(self._free[j] for j in index)
        log_odds = join(self._tails.log_odds, tails.log_odds)
        return self._expand_to_own_batch(
            ConditionalCopula(
                self.copula, both, log_odds=log_odds, validate_args=self._validate_args
            )
        )

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        return self.copula._draw_given(self.index + self._free, self._tails, shape, generator)

    def _log_prob_tails(self, tails: Tails) -> Tensor:
        return self.copula._log_prob_tails(self._with_given(tails)) - self._log_prob_of_given

    def _marginal(self, index: tuple[int, ...]) -> "ConditionalCopula":
        copula = self.copula._marginal(self.index + tuple(self._free[j] for j in index))
        given = {"log_odds" if self._in_log_odds else "value": self._given}
        return ConditionalCopula(copula, range(len(self.index)), **given, validate_args=False)

    def _log_prob_observed(self, tails: Tails, observed: Tensor) -> Tensor:
        whole = self._with_given(tails), self._mask_with_given(observed)
        return self.copula._log_prob_observed(*whole) - self._log_prob_of_given

    def _draw_missing(self, tails: Tails, observed: Tensor, generator: Generator | None) -> Tails:
        whole = self._with_given(tails), self._mask_with_given(observed)
        drawn = self.copula._draw_missing(*whole, generator)
        return Tails(*(pick(side, self._free) for side in drawn))

    def _with_given(self, tails: Tails) -> Tails:
        """All of the copula's coordinates, in its order."""
        return Tails(*(pick(side, self._places) for side in join_tails(self._tails, tails)))

    def _mask_with_given(self, observed: Tensor) -> Tensor:
        return pick(join(observed.new_ones(len(self.index)), observed), self._places)

    @property
    def _places(self) -> tuple[int, ...]:
        """Where each of the copula's coordinates stands, with the given ones put first."""
        order = self.index + self._free
        return tuple(order.index(j) for j in range(len(order)))

    @once_per_call
    def _log_prob_of_given(self) -> Tensor:
        return self.copula._marginal(self.index)._log_prob_tails(self._tails)

    @property
    def _in_log_odds(self) -> bool:
        return "log_odds" in self._arguments

    @property
    def _tails(self) -> Tails:
        return Tails.of_log_odds(self._given) if self._in_log_odds else Tails.of(self._given)

    def _for_one_call(self) -> "ConditionalCopula":
        law = super()._for_one_call()
        law.copula = self.copula._for_one_call()
        return law
