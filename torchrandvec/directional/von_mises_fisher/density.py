"""The von Mises-Fisher log density, as its value at the mode less `concentration (1 - loc'x)`.

On the CPU the normaliser comes from a table and the gradient is written out, which halves the
operations of a training step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.backend.derivatives import attach_pullbacks
from ...core.backend.device import needs_grad, on_host
from ...core.linalg import row_sums
from ...special.bessel.first_kind import log_scaled_bessel, ratio_complement
from ...special.bessel.table import TabulatedBessel
from ..vectors import dot, norm, unit, versine


def log_peak(dim: int, concentration: Tensor) -> Tensor:
    """The log density at the mode."""
    return _constant(dim) - log_scaled_bessel(dim / 2 - 1, concentration)


def log_density(value: Tensor, loc: Tensor, concentration: Tensor) -> Tensor:
    """The error in the norm of `loc` is taken out, since the concentration would magnify it."""
    dim, dtype = loc.shape[-1], loc.dtype
    if not on_host(loc):
        peak = log_peak(dim, concentration.double()).to(dtype)
        return peak - concentration * versine(value, unit(loc))
    fixed = concentration.detach()
    bessel = TabulatedBessel(dim / 2 - 1, fixed.double())
    offset = _Offset.of(value.detach(), loc.detach())
    peak = (_constant(dim) - bessel.log_scaled()).to(dtype)
    result = torch.addcmul(peak, fixed, offset.squared, value=-0.5)
    if not needs_grad(value, loc, concentration):
        return result
    return attach_pullbacks(
        result,
        (value, _pull_value),
        (loc, _pull_loc),
        (concentration, _pull_concentration),
        saved=(bessel.complement().to(dtype), *offset),
    )


def _constant(dim: int) -> float:
    return -dim / 2 * math.log(2 * math.pi)


class _Offset(NamedTuple):
    """The step from a value to the direction of `loc`."""

    length: Tensor
    pole: Tensor
    step: Tensor
    squared: Tensor

    @classmethod
    def of(cls, value: Tensor, loc: Tensor) -> "_Offset":
        length = norm(loc)
        pole = loc / length
        step = pole - value
        return cls(length, pole, step, row_sums(step * step))


def _offset(value: Tensor, loc: Tensor, _: Tensor, __: Tensor, *saved: Tensor) -> _Offset:
    """The saved one has no graph, so a second derivative needs it again."""
    return _Offset.of(value, loc) if needs_grad(value, loc) else _Offset(*saved)


def _pull_value(grad: Tensor, *saved: Tensor) -> Tensor:
    return (grad * saved[2]).unsqueeze(-1) * _offset(*saved).step


def _pull_loc(grad: Tensor, *saved: Tensor) -> Tensor:
    length, pole, step, _ = _offset(*saved)
    across = (dot(step, pole) * pole).sub_(step)
    return across * ((grad * saved[2]).unsqueeze(-1) / length)


def _pull_concentration(grad: Tensor, *saved: Tensor) -> Tensor:
    _, loc, concentration, complement = saved[:4]
    if needs_grad(concentration):
        complement = ratio_complement(loc.shape[-1] / 2 - 1, concentration)
    return grad * complement.sub(_offset(*saved).squared, alpha=0.5)
