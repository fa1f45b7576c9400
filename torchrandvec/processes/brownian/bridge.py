"""The Brownian bridge."""

from typing import Any

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock
from torch.nn.functional import pad

from ...core.distribution import (
    Parameter,
    once_per_call,
)
from ...core.linalg.pairwise import side_by_side
from ...core.parameters import TensorLike, as_tensors
from ...core.validation import require_finite, require_shape, require_that
from ..supports import Pinned, extend
from .base import LOG_TWO_PI, BrownianLaw, increment_form, unrounded


class BrownianBridge(BrownianLaw):
    """Brownian motion that is at `start` at the time `a` and at `end` at the time `b`.

    The mean is the straight line between the two, and the covariance at `s <= t` is
    `scale^2 (s - a) (b - t) / (b - a)`. By default `a` and `b` are the first and last of `times`,
    so a draw begins with `start` and finishes with `end`, and the density is that of the points
    between them.

    Args:
        times: times in rising order, of shape `(..., m)`.
        start: the value at `a`.
        end: the value at `b`.
        scale: the standard deviation of the unconditioned change in unit time.
        interval: the pair `(a, b)`, which must enclose `times`.

    Example:
        >>> rv.BrownianBridge([0, 0.5, 1], start=1, end=3).variance
        tensor([0.0000, 0.2500, 0.0000])
        >>> rv.BrownianBridge([0.5], start=1, end=3, interval=(0, 1)).mean
        tensor([2.])
    """

    arg_constraints = {
        "times": stock.real_vector,
        "start": stock.real,
        "end": stock.real,
        "scale": stock.positive,
    }
    start = Parameter()
    end = Parameter()

    def __init__(
        self,
        times: TensorLike,
        start: TensorLike,
        end: TensorLike,
        scale: TensorLike = 1.0,
        validate_args: bool | None = None,
        *,
        interval: tuple[TensorLike, TensorLike] | None = None,
    ) -> None:
        given = {"times": times, "start": start, "end": end, "scale": scale}
        self._times, self._start, self._end, self._scale, *ends = tensors = as_tensors(
            **given, **_named_ends(interval)
        )
        require_shape("times", self._times, "m")
        arguments: dict[str, Any] = dict(zip(given, tensors), interval=ends or None)
        shapes = {f"interval[{i}]": each.shape for i, each in enumerate(ends)}
        super().__init__(arguments, self._times.shape[-1:], validate_args, batch_shapes=shapes)
        # Ends that are tensors are compared with the times as float32 holds both.
        plain = not any(hasattr(each, "shape") for each in _named_ends(interval).values())
        self._clock, *ends = unrounded(self._times, *ends) if plain else (self._times, *ends)
        self._first, self._last = ends or (self._clock[..., 0], self._clock[..., -1])
        if not ends and self.event_shape[0] < 2:
            raise ValueError("times must hold the two ends when interval is not given, but got one")
        if self._validate_args:
            span = self._span
            require_finite("interval", span)
            self._require_rising("in rising order and within the interval")
            require_that("the time from start to end", span, span > 0, "positive")

    @property
    def support(self) -> Pinned:
        return Pinned(self._gaps, self._start, self._end)

    @property
    def _span(self) -> Tensor:
        return (self._last - self._first).to(self._like.dtype)

    @property
    def _remaining(self) -> Tensor:
        return (self._last[..., None] - self._clock).to(self._like.dtype)

    @once_per_call
    def _fraction(self) -> Tensor:
        return (self._clock - self._first[..., None]).to(self._like.dtype) / self._span[..., None]

    @once_per_call
    def _mean(self) -> Tensor:  # type: ignore[override]
        return torch.lerp(self._start[..., None], self._end[..., None], self._fraction)

    @once_per_call
    def _gaps(self) -> Tensor:  # type: ignore[override]
        return extend(self._clock, self._first, self._last).diff().to(self._like.dtype)

    def _normalizer(self) -> tuple[Tensor, Tensor]:
        count, log_normalizer = super()._normalizer()
        arrival = self._scale.log() + (self._span.log() + LOG_TWO_PI) / 2
        return count - 1, log_normalizer - arrival

    def _covariance_factors(self) -> tuple[Tensor, Tensor]:
        return self._scale.square()[..., None] * self._fraction, self._remaining

    def _transitions(self) -> tuple[Tensor, Tensor]:
        gaps, remaining = self._gaps[..., :-1], self._remaining
        before = remaining + gaps
        kept = remaining / before.masked_fill(before == 0, 1)
        return kept, self._scale.square()[..., None] * gaps * kept

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        path = self._standard_path(shape, generator)
        bridge = torch.addcmul(path[..., :-1], self._fraction, path[..., -1:], value=-1)
        return torch.addcmul(self._mean, self._scale[..., None], bridge)

    def _log_prob(self, value: Tensor) -> Tensor:
        at_start, at_end = (self._clock == each[..., None] for each in (self._first, self._last))

        def form(
            value: Tensor, gaps: Tensor, weights: Tensor, start: Tensor, end: Tensor
        ) -> Tensor:
            # The ends stand in for the points that they fix, so that the gradient reaches them.
            value = torch.where(at_start, start[..., None], value)
            value = torch.where(at_end, end[..., None], value)
            return increment_form(extend(value, start, end).diff(), gaps, weights)

        def squares(
            value: Tensor, gaps: Tensor, weights: Tensor, start: Tensor, end: Tensor
        ) -> tuple[Tensor, Tensor, Tensor]:
            # A step between two free points is their difference. One to an end is a point alone.
            free, precisions = ~(at_start | at_end), weights.square()
            fixed = pad(~free, (1, 1), value=True)
            of_steps = precisions[..., 1:-1] * (free[..., 1:] & free[..., :-1])
            of_points = (
                precisions[..., :-1] * fixed[..., :-2] + precisions[..., 1:] * fixed[..., 2:]
            )
            rises = gaps * ((end - start) / gaps.sum(-1))[..., None]
            mean = start[..., None] + rises[..., :-1].cumsum(-1)
            return (
                side_by_side(value.diff(), value),
                side_by_side(of_steps, of_points * free),
                side_by_side(rises[..., 1:-1], mean),
            )

        shared = self._gaps.dim() == 1 and self._start.numel() == self._end.numel() == 1
        batch = Size() if shared else self._parameter_shape
        return self._scored(form, squares, batch, value, self._start, self._end)


def _named_ends(interval: Any) -> dict[str, TensorLike]:
    if interval is None:
        return {}
    try:
        first, last = interval
    except (TypeError, ValueError):
        raise ValueError(f"interval must be a pair of times, but got {interval!r}") from None
    return {"interval[0]": first, "interval[1]": last}
