"""Brownian motion."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ...core.distribution import (
    Parameter,
    once_per_call,
)
from ...core.parameters import TensorLike, as_tensors
from ...core.validation import require_shape
from ..supports import Pinned, differences
from .base import BrownianLaw, increment_form, unrounded


class BrownianMotion(BrownianLaw):
    """`X(t) = drift t + scale W(t)` at given times, where `W` is a Wiener process with `W(0) = 0`.

    Increments are independent, with the law `N(drift dt, scale^2 dt)`. Times may start at 0 and
    may repeat; the density is then that of the points that remain free.

    Args:
        times: non-negative times in rising order, of shape `(..., m)`.
        drift: the mean change in unit time.
        scale: the standard deviation of the change in unit time.

    Example:
        >>> motion = rv.BrownianMotion([0, 0.25, 4], drift=1, scale=2)
        >>> motion.mean, motion.stddev
        (tensor([0.0000, 0.2500, 4.0000]), tensor([0., 1., 4.]))
    """

    arg_constraints = {"times": stock.real_vector, "drift": stock.real, "scale": stock.positive}
    drift = Parameter()

    def __init__(
        self,
        times: TensorLike,
        drift: TensorLike = 0.0,
        scale: TensorLike = 1.0,
        validate_args: bool | None = None,
    ) -> None:
        self._times, self._drift, self._scale = as_tensors(times=times, drift=drift, scale=scale)
        require_shape("times", self._times, "m")
        arguments = {"times": self._times, "drift": self._drift, "scale": self._scale}
        super().__init__(arguments, self._times.shape[-1:], validate_args)
        if self._validate_args:
            self._require_rising("non-negative and in rising order")

    @property
    def support(self) -> Pinned:
        return Pinned(self._gaps, self._times.new_zeros(()))

    @property
    def _mean(self) -> Tensor:
        return self._drift[..., None] * self._times

    @once_per_call
    def _gaps(self) -> Tensor:  # type: ignore[override]
        return differences(unrounded(self._times)[0]).to(self._like.dtype)

    def _covariance_factors(self) -> tuple[Tensor, Tensor]:
        return self._scale.square()[..., None] * self._times, torch.ones_like(self._times)

    def _transitions(self) -> tuple[Tensor, Tensor]:
        return torch.ones_like(self._times), self._scale.square()[..., None] * self._gaps

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        path = self._standard_path(shape, generator)
        return torch.addcmul(self._mean, self._scale[..., None], path)

    def _log_prob(self, value: Tensor) -> Tensor:
        def form(value: Tensor, gaps: Tensor, weights: Tensor, drift: Tensor) -> Tensor:
            return increment_form(differences(value), gaps, weights, drift)

        def squares(
            value: Tensor, gaps: Tensor, weights: Tensor, drift: Tensor
        ) -> tuple[Tensor, Tensor, Tensor]:
            return differences(value), weights.square(), drift[..., None] * gaps

        batch = self._parameter_shape if self._times.dim() > 1 else Size()
        return self._scored(form, squares, batch, value, self._drift)
