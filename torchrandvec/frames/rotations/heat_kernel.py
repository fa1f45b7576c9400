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
from ...core.noise.rejection import draw_accepted

# The variance from which the Fourier series takes over, and the terms that it then needs.
_FOURIER_FROM = {torch.float32: 2.2, torch.float64: 1.0}
_TERMS = {torch.float32: 4, torch.float64: 9}
_UNIFORM_FROM = 4.84  # on either side of this variance, over 0.9 of the candidates are accepted
_LEAST_ANGLE = 3e-6  # within it, the even functions below are constant to 2e-12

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
    near, fall = _images(angle, variance, math.pi)
    images = torch.addcmul(angle, near, _pair(angle, fall, math.pi), value=-1)
    log_series = (torch.where(small, images, (weights * sines).sum(-1)) / sines[..., 0]).log()
    # Eight times the logarithm of the factor before `B`.
    factor = torch.sub(variance, (variance * (2 * math.pi) ** (-1 / 3)).log(), alpha=12)
    factor = torch.addcdiv(factor, angle.square(), variance, value=-4)
    return torch.addcmul(log_series, factor, small, value=1 / 8) - math.log(8 * math.pi**2)


def slope_over_sine(angle: Tensor, scale: Tensor) -> Tensor:
    """The log density's slope in the angle over its sine, in float64: finite at 0 and pi."""
    small, narrow, wide = _variances(scale)
    # The quotient is even about both ends, and near pi it varies over a width of `t / pi`.
    edge = math.pi - (1e-5 * narrow.detach()).clamp_min(1e-15)
    w = torch.minimum(angle.double().clamp_min(_LEAST_ANGLE), edge)

    near, fall = _images(w, narrow, math.pi)
    spread = w / narrow
    bend = torch.addcmul(2 * spread * math.tau, fall, spread * (math.tau + w) + 1)
    images = w - near * _pair(w, fall, math.pi)
    by_images = math.tau * near * bend / (w * images) + _slope_of_flatness(w) - spread

    multiples = _MULTIPLES.like(w)
    terms, turns = _fourier_weights(wide, 9) @ _COSINES.like(w).mT, w[..., None] * multiples
    by_series = -(terms * multiples * turns.sin()).sum(-1) / (terms * turns.cos()).sum(-1)
    return torch.where(small, by_images, by_series) / w.sin()


def slope_in_scale(angle: Tensor, scale: Tensor) -> Tensor:
    """The log density's slope in the scale, in float64."""
    small, narrow, wide = _variances(scale)
    w = angle.double().clamp_min(1e-30)

    near, fall = _images(w, narrow, math.pi)
    moved = torch.addcmul(3 * math.tau * w, fall, (math.tau + w) * (math.pi + w))
    images = w - near * _pair(w, fall, math.pi)
    excess = torch.sub(w.square(), near * moved / images, alpha=2 * math.tau)
    by_images = (excess / narrow - 3) / narrow + 0.25

    characters = (w[..., None] * _MULTIPLES.like(w)).cos() @ _COSINES.like(w)
    terms = _fourier_weights(wide, 9) * characters
    by_series = 2 * (terms @ _SERIES.like(w)[1]) / terms.sum(-1)
    return torch.where(small, by_images, by_series) * scale


def draw_angles(scale: Tensor, shape: Size, generator: Generator | None) -> Tensor:
    """Exact angles in `[0, pi]`, without a gradient.

    They are drawn on the unit quaternions, where an angle `r` runs to `2 pi`. For a small variance
    a candidate is the length of a normal vector of precision `1 / t + 1 / 12`, since the density
    has a factor `sin(r / 2) / (r / 2) <= exp(-r^2 / 24)` and the images only lower it. For a large
    one it is the angle of a uniform quaternion, and the density is highest at 0.
    """

    def propose(size: tuple[int, ...], variance: Tensor) -> tuple[Tensor, Tensor]:
        normal, small = noise.normal((*size, 4), variance, generator), variance < _UNIFORM_FROM
        length = torch.linalg.vector_norm(normal[..., 1:], dim=-1)
        tangent = length * (variance.reciprocal() + 1 / 12).rsqrt()
        r = torch.where(small, tangent, 2 * length.atan2(normal[..., 0])).clamp(1e-15, math.tau)
        weights, sines = _fourier_terms(r, variance, 4)
        near, fall = _images(r, variance, math.tau)
        images, square = torch.addcmul(r, near, _pair(r, fall, math.tau)), r.square()
        half_chance = torch.where(
            small,
            images * sines[..., 0] * (square / 24).exp() / square,
            (weights * sines).sum(-1) / (sines[..., 0] * (weights * _orders(r, 4)).sum(-1) * 4),
        )
        return r, half_chance < noise.uniform(size, r, generator) / 2

    angles = draw_accepted(propose, scale.detach().square(), shape, 0.9)
    return torch.minimum(angles, math.tau - angles)


def _variances(scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Which series serves in float64, and the variance kept within the range of each."""
    variance, switch = scale.double().square(), _FOURIER_FROM[torch.float64]
    small = variance < switch
    return small, torch.where(small, variance, switch), torch.where(small, switch, variance)


def _orders(like: Tensor, count: int) -> Tensor:
    """The numbers `l + 1/2`."""
    return _SERIES.like(like)[0, :count]


def _fourier_weights(variance: Tensor, count: int) -> Tensor:
    _, decay, log_size = _SERIES.like(variance)[:, :count]
    return torch.addcmul(log_size, variance[..., None], decay).exp()


def _fourier_terms(angle: Tensor, variance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    return _fourier_weights(variance, count), (angle[..., None] * _orders(angle, count)).sin()


def _images(angle: Tensor, variance: Tensor, edge: float) -> tuple[Tensor, Tensor]:
    """The weight of the image at `angle - 2 edge`, and that at `angle + 2 edge` over it, less 1."""
    rate = -4 * edge / variance
    return (torch.rsub(angle, edge / 2, alpha=0.5) * rate).exp(), (angle * rate).expm1()


def _pair(angle: Tensor, fall: Tensor, edge: float) -> Tensor:
    """The two images' angles under those weights, relative to the nearer's."""
    return torch.add((angle + 2 * edge) * fall, angle, alpha=2)


def _slope_of_flatness(angle: Tensor) -> Tensor:
    """The slope of `log(w / sin(w / 2))`, whose two terms cancel near 0."""
    square = angle.square()
    series = angle * (1 / 12 + square * (1 / 720 + square / 30240))
    return torch.where(angle < 0.05, series, angle.reciprocal() - 0.5 / (angle / 2).tan())
