"""The survival copula of any copula."""

from typing import Any

from torch import Generator, Size, Tensor
from torch.distributions import kl_divergence, register_kl

from ..core.parameters import TensorLike
from ..special.tails import Tails
from . import fitting
from .archimedean.clayton import ClaytonCopula
from .base import Copula, Estimate


class SurvivalCopula(Copula):
    """The law of `1 - U`, which swaps the lower and upper tails of a copula.

    `1 - u` is never formed, so the density stays exact where that would round to 1.

    Args:
        copula: the law of `U`.

    Example:
        >>> lower, upper = rv.SurvivalCopula(rv.ClaytonCopula(2.0)).tail_dependence()
        >>> lower[0, 1], upper[0, 1]
        (tensor(0.), tensor(0.7071))
    """

    def __init__(self, copula: Copula, validate_args: bool | None = None) -> None:
        if not isinstance(copula, Copula):
            raise ValueError(f"copula must be a copula, but got {type(copula).__name__}")
        self._copula = copula
        super().__init__(
            {"copula": copula},
            copula.event_shape,
            validate_args,
            batch_shapes={"copula": copula.batch_shape},
            like=copula._like,
        )

    @classmethod
    def from_kendall_tau(
        cls,
        tau: TensorLike,
        *arguments: Any,
        family: Any = ClaytonCopula,
        validate_args: bool | None = None,
        **options: Any,
    ) -> "SurvivalCopula":
        """The survival copula of `family.from_kendall_tau(tau, ...)`, which has the same `tau`."""
        _require_family(family)
        copula = family.from_kendall_tau(tau, *arguments, validate_args=validate_args, **options)
        return cls(copula, validate_args=validate_args)

    @classmethod
    def fit(
        cls,
        u: TensorLike,
        family: Any = ClaytonCopula,
        *,
        validate_args: bool | None = None,
        **options: Any,
    ) -> "SurvivalCopula":
        """The survival copula of `family.fit(1 - u, ...)`."""
        _require_family(family)
        tails, dtype = fitting.observations(u)
        copula = family._fit(tails.flipped, dtype, validate_args, **options)
        return cls(copula, validate_args=validate_args)

    @property
    def copula(self) -> Copula:
        return self._expand_to_own_batch(self._copula)  # type: ignore[arg-type, return-value]

    def entropy(self) -> Tensor:
        return self._expanded(self._copula.entropy())

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return self._copula._draw_complement(shape, generator)

    def _draw_complement(self, shape: Size, generator: Generator | None) -> Tensor:
        return self._copula._draw(shape, generator)

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        return self._copula._draw_tails(shape, generator).flipped

    def _draw_given(
        self, order: tuple[int, ...], given: Tails, shape: Size, generator: Generator | None
    ) -> Tails:
        return self._copula._draw_given(order, given.flipped, shape, generator).flipped

    def _log_prob_tails(self, tails: Tails) -> Tensor:
        return self._copula._log_prob_tails(tails.flipped)

    def _cdf(self, tails: Tails, num_points: int) -> Estimate:
        return self._copula._survival_cdf(tails, num_points)

    def _survival_cdf(self, tails: Tails, num_points: int) -> Estimate:
        return self._copula._cdf(tails, num_points)

    def _discordant_cdf(self, tails: Tails) -> Tensor:
        return self._copula._discordant_cdf(Tails(*(side.flip(-1) for side in tails.flipped)))

    def _rosenblatt(self, tails: Tails) -> Tails:
        return self._copula._rosenblatt(tails.flipped).flipped

    def _inverse_rosenblatt(self, tails: Tails) -> Tails:
        return self._copula._inverse_rosenblatt(tails.flipped).flipped

    def _marginal(self, index: tuple[int, ...]) -> "SurvivalCopula":
        return SurvivalCopula(self._copula._marginal(index), validate_args=False)

    def _kendall_tau(self) -> Tensor:
        return self._copula._kendall_tau()

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        lower, upper = self._copula._tail_dependence()
        return upper, lower

    def _for_one_call(self) -> "SurvivalCopula":
        law = super()._for_one_call()
        law._copula = self._copula._for_one_call()
        return law


def _require_family(family: Any) -> None:
    if not (isinstance(family, type) and issubclass(family, Copula) and hasattr(family, "_fit")):
        raise ValueError(
            f"family must be GaussianCopula, TCopula or ClaytonCopula, but got {family!r}"
        )


@register_kl(SurvivalCopula, SurvivalCopula)
def _survival_kl(p: SurvivalCopula, q: SurvivalCopula) -> Tensor:
    """Reflecting both laws leaves their divergence as it is."""
    return kl_divergence(p.copula, q.copula)
