"""The copula of independent coordinates."""

import torch
from torch import Generator, Size, Tensor

from ..core import noise
from ..core.parameters import Device, TensorLike, as_count, working_dtype
from ..special.tails import Tails
from . import fitting
from .base import Copula, Estimate, exact
from .cube import choose_tails


class IndependenceCopula(Copula):
    """The uniform law on the unit cube, `C(u) = prod(u)`.

    Args:
        dim: the number of coordinates `d`.
        dtype: the dtype of draws.
        device: their device.

    Example:
        >>> rv.IndependenceCopula(2).cdf([0.5, 0.2])
        tensor(0.1000)
    """

    def __init__(
        self,
        dim: int = 2,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
        validate_args: bool | None = None,
    ) -> None:
        self.dim = as_count("dim", dim, 1)
        like = torch.zeros((), dtype=working_dtype(dtype), device=device)
        arguments = {"dim": self.dim, "dtype": like.dtype, "device": like.device}
        super().__init__(arguments, (self.dim,), validate_args, like=like)

    @classmethod
    def fit(cls, u: TensorLike, *, validate_args: bool | None = None) -> "IndependenceCopula":
        """The copula with the dimension, dtype and batch of rows `u`, of shape `(..., n, d)`."""
        return cls._fit(*fitting.observations(u), validate_args)

    @classmethod
    def _fit(
        cls, tails: Tails, dtype: torch.dtype, validate_args: bool | None
    ) -> "IndependenceCopula":
        rows = tails.log_lower
        law = cls(rows.shape[-1], dtype=dtype, device=rows.device, validate_args=validate_args)
        return law.expand(rows.shape[:-2])

    def entropy(self) -> Tensor:
        return self._like.new_zeros(self.batch_shape)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return noise.uniform(shape + self.event_shape, self._like, generator)

    def _draw_missing(self, tails: Tails, observed: Tensor, generator: Generator | None) -> Tails:
        return choose_tails(observed, tails, self._draw_tails(observed.shape[:-1], generator))

    def _log_prob(self, value: Tensor) -> Tensor:
        return value.new_zeros(value.shape[:-1])

    def _log_prob_tails(self, tails: Tails) -> Tensor:
        return self._log_prob(tails.log_lower)

    def _log_prob_observed(self, tails: Tails, observed: Tensor) -> Tensor:
        return self._log_prob_tails(tails)

    def _cdf(self, tails: Tails, num_points: int) -> Estimate:
        return exact(tails.log_lower.sum(-1).exp())

    def _rotated_cdf(self, flip: tuple[int, ...], tails: Tails, num_points: int) -> Estimate:
        return self._cdf(tails, num_points)

    def _rosenblatt(self, tails: Tails) -> Tails:
        return tails

    def _inverse_rosenblatt(self, tails: Tails) -> Tails:
        return tails

    def _marginal(self, index: tuple[int, ...]) -> "IndependenceCopula":
        return IndependenceCopula(**{**self._arguments, "dim": len(index)}, validate_args=False)

    def _kendall_tau(self) -> Tensor:
        return self._like.new_zeros(())

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        return self._kendall_tau(), self._kendall_tau()

    def _discordant_tail_dependence(self) -> Tensor:
        return self._kendall_tau()
