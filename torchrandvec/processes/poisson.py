"""The Poisson process on an interval."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import noise, storage
from ..core.backend import private_torch
from ..core.backend.captures import Captured
from ..core.backend.device import known_true
from ..core.backend.memory import require_memory
from ..core.backend.tables import gauss_legendre
from ..core.backend.tracing import uncompiled
from ..core.distribution import (
    Distribution,
    Parameter,
    comparable,
    once_per_call,
    register_divergence,
)
from ..core.linalg.log_sums import log_weights, weighted_logs
from ..core.parameters import TensorLike, as_count, as_tensor_like, as_tensors, broadcast_shapes
from ..core.validation import require, require_all
from .sequences import sequence_first
from .supports import EventTimes

RateFunction: TypeAlias = Callable[[Tensor], Tensor]

_EMPTY = -1.0
_NODES, _WEIGHTS = gauss_legendre(16)
_PANELS = 64
_CHECK_PANELS = 47  # shares no inner edge with the first rule
_OVERFLOW_EXPONENT = 40.0  # the default length is too short with a probability under exp(-40)
_MOST_SLOTS = 1 << 31


class PoissonProcess(Distribution):
    """The times of the events in `[0, duration]`, at a constant rate or one that varies in time.

    A draw holds the times in rising order, and then -1 in each slot that is left over. Its log
    likelihood is `sum log rate(t_i) - integral of rate`. A varying rate is drawn by thinning
    events that come at the rate `bound`.

    Args:
        rate: a non-negative constant, or a function that maps a tensor of times elementwise to
            rates. The batch axes come last in its argument, so its own parameters broadcast.
        duration: the length of the interval.
        max_events: the number of slots; a draw that needs more is an error. By default it is large
            enough for all but one draw in 1e17, and `log_prob` takes values of any length.
        bound: a number that the function never exceeds, needed only for drawing.
        integral: the function's integral over the interval, in place of quadrature.

    Example:
        >>> rv.PoissonProcess(2.0, 3.0).log_prob([0.5, 1.2])  # 2 log 2 - 6
        tensor(-4.6137)
        >>> process = rv.PoissonProcess(lambda t: 2 * t, 3.0, bound=6.0)
        >>> round(float(process.expected_count), 4)
        9.0
        >>> events = process.sample()
        >>> len(events[events >= 0]) == int(process.count(events))
        True
    """

    arg_constraints = {
        "rate": stock.nonnegative,
        "duration": stock.positive,
        "bound": stock.nonnegative,
        "integral": stock.nonnegative,
    }
    duration = Parameter()
    _draws_in_a_loop = True

    def __init__(
        self,
        rate: TensorLike | RateFunction,
        duration: TensorLike = 1.0,
        max_events: int | None = None,
        validate_args: bool | None = None,
        *,
        bound: TensorLike | None = None,
        integral: TensorLike | None = None,
    ) -> None:
        given = {"duration": duration, "bound": bound, "integral": integral}
        numbers = {name: value for name, value in given.items() if value is not None}
        if not callable(rate) and len(numbers) > 1:
            raise ValueError("bound and integral go with a rate function, but got a constant rate")
        self._function = rate if callable(rate) else None
        numbers["rate"] = _probe(rate, numbers) if callable(rate) else rate
        tensors = dict(zip(numbers, as_tensors(**numbers)))
        self._duration, self._rate = tensors["duration"], tensors["rate"]
        self._bound, self._integral = tensors.get("bound"), tensors.get("integral")
        self._max_events = None if max_events is None else as_count("max_events", max_events, 1)
        arguments = {
            **tensors,
            "rate": rate if callable(rate) else self._rate,
            "max_events": max_events,
        }
        super().__init__(arguments, (), validate_args, batch_shapes={"rate": self._rate.shape})
        if self._max_events is None:
            self._event_shape = Size((self._safe_length(),))
        else:
            self._event_shape = Size((self._max_events,))

    @classmethod
    def infer_shapes(cls, *args: Any, **kwargs: Any) -> tuple[Size, Size]:
        """As for any distribution, given a constant rate and `max_events`."""
        if callable(args[0] if args else kwargs.get("rate")):
            raise NotImplementedError("the shapes depend on the values of the rate function")
        return super().infer_shapes(*args, **kwargs)

    @property
    def rate(self) -> Tensor | RateFunction:
        return self._expanded(self._rate) if self._function is None else self._function

    @property
    def support(self) -> EventTimes:
        return EventTimes(self._duration)

    @property
    def expected_count(self) -> Tensor:
        """The integral of the rate: the mean, and the variance, of the number of events."""
        return self._expanded(self._checked_count)

    def count(self, value: TensorLike) -> Tensor:
        """The number of events in each draw, as int64."""
        return (as_tensor_like("value", value, self._like) >= 0).sum(-1)

    def entropy(self) -> Tensor:
        """`rate duration (1 - log rate)`, for a constant rate."""
        if self._function is not None:
            raise NotImplementedError("the entropy has a closed form only for a constant rate")
        return self._expanded(self._duration * (self._rate - _xlogy(self._rate, self._rate)))

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log likelihood of the event times `value`, padded with -1 or not."""
        law, value = self._align_with("value", value)
        if self._max_events is None and value.dim():
            law = law._shallow_copy()
            law._event_shape = value.shape[-1:]
        return Distribution.log_prob(law, value)

    @property
    def _numbers_per_draw(self) -> int:
        candidates = 0 if self._bound is None else self._safe_length()
        return self._parameter_shape.numel() * max(candidates, self.event_shape[0])

    def _numbers_to_score(self, outer: Size, value: Tensor) -> int:
        """No product does it, and counting the candidates of a draw would wait for a device."""
        return self._parameter_shape.numel() * self.event_shape[0]

    def _safe_length(self) -> int:
        """A count that the candidates, or the events, all but never pass, by Bernstein's bound."""
        with torch.no_grad():
            mean = self._expected_count() if self._bound is None else self._bound * self._duration
        largest = mean.nan_to_num(math.inf).max().item() if mean.numel() else 0.0
        largest, third = min(max(largest, 0.0), _MOST_SLOTS), _OVERFLOW_EXPONENT / 3
        return math.ceil(largest + third + math.sqrt(third**2 + 2 * _OVERFLOW_EXPONENT * largest))

    def _rates(self, times: Tensor) -> Tensor:
        """The rate function at `times`, whose last axes are the batch."""
        assert self._function is not None
        rates = as_tensor_like("rate(t)", self._function(times), times).to(times.dtype)
        if self._validate_args:
            require("rate(t)", rates, stock.nonnegative)
        return rates.expand(broadcast_shapes({"t": times.shape, "rate(t)": rates.shape}))

    def _grid(self, panels: int) -> tuple[Tensor, Tensor]:
        """The nodes, along the first axis, and the weights of a composite Gauss-Legendre rule."""
        like, axes = self._duration, [1] * len(self._parameter_shape)
        starts = torch.arange(panels, dtype=like.dtype, device=like.device)[:, None]
        nodes = (starts + _NODES.like(like)).view(-1, *axes)
        weights = _WEIGHTS.like(like).repeat(panels).view(-1, *axes)
        return nodes * (like / panels), weights * (like / panels)

    def _expected_count(self, panels: int = _PANELS) -> Tensor:
        if self._function is None:
            return self._rate * self._duration
        if self._integral is not None:
            return self._integral
        nodes, weights = self._grid(panels)
        return (weights * self._rates(nodes)).sum(0)

    @once_per_call
    def _checked_count(self) -> Tensor:
        count = self._expected_count()
        if self._validate_args and self._function is not None and self._integral is None:
            with torch.no_grad():
                error = (self._expected_count(_CHECK_PANELS) - count).abs()
            require_all(
                error <= 1e-4 + 64 * torch.finfo(count.dtype).eps * count,
                lambda: (
                    "rate must be smooth enough for quadrature, but two rules differ by "
                    f"{error.max().item():.2g}; pass its exact integral as integral="
                ),
            )
        return count

    def _log_prob(self, value: Tensor) -> Tensor:
        if self._function is None:
            return _xlogy((value >= 0).sum(-1), self._rate) - self._checked_count
        times = sequence_first(value, 0, len(self._parameter_shape))
        filled = times >= 0
        rates = self._rates(torch.where(filled, times, self._duration.detach() / 2))
        return log_weights(torch.where(filled, rates, 1.0)).sum(0) - self._checked_count

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        slots = self.event_shape[0]
        if self._function is None:
            times, kept = self._arrivals(self._rate, slots + 1, shape, generator)
            self._require_room(kept.sum(-1), slots)
            # Where the error cannot be raised without waiting for the device, the draw is NaN.
            return times.masked_fill(~kept, _EMPTY)[..., :-1].masked_fill(kept[..., -1:], math.nan)
        times, kept = self._thinned(shape, generator)
        self._require_room(kept.sum(-1), slots)
        places = torch.where(kept, kept.cumsum(-1) - 1, slots).clamp_max(slots)
        return times.new_full((*shape, slots + 1), _EMPTY).scatter(-1, places, times)[..., :-1]

    def _sample_when_replayed(self, shape: Size, generator: Generator | None) -> Tensor:
        law = self._shallow_copy()
        if self._function is not None:
            rate = Captured(self._function, self._grid(1)[0])
            law._arguments = {**self._arguments, "rate": rate}
        return Distribution._sample_when_replayed(law, shape, generator)

    def _arrivals(
        self, rate: Tensor, length: int, shape: Size, generator: Generator | None
    ) -> tuple[Tensor, Tensor]:
        """The first arrivals at a constant rate, held to `duration`, and which came before it."""
        if length >= _MOST_SLOTS:
            raise ValueError(
                f"rate or bound, times duration, must be finite and below {_MOST_SLOTS} to draw, "
                f"but got {(rate * self._duration).max().item():.3g}"
            )
        size = 16 * shape.numel() * length
        require_memory(f"draws of {length} events", size, rate, "shorten the duration")
        rate, end = rate.double()[..., None], self._duration.double()[..., None]
        times = noise.exponential((*shape, length), rate, generator).cumsum(-1) / rate
        return torch.minimum(times, end).to(self._like.dtype), times <= end

    @uncompiled
    def _thinned(self, shape: Size, generator: Generator | None) -> tuple[Tensor, Tensor]:
        bound = self._checked_bound
        length = self._safe_length()
        times, early = self._arrivals(bound, length + 1, shape, generator)
        if early[..., -1].any():
            raise RuntimeError("thinning ran out of candidates, a chance of 1e-17; draw again")
        candidates = times.movedim(-1, 0)
        rates = self._bounded_rates(candidates, bound).movedim(0, -1)
        levels = noise.uniform(times.shape, times, generator) * bound[..., None]
        return times, early & (levels < rates)

    @once_per_call
    def _checked_bound(self) -> Tensor:
        if self._bound is None:
            raise ValueError("bound must be given to draw with a rate function, but got None")
        # A bound that is far too low leaves too few candidates to expose it.
        self._bounded_rates(self._grid(_PANELS)[0], self._bound)
        return self._bound

    def _bounded_rates(self, times: Tensor, bound: Tensor) -> Tensor:
        """The rates, checked with or without validation: a wrong bound changes the law."""
        rates = self._rates(times)
        valid = (rates >= 0) & (rates <= bound * (1 + 8 * torch.finfo(bound.dtype).eps))
        if not private_torch.all_true(valid):
            time, rate, limit = (
                each.expand(valid.shape)[~valid][0].item() for each in (times, rates, bound)
            )
            raise ValueError(
                f"rate must lie between 0 and bound = {limit:.7g}, "
                f"but got {rate:.7g} at time {time:.7g}"
            )
        return rates

    def _require_room(self, counts: Tensor, slots: int) -> None:
        fits, always = counts <= slots, self._validate_args or self._function is not None
        if always or known_true(lambda: ~fits.all(), fits):
            require_all(
                fits, lambda: f"max_events must hold every event, but a draw has over {slots}"
            )


def _probe(function: RateFunction, numbers: dict[str, Any]) -> Tensor:
    """One value of the rate function, which shows its batch shape, dtype and device."""
    held = {f"rate[{i}]": each for i, each in enumerate(storage.tensors_in(function))}
    duration = as_tensors(**numbers, **held)[0]
    return as_tensor_like("rate(t)", function(duration / 2), duration).detach()


def _xlogy(x: Tensor, y: Tensor) -> Tensor:
    """`x log y`, which is zero at `x = 0` and has a finite gradient at `y = 0`."""
    return weighted_logs(x.to(y.dtype)[..., None], log_weights(y)[..., None])


@register_divergence(PoissonProcess, PoissonProcess)
def _poisson_kl(p: PoissonProcess, q: PoissonProcess) -> Tensor:
    if p._function is not None or q._function is not None:
        raise NotImplementedError("the divergence has a closed form only for constant rates")
    q = q._shallow_copy()
    q._event_shape = p._event_shape  # the number of slots is no part of the law
    p, q, shape = comparable(p, q)
    mean = p._expected_count()
    divergence = _xlogy(mean, p._rate) - _xlogy(mean, q._rate) - mean + q._expected_count()
    return torch.where((p._duration > q._duration) & (mean > 0), math.inf, divergence).expand(shape)
