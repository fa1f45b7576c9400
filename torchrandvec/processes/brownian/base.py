"""What Brownian motion and the bridge share: their density, moments and divergence."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Size, Tensor

from ...core import noise
from ...core.backend.device import known_true
from ...core.backend.memory import require_memory
from ...core.backend.numbers import converted, is_rounded
from ...core.distribution import (
    Distribution,
    Parameter,
    comparable,
    once_per_call,
    register_divergence,
)
from ...core.linalg.block_scores import score_in_blocks
from ...core.linalg.distances import diagonal_terms
from ...core.validation import require_that

LOG_TWO_PI = math.log(2 * math.pi)
_FEATURES = 8  # the weight of a point of a path in a product, which is in float64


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
        return count, count * (self._scale.log() + LOG_TWO_PI / 2) - weights.log().sum(-1)

    def _standard_path(self, shape: Size, generator: Generator | None) -> Tensor:
        """Brownian motion without drift, at scale 1, after each increment."""
        moving, weights = self._weights
        z = noise.normal((*shape, moving.shape[-1]), moving, generator)
        return (z * (moving / weights)).cumsum(-1)

    @property
    def _numbers_per_density(self) -> int:
        sets, count = self._parameter_shape.numel(), self._event_shape[0]
        return min(sets * count, sets + _FEATURES * count)

    def _scored(
        self,
        form: Callable[..., Tensor],
        squares: Callable[..., tuple[Tensor, Tensor, Tensor]],
        batch: Size,
        value: Tensor,
        *others: Tensor,
    ) -> Tensor:
        """The log density from `form(value, gaps, weights, *others)`, the quadratic form.

        `batch` is that over which its passes over the path are repeated. Where many paths meet a
        large one, the form is a product instead. For that, `squares` takes the same arguments and
        writes it as the sum of `precisions (v - loc)^2`, with a `v` that no parameter changes.
        """

        def scaled(value: Tensor, scale: Tensor, *tensors: Tensor) -> Tensor:
            return form(value, *tensors) / scale.square()

        def terms(value: Tensor, scale: Tensor, *tensors: Tensor) -> tuple[Tensor, Tensor]:
            v, precisions, loc = squares(value, *tensors)
            return diagonal_terms(v, precisions / scale.square()[..., None], loc)

        moving, weights = self._weights
        tensors = self._scale, self._gaps, moving * weights, *others
        quadratic = score_in_blocks(scaled, batch, value, *tensors, expansion=terms)
        return -0.5 * quadratic - self._normalizer()[1]

    def _require_rising(self, expected: str) -> None:
        gaps = self._gaps
        if not known_true(lambda: gaps >= 0, gaps):
            require_that("times", self._times, (gaps >= 0).all(-1), expected)


def increment_form(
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


def unrounded(times: Tensor, *ends: Tensor) -> tuple[Tensor, ...]:
    """In float64 if the times came as a list: float32 would merge close timestamps."""
    if not is_rounded(times):
        return times, *ends
    return tuple(converted(each, torch.float64, each.device) for each in (times, *ends))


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
