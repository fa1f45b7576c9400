"""The heat kernel on the rotations, as a function of the angle `w` and the variance `t`.

Against the Haar probability it has two series. For large `t`, the Fourier series

    sum_l (2l + 1) exp(-l (l + 1) t / 2) sin((l + 1/2) w) / sin(w / 2),

and for small `t`, the sum over the images `w + 2 pi k` of a normal law in space,

    exp(t / 8) sqrt(2 pi) t^(-3/2) exp(-w^2 / 2t) B(w) / sin(w / 2),

where `B` is `w` less what the images `k = -1` and `k = 1` take. Further images are below rounding.
"""

import math

import numpy as np
import torch
from torch import Generator, Size, Tensor

from ...core import noise
from ...core.backend.tables import Table
from ...core.cpu.blocks import map_elements
from ...core.noise.rejection import draw_accepted

# The variance from which the Fourier series takes over, and the terms that it then needs.
_FOURIER_FROM = {torch.float32: 2.2, torch.float64: 1.0}
_TERMS = {torch.float32: 4, torch.float64: 9}
_UNIFORM_FROM = 4.84  # on either side of this variance, over 0.9 of the candidates are accepted
_LEAST_ANGLE = 3e-6  # within it, the even functions below are constant to 2e-12
SLOPE_COST = 20  # the numbers that `Slopes` holds for each angle, in its two widest temporaries

_ORDERS = np.arange(9.0)
_SERIES = Table(np.stack([_ORDERS + 0.5, -_ORDERS * (_ORDERS + 1) / 2, np.log(2 * _ORDERS + 1)]))
# Column `l` writes sin((l + 1/2) w) / sin(w / 2) in cos(j w), which has no quotient to cancel.
_COSINES = Table(np.triu(np.ones((9, 9))) * np.minimum(_ORDERS + 1, 2)[:, None])
_MULTIPLES = Table(_ORDERS)


def log_density(angle: Tensor, scale: Tensor) -> Tensor:
    """Against the measure of total `8 pi^2`, for angles in `[0, pi]`. It has no usable gradient."""
    angle, variance = angle.clamp_min(1e-30), scale.square()
    small = variance < _FOURIER_FROM[scale.dtype]
    weights, sines = _fourier_terms(angle, variance, _TERMS[scale.dtype])
    near, fall = _images(angle, variance.reciprocal(), math.pi)
    images = torch.addcmul(angle, near, _pair(angle, fall, math.pi), value=-1)
    log_series = (torch.where(small, images, (weights * sines).sum(-1)) / sines[..., 0]).log()
    # Eight times the logarithm of the factor before `B`.
    factor = torch.sub(variance, (variance * (2 * math.pi) ** (-1 / 3)).log(), alpha=12)
    factor = torch.addcdiv(factor, angle.square(), variance, value=-4)
    return torch.addcmul(log_series, factor, small, value=1 / 8) - math.log(8 * math.pi**2)


class Slopes:
    """The derivatives of the log density, in float64. They are differentiable themselves."""

    def __init__(self, angle: Tensor, scale: Tensor) -> None:
        self._scale, switch = scale.double(), _FOURIER_FROM[torch.float64]
        variance = self._scale.square()
        self._small, narrow = variance < switch, variance.clamp_max(switch)
        # Both results are even about 0 and about pi, where they vary over a width of `t / pi`.
        edge = math.pi - (1e-5 * narrow.detach()).clamp_min(1e-15)
        self._angle = torch.minimum(angle.double(), edge)
        self._w = w = self._angle.clamp_min(_LEAST_ANGLE)

        self._precision = narrow.reciprocal()
        near, self._fall = _images(w, self._precision, math.pi)
        self._share = near / torch.addcmul(w, near, _pair(w, self._fall, math.pi), value=-1)

        self._weights = _fourier_weights(variance.clamp_min(switch), _TERMS[torch.float64])
        self._turns = w[..., None] * _MULTIPLES.like(w)
        self._terms = self._weights * (self._turns.cos() @ _COSINES.like(w))
        self._series = self._terms.sum(-1)

    def in_cosine(self) -> Tensor:
        """In `cos(w)`, which is finite at 0 and pi. The slope in `w` is `-sin(w)` times it."""
        w, spread = self._w, self._w * self._precision
        bend = torch.add(self._fall * (spread * (w + math.tau) + 1), spread, alpha=2 * math.tau)
        by_images = torch.addcdiv(
            spread - _slope_of_flatness(w), self._share * bend, w, value=-math.tau
        )
        sines = (self._weights @ _COSINES.like(w).mT) * self._turns.sin()
        by_series = sines @ _MULTIPLES.like(w) / self._series
        return torch.where(self._small, by_images, by_series) / w.sin()

    def in_scale(self) -> Tensor:
        w, precision = self._w, self._precision
        moved = torch.add(self._fall * (w + math.tau) * (w + math.pi), w, alpha=3 * math.tau)
        excess = torch.addcmul(self._angle.square(), self._share, moved, value=-2 * math.tau)
        by_images = (excess * precision - 3) * precision + 0.25
        by_series = 2 * (self._terms @ _SERIES.like(w)[1]) / self._series
        return torch.where(self._small, by_images, by_series) * self._scale


def slope_in_cosine(angle: Tensor, scale: Tensor) -> Tensor:
    """`Slopes.in_cosine`, in blocks."""
    return map_elements(lambda *each: Slopes(*each).in_cosine(), angle, scale, cost=SLOPE_COST)


def draw_angles(scale: Tensor, shape: Size, generator: Generator | None) -> Tensor:
    """Exact angles in `[0, pi]`, without a gradient.

    They are drawn on the unit quaternions, where an angle `r` runs to `2 pi`. For a small variance
    a candidate is the length of a normal vector of precision `1 / t + 1 / 12`, since the density
    has a factor `sin(r / 2) / (r / 2) <= exp(-r^2 / 24)` and the images only lower it. For a large
    one it is the angle of a uniform quaternion, and the density is highest at 0.
    """

    def propose(size: tuple[int, ...], variance: Tensor) -> tuple[Tensor, Tensor]:
        normal, small = noise.normal((*size, 4), variance, generator), variance < _UNIFORM_FROM
        precision = variance.reciprocal()
        length = torch.linalg.vector_norm(normal[..., 1:], dim=-1)
        tangent = length * (precision + 1 / 12).rsqrt()
        r = torch.where(small, tangent, 2 * length.atan2(normal[..., 0])).clamp(1e-15, math.tau)
        weights, sines = _fourier_terms(r, variance, 4)
        near, fall = _images(r, precision, math.tau)
        images, square = torch.addcmul(r, near, _pair(r, fall, math.tau)), r.square()
        half_chance = torch.where(
            small,
            images * sines[..., 0] * (square / 24).exp() / square,
            (weights * sines).sum(-1) / (sines[..., 0] * (weights * _orders(r, 4)).sum(-1) * 4),
        )
        return r, half_chance < noise.uniform(size, r, generator) / 2

    angles = draw_accepted(propose, scale.detach().square(), shape, 0.9)
    return torch.minimum(angles, math.tau - angles)


def _orders(like: Tensor, count: int) -> Tensor:
    """The numbers `l + 1/2`."""
    return _SERIES.like(like)[0, :count]


def _fourier_weights(variance: Tensor, count: int) -> Tensor:
    _, decay, log_size = _SERIES.like(variance)[:, :count]
    return torch.addcmul(log_size, variance[..., None], decay).exp()


def _fourier_terms(angle: Tensor, variance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    return _fourier_weights(variance, count), (angle[..., None] * _orders(angle, count)).sin()


def _images(angle: Tensor, precision: Tensor, edge: float) -> tuple[Tensor, Tensor]:
    """The weight of the image at `angle - 2 edge`, and that at `angle + 2 edge` over it, less 1."""
    rate = -4 * edge * precision
    return (torch.rsub(angle, edge / 2, alpha=0.5) * rate).exp(), (angle * rate).expm1()


def _pair(angle: Tensor, fall: Tensor, edge: float) -> Tensor:
    """The two images' angles under those weights, relative to the nearer's."""
    return torch.add((angle + 2 * edge) * fall, angle, alpha=2)


def _continued_fraction(depth: int) -> Table:
    """The partial fractions of `1 / (3 - x^2 / (5 - x^2 / ...)) / 4`, in terms of `w = 2x`."""
    odd = 2.0 * np.arange(depth) + 3
    poles, vectors = np.linalg.eigh(np.diag((odd[:-1] * odd[1:]) ** -0.5, -1))
    return Table(np.stack([np.ones(depth), poles / 2, vectors[0] ** 2 / 12]))


_FLATNESS = _continued_fraction(10)


def _slope_of_flatness(angle: Tensor) -> Tensor:
    """`1 / w - cot(w / 2) / 2`, the slope of `log(w / sin(w / 2))`, whose terms cancel near 0."""
    ones, poles, residues = _FLATNESS.like(angle)
    return torch.addcmul(ones, angle[..., None], poles).reciprocal() @ residues * angle
