"""The survival copula of any copula."""

from typing import Any

from torch import Generator, Size, Tensor

from ..core.parameters import TensorLike
from . import fitting
from .archimedean.clayton import ClaytonCopula
from .base import Copula
from .rotated import RotatedCopula, require_family


class SurvivalCopula(RotatedCopula):
    """The law of `1 - U`, the rotation of all coordinates, which swaps a copula's two tails.

    `1 - u` is never formed, so the density stays exact where that would round to 1.

    Args:
        copula: the law of `U`.

    Example:
        >>> lower, upper = rv.SurvivalCopula(rv.ClaytonCopula(2.0)).tail_dependence()
        >>> lower[0, 1], upper[0, 1]
        (tensor(0.), tensor(0.7071))
    """

    def __init__(self, copula: Copula, validate_args: bool | None = None) -> None:
        everything = range(copula._dim if isinstance(copula, Copula) else 0)
        super().__init__(copula, list(everything), validate_args)
        self._arguments = {"copula": copula}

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
        require_family(family)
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
        require_family(family)
        tails, dtype = fitting.observations(u)
        copula = family._fit(tails.flipped, dtype, validate_args, **options)
        return cls(copula, validate_args=validate_args)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return self._copula._draw_complement(shape, generator)

    def _draw_complement(self, shape: Size, generator: Generator | None) -> Tensor:
        return self._copula._draw(shape, generator)

    def _marginal(self, index: tuple[int, ...]) -> "SurvivalCopula":
        return SurvivalCopula(self._copula._marginal(index), validate_args=False)

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        lower, upper = self._copula._tail_dependence()
        return upper, lower
