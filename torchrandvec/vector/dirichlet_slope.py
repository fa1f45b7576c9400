"""The pathwise derivative of a Dirichlet draw.

Each coordinate has a Beta law. When its concentration rises, it moves so as to keep its quantile,
and the other coordinates shrink in proportion. That is the derivative through gamma draws averaged
over their sum, so it has the smaller variance.
"""

import torch
from torch import Tensor

from ..core.backend.derivatives import first_order
from ..core.backend.tables import gauss_legendre
from ..core.cpu.blocks import map_elements
from ..special.stirling import digamma_difference
from .weights import sum_of_others

_NODE_COUNT = 40
_NODES, _WEIGHTS = gauss_legendre(_NODE_COUNT)
_CUTOFF = 30.0  # the integrand is dropped once it has fallen by exp(-30)
_FINEST = 1e-7  # a feature this much narrower than the whole range adds nothing
_LINEAR_FROM = 100.0
_TINY = 1e-300


def _weight_slope(weights: Tensor, concentration: Tensor) -> Tensor:
    """The derivative of each weight in its own concentration, with the other weights held."""
    w, a = weights.double(), concentration.double()
    if w.shape[-1] == 1:
        return torch.zeros_like(weights)
    rest, b = sum_of_others(w), sum_of_others(a)
    x, y = (each.div(w + rest).clamp_min(_TINY) for each in (w, rest))
    slope = map_elements(log_odds_slope, x, y, a, b, digamma_difference(a, b), cost=_NODE_COUNT)
    return (w * slope).to(weights.dtype)


def log_odds_slope(x: Tensor, y: Tensor, a: Tensor, b: Tensor, surprise: Tensor) -> Tensor:
    """The derivative in `a` of `log(x / y)`, where `x = 1 - y` is a quantile of Beta(a, b).

    It is the integral of `log x + surprise` times the density of the log odds, from this point to
    either infinity, over the density here. `surprise` is minus the mean of `log x`.
    """
    # Towards this side the density rises little or not at all, so little cancels.
    down = x * (b + 1) < y * (a + 1)
    reach = _reach(*_swapped(down, x, y), *_swapped(down, a, b))
    unit = (reach / _CUTOFF).clamp_max(1).maximum(_FINEST * reach)
    span = (reach / unit).log1p()
    growth = (span[..., None] * _NODES.like(x)).expm1()
    # Everything is written in the log odds of the smaller of `x` and `y`, which has all its digits.
    lesser = x < y
    own, other = (each[..., None] for each in _swapped(lesser, a, b))
    step = torch.where(down == lesser, -unit, unit)[..., None] * growth
    held = step.clamp_max(_LINEAR_FROM)
    fall = (torch.minimum(x, y)[..., None] * held.expm1()).log1p()
    own_change, other_change = held - fall, held - step - fall
    density = torch.addcmul(own * own_change, other, other_change).exp()
    centred = torch.where(lesser, x.log(), (-y).log1p()) + surprise
    logs = centred[..., None] + torch.where(lesser[..., None], own_change, other_change)
    integral = (logs * density * (1 + growth)) @ _WEIGHTS.like(x)
    return torch.where(down, -unit, unit) * span * integral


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
