"""The pathwise derivative of a Dirichlet draw.

Each coordinate has a Beta law. When its concentration rises, it moves so as to keep its quantile,
and the other coordinates shrink in proportion. That is the derivative through gamma draws averaged
over their sum, so it has the smaller variance.
"""

import numpy as np
import torch
from torch import Tensor

from ..core.backend.derivatives import first_order
from ..core.backend.tables import Table
from ..core.cpu.blocks import map_elements
from ..special.stirling import digamma_difference
from .weights import sum_of_others

_NODE_COUNT = 20
_SPREAD = 3.0  # the whole range, over the distance from which the nodes begin to spread out
_CUTOFF = 30.0  # the integrand is dropped once it has fallen by exp(-30)
_TINY = 1e-300


def _geometric_rule(count: int, spread: float) -> tuple[Table, Table]:
    """The Gauss-Legendre rule in `log(1 + t)`, for `t` from 0 to `spread`."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    half = np.log1p(spread) / 2
    steps = np.expm1(half * (nodes + 1))
    return Table(steps), Table(half * weights * (1 + steps))


_STEPS, _WEIGHTS = _geometric_rule(_NODE_COUNT, _SPREAD)


def _weight_slope(weights: Tensor, concentration: Tensor) -> Tensor:
    """The derivative of each weight in its own concentration, with the other weights held."""
    w, a = weights.double(), concentration.double()
    if w.shape[-1] == 1:
        return torch.zeros_like(weights)
    rest, b = sum_of_others(w), sum_of_others(a)
    x, y = (each.div(w + rest).clamp_min(_TINY) for each in (w, rest))
    slope = map_elements(log_odds_slope, x, y, a, b, digamma_difference(a + 1, b), cost=_NODE_COUNT)
    return (w * slope).to(weights.dtype)


def log_odds_slope(x: Tensor, y: Tensor, a: Tensor, b: Tensor, gap: Tensor) -> Tensor:
    """The derivative in `a` of `log(x / y)`, where `x = 1 - y` is a quantile of Beta(a, b).

    It is the integral of the score, `log x` less its mean, times the density of the log odds, from
    this point to either infinity, over the density here. A small shape would make that tail long,
    so one step of the incomplete beta function's recurrence raises it by 1.
    `gap` is `digamma(a + b + 1) - digamma(a + 1)`.
    """
    # Towards this side the density rises little or not at all, so little cancels.
    down, total = x * (b + 1) < y * (a + 1), a + b
    log_x = torch.where(x < y, x.log(), (-y).log1p())
    raised = torch.where(down, a + 1, a), torch.where(down, b, b + 1)
    unit = _reach(*_swapped(down, x, y), *_swapped(down, *raised)) / _SPREAD
    in_x, in_y = _log_changes(x, y, torch.where(down, -unit, unit))
    exponent = torch.addcmul(raised[0][..., None] * in_x, raised[1][..., None], in_y)
    weights = _WEIGHTS.like(x)
    mass = unit * (exponent.exp() @ weights)
    # Upward, `log x` falls to 0 by itself, so it is weighed by the density that was not raised.
    density = torch.addcmul(exponent, in_y, (down.double() - 1)[..., None]).exp()
    logs = unit * (((torch.where(down, log_x + gap, log_x)[..., None] + in_x) * density) @ weights)
    below = (1 / total - log_x - gap - total * x * logs) / a
    above = (gap / b + 1 / a / total) * (1 + total * y * mass) + logs
    return torch.where(down, below, above)


def _log_changes(x: Tensor, y: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """How `log x` and `log y` change as the log odds rise by `unit` times each node."""
    # It is written in the smaller of `x` and `y`, which has all its digits.
    lesser = x < y
    step = torch.where(lesser, unit, -unit)[..., None] * _STEPS.like(x)
    fall = -(torch.minimum(x, y)[..., None] * step.expm1()).log1p()
    return _swapped(lesser[..., None], step + fall, fall)


def _reach(u: Tensor, v: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """How far the log odds of `u = 1 - v` must fall for the density to have passed the cutoff.

    One bound is from its straight tail, and the others from its curvature.
    """
    total = a + b
    straight = (_CUTOFF - total * torch.where(u < v, (-u).log1p(), v.log())) / a
    rise, bend = b * u - a * v, total * u * v
    linear, square = 2 * rise + _CUTOFF, (bend - rise).clamp_min(_TINY)
    root = (linear.square() + 8 * _CUTOFF * square).sqrt()
    curved = torch.where(linear > 0, (linear + root) / (2 * square), 4 * _CUTOFF / (root - linear))
    reach = torch.minimum(straight, curved)
    # Where `v` is small the density falls doubly exponentially, far sooner than those say.
    steep = (((_CUTOFF + b * reach) / total).expm1() / v).log1p()
    return torch.minimum(reach, steep)


def _swapped(keep: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    return torch.where(keep, first, second), torch.where(keep, second, first)


weight_slope = first_order(_weight_slope, "a Dirichlet draw in its concentration")
