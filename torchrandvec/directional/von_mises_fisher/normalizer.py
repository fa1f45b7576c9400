"""The von Mises-Fisher log density at the mode, which is its normaliser less the concentration."""

import math

from torch import Tensor

from ...special.bessel.first_kind import log_scaled_bessel, ratio_complement
from ...special.tabulated import value_and_slope


def log_peak(dim: int, concentration: Tensor) -> Tensor:
    """With derivatives of every order."""
    return _log_peak((dim - 1) / 2, concentration)


def tabulated_log_peak(dim: int, concentration: Tensor) -> tuple[Tensor, Tensor]:
    """The same without a graph, in fewer operations, and its slope: the mean of `1 - mu'x`."""
    return value_and_slope(_log_peak, _slope, (dim - 1) / 2, dim / 2 + 7, concentration)


def _log_peak(power: float, concentration: Tensor) -> Tensor:
    return -(power + 0.5) * math.log(2 * math.pi) - log_scaled_bessel(power - 0.5, concentration)


def _slope(power: float, concentration: Tensor) -> Tensor:
    return ratio_complement(power - 0.5, concentration)
