"""Brownian motion and the Brownian bridge, in time linear in the number of points."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import noise
from ..core.backend.device import known_true
from ..core.backend.memory import require_memory
from ..core.backend.numbers import converted, is_rounded
from ..core.distribution import (
    Distribution,
    Parameter,
    comparable,
    once_per_call,
    register_divergence,
)
from ..core.linalg.block_scores import score_in_blocks
from ..core.parameters import TensorLike, as_tensors
from ..core.validation import require_finite, require_shape, require_that
from .supports import Pinned, differences, extend

_LOG_TWO_PI = math.log(2 * math.pi)


class BrownianLaw(Distribution):
    """A path with independent normal increments, possibly conditioned on where it ends.

    An increment over no time is zero, and is left out of the density.
    """

    has_rsample = True
    times = Parameter(1)
    scale = Parameter()
    _times: Tensor
    _scale: Tensor

    @property
    def mean(self) -> Tensor:
        return self._expanded(self._mean, 1)

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    def variance(self) -> Tensor:
        rising, falling = self._covariance_factors()
        return self._expanded(rising * falling, 1)

    @property
    def covariance_matrix(self) -> Tensor:
        rising, falling = self._covariance_factors()
        count = rising.shape[-1]
        size = 2 * rising.numel() * count * rising.element_size()
        require_memory(f"the covariance matrix of {count} times", size, rising, "use variance")
        upper = (rising[..., :, None] * falling[..., None, :]).triu()
        return self._expanded(upper + upper.triu(1).mT, 2)

    def entropy(self) -> Tensor:
        count, log_normalizer = self._normalizer()
        return self._expanded(log_normalizer + count / 2)

    @property
    def _mean(self) -> Tensor:
        raise NotImplementedError

    @property
    def _gaps(self) -> Tensor:
        """The time that each increment takes."""
        raise NotImplementedError

    def _covariance_factors(self) -> tuple[Tensor, Tensor]:
        """`u` and `v` such that the covariance of points `i <= j` is `u[i] v[j]`."""
        raise NotImplementedError

    def _transitions(self) -> tuple[Tensor, Tensor]:
        """The slope of each point's mean in the point before it, and its variance given that."""
        raise NotImplementedError

    @once_per_call
    def _weights(self) -> tuple[Tensor, Tensor]:
        """Which increments take time, as 0 or 1, and their `1 / sqrt(gap)`, or 1 for the rest."""
        gaps = self._gaps
        moving = (gaps != 0).to(gaps.dtype)
        return moving, (gaps * moving + (1 - moving)).rsqrt()

    def _normalizer(self) -> tuple[Tensor, Tensor]:
        """How many numbers of the path are free, and the log of its normalising constant."""
        moving, weights = self._weights
        count = moving.sum(-1)
        return count, count * (self._scale.log() + _LOG_TWO_PI / 2) - weights.log().sum(-1)

    def _standard_path(self, shape: Size, generator: Generator | None) -> Tensor:
        """Brownian motion without drift, at scale 1, after each increment."""
        moving, weights = self._weights
        z = noise.normal((*shape, moving.shape[-1]), moving, generator)
        return (z * (moving / weights)).cumsum(-1)

    def _scored(
        self, form: Callable[..., Tensor], batch: Size, value: Tensor, *others: Tensor
    ) -> Tensor:
        """The log density from `form(value, gaps, weights, *others)`, the quadratic form.

        `batch` is that over which its passes over the path are repeated.
        """
        moving, weights = self._weights
        tensors = self._gaps, moving * weights, *others
        quadratic = score_in_blocks(form, batch, value, *tensors)
        return -0.5 * quadratic / self._scale.square() - self._normalizer()[1]

    def _require_rising(self, expected: str) -> None:
        gaps = self._gaps
        if not known_true(lambda: gaps >= 0, gaps):
            require_that("times", self._times, (gaps >= 0).all(-1), expected)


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
        return differences(_unrounded(self._times)[0]).to(self._like.dtype)

    def _covariance_factors(self) -> tuple[Tensor, Tensor]:
        return self._scale.square()[..., None] * self._times, torch.ones_like(self._times)

    def _transitions(self) -> tuple[Tensor, Tensor]:
        return torch.ones_like(self._times), self._scale.square()[..., None] * self._gaps

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        path = self._standard_path(shape, generator)
        return torch.addcmul(self._mean, self._scale[..., None], path)

    def _log_prob(self, value: Tensor) -> Tensor:
        def form(value: Tensor, gaps: Tensor, weights: Tensor, drift: Tensor) -> Tensor:
            return _increment_form(differences(value), gaps, weights, drift)

        batch = self._parameter_shape if self._times.dim() > 1 else Size()
        return self._scored(form, batch, value, self._drift)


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
        self._clock, *ends = _unrounded(self._times, *ends) if plain else (self._times, *ends)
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
        arrival = self._scale.log() + (self._span.log() + _LOG_TWO_PI) / 2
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
            return _increment_form(extend(value, start, end).diff(), gaps, weights)

        shared = self._gaps.dim() == 1 and self._start.numel() == self._end.numel() == 1
        batch = Size() if shared else self._parameter_shape
        return self._scored(form, batch, value, self._start, self._end)


def _increment_form(
    increments: Tensor, gaps: Tensor, weights: Tensor, drift: Tensor | None = None
) -> Tensor:
    """The weighted squares of the increments about `drift`, or about the path's own slope.

    Only the last term meets `drift`, so a batch of drifts costs no more passes over the path.
    """
    span = gaps.sum(-1)
    slope = (increments * weights.sign()).sum(-1) / span.masked_fill(span == 0, 1)
    centred = torch.addcmul(increments, slope[..., None], gaps, value=-1)
    form = (centred * weights).square().sum(-1)
    return form if drift is None else form + span * (slope - drift).square()


def _unrounded(times: Tensor, *ends: Tensor) -> tuple[Tensor, ...]:
    """In float64 if the times came as a list: float32 would merge close timestamps."""
    if not is_rounded(times):
        return times, *ends
    return tuple(converted(each, torch.float64, each.device) for each in (times, *ends))


def _named_ends(interval: Any) -> dict[str, TensorLike]:
    if interval is None:
        return {}
    try:
        first, last = interval
    except (TypeError, ValueError):
        raise ValueError(f"interval must be a pair of times, but got {interval!r}") from None
    return {"interval[0]": first, "interval[1]": last}


@register_divergence(BrownianLaw, BrownianLaw)
def _brownian_kl(p: BrownianLaw, q: BrownianLaw) -> Tensor:
    """The sum of the expected divergences of each point given the one before it."""
    p, q, shape = comparable(p, q)
    (slope_p, spread_p), (slope_q, spread_q) = p._transitions(), q._transitions()
    offset = p._mean - q._mean
    misfit = (offset - slope_q * _previous(offset)).square()
    misfit = misfit + (slope_p - slope_q).square() * _previous(p.variance)
    fixed_p, fixed_q = spread_p == 0, spread_q == 0
    spread_q = spread_q.masked_fill(fixed_q, 1)
    ratio = spread_p.masked_fill(fixed_p, 1) / spread_q
    terms = (ratio - 1 - ratio.log() + misfit / spread_q) / 2
    disjoint = (fixed_p != fixed_q) | (fixed_q & (misfit > 0))
    return terms.masked_fill(disjoint, math.inf).sum(-1).expand(shape)


def _previous(path: Tensor) -> Tensor:
    return torch.nn.functional.pad(path[..., :-1], (1, 0))
