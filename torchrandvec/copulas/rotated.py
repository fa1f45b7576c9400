"""Any copula, with some of its coordinates reflected."""

from typing import Any

import torch
from torch import Generator, Size, Tensor
from torch.distributions import kl_divergence

from ..core.distribution import register_divergence
from ..core.parameters import TensorLike
from ..special.tails import Tails
from ..vector.coordinates import Index, as_coordinates
from . import fitting
from .archimedean.clayton import ClaytonCopula
from .base import Copula, Estimate


class RotatedCopula(Copula):
    """The law of `U` after the coordinates `flip` have become `1 - U`.

    Flipping one of a pair turns positive dependence into negative, and flipping both swaps the
    tails. `1 - u` is never formed, so the density stays exact where that would round to 1.

    Args:
        copula: the law of `U`.
        flip: the coordinates to reflect: an integer, a sequence, a slice or a mask.

    Example:
        >>> rv.RotatedCopula(rv.ClaytonCopula(2.0), flip=[0]).kendall_tau()[0, 1]
        tensor(-0.5000)
    """

    def __init__(self, copula: Copula, flip: Index, validate_args: bool | None = None) -> None:
        if not isinstance(copula, Copula):
            raise ValueError(f"copula must be a copula, but got {type(copula).__name__}")
        self._copula = copula
        self.flip = tuple(sorted(as_coordinates("flip", flip, copula._dim)))
        super().__init__(
            {"copula": copula, "flip": self.flip},
            copula.event_shape,
            validate_args,
            batch_shapes={"copula": copula.batch_shape},
            like=copula._like,
        )

    @classmethod
    def fit(
        cls,
        u: TensorLike,
        family: Any = ClaytonCopula,
        *,
        flip: Index,
        validate_args: bool | None = None,
        **options: Any,
    ) -> "RotatedCopula":
        """The rotation of `family.fit`, applied to `u` with the columns `flip` reflected."""
        require_family(family)
        tails, dtype = fitting.observations(u)
        flip = tuple(as_coordinates("flip", flip, tails.log_lower.shape[-1]))
        copula = family._fit(flip_tails(tails, flip), dtype, validate_args, **options)
        return cls(copula, flip, validate_args=validate_args)

    @property
    def copula(self) -> Copula:
        return self._expand_to_own_batch(self._copula)  # type: ignore[arg-type, return-value]

    def entropy(self) -> Tensor:
        return self._expanded(self._copula.entropy())

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        return self._reflected(self._copula._draw_tails(shape, generator))

    def _draw_given(
        self, order: tuple[int, ...], given: Tails, shape: Size, generator: Generator | None
    ) -> Tails:
        count = given.log_lower.shape[-1]
        given = flip_tails(given, self._flip_among(order[:count]))
        drawn = self._copula._draw_given(order, given, shape, generator)
        return flip_tails(drawn, self._flip_among(order[count:]))

    def _draw_missing(self, tails: Tails, observed: Tensor, generator: Generator | None) -> Tails:
        return self._reflected(
            self._copula._draw_missing(self._reflected(tails), observed, generator)
        )

    def _log_prob_tails(self, tails: Tails) -> Tensor:
        return self._copula._log_prob_tails(self._reflected(tails))

    def _log_prob_observed(self, tails: Tails, observed: Tensor) -> Tensor:
        return self._copula._log_prob_observed(self._reflected(tails), observed)

    def _cdf(self, tails: Tails, num_points: int) -> Estimate:
        return self._rotated_cdf((), tails, num_points)

    def _rotated_cdf(self, flip: tuple[int, ...], tails: Tails, num_points: int) -> Estimate:
        once = tuple(j for j in range(self._dim) if (j in flip) != (j in self.flip))
        return self._copula._rotated_cdf(once, tails, num_points)

    def _rosenblatt(self, tails: Tails) -> Tails:
        return self._reflected(self._copula._rosenblatt(self._reflected(tails)))

    def _inverse_rosenblatt(self, tails: Tails) -> Tails:
        return self._reflected(self._copula._inverse_rosenblatt(self._reflected(tails)))

    def _marginal(self, index: tuple[int, ...]) -> "RotatedCopula":
        copula = self._copula._marginal(index)
        return RotatedCopula(copula, self._flip_among(index), validate_args=False)

    def _kendall_tau(self) -> Tensor:
        flipped = self._flipped_mask
        tau = self._copula._kendall_tau()
        return torch.where(flipped[:, None] == flipped, tau, -tau)

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        flipped = self._flipped_mask
        return self._corner_dependence(flipped, flipped), self._corner_dependence(
            ~flipped, ~flipped
        )

    def _discordant_tail_dependence(self) -> Tensor:
        return self._corner_dependence(self._flipped_mask, ~self._flipped_mask)

    def _corner_dependence(self, first_high: Tensor, second_high: Tensor) -> Tensor:
        """The inner copula's coefficient of each pair, in the corner that two masks choose."""
        lower, upper = self._copula._tail_dependence()
        discordant = torch.atleast_2d(self._copula._discordant_tail_dependence())
        return torch.where(
            first_high[:, None],
            torch.where(second_high, upper, discordant.mT),
            torch.where(second_high, discordant, lower),
        )

    @property
    def _flipped_mask(self) -> Tensor:
        yes = self._like.new_ones((), dtype=torch.bool)
        choices = ~yes, yes
        return torch.stack([choices[j in self.flip] for j in range(self._dim)])

    def _flip_among(self, index: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(place for place, j in enumerate(index) if j in self.flip)

    def _reflected(self, tails: Tails) -> Tails:
        return flip_tails(tails, self.flip)

    def _for_one_call(self) -> "RotatedCopula":
        law = super()._for_one_call()
        law._copula = self._copula._for_one_call()
        return law


def flip_tails(tails: Tails, flip: tuple[int, ...]) -> Tails:
    """The tails after the distinct coordinates `flip` have become `1 - u`."""
    dim = tails.log_lower.shape[-1]
    if len(flip) in (0, dim):
        return tails.flipped if flip else tails
    columns = map(Tails, tails.log_lower.unbind(-1), tails.log_upper.unbind(-1))
    sides = zip(*[each.flipped if j in flip else each for j, each in enumerate(columns)])
    return Tails(*(torch.stack(side, -1) for side in sides))


def require_family(family: Any) -> None:
    """Raise unless `family` is a class of copulas that can be fitted."""
    if not (isinstance(family, type) and issubclass(family, Copula) and hasattr(family, "_fit")):
        raise ValueError(
            f"family must be a class such as ClaytonCopula or TCopula, but got {family!r}"
        )


@register_divergence(RotatedCopula, RotatedCopula)
def _rotated_kl(p: RotatedCopula, q: RotatedCopula) -> Tensor:
    """Reflecting both laws alike leaves their divergence as it is."""
    if p.event_shape == q.event_shape and p.flip != q.flip:
        raise NotImplementedError("kl_divergence needs two rotations of the same coordinates")
    return kl_divergence(p.copula, q.copula)
