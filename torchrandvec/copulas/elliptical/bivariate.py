"""How the CDF of a bivariate t or normal law grows with its correlation.

By Plackett's identity its derivative in `s = atanh(rho)` is `K(q) / (2 pi cosh(s))`, where `q` is
the Mahalanobis form of the point and `K(q) = (1 + q / df)^(-df / 2)`. The integral from
`rho = -1` has only positive terms, so a tiny probability keeps its relative accuracy.
"""

import math

import torch
from torch import Tensor

from ...core.backend.tables import gauss_legendre
from ...core.cpu.blocks import map_elements

_NODE_COUNT = 128
_NODES, _WEIGHTS = gauss_legendre(_NODE_COUNT)
_CUTOFF = 34.0  # the integrand is dropped once it has fallen by exp(-34)
_CENTRE, _WIDTH = -2.0, 5.0  # nodes thin out beyond this stretch of `s`
_TINY = 1e-100


def gain_over_countermonotone(
    x: Tensor, y: Tensor, log_scale: Tensor, atanh_rho: Tensor, df: Tensor
) -> Tensor:
    """`P(X <= x, Y <= y)` less its value at `rho = -1`, in float64.

    The point is `(x, y) exp(log_scale)`, where `log_scale` is zero unless the point dwarfs `df`.
    """
    return map_elements(_integral, x, y, log_scale, atanh_rho, df, cost=2 * _NODE_COUNT)


def _integral(x: Tensor, y: Tensor, log_scale: Tensor, end: Tensor, df: Tensor) -> Tensor:
    # q = a (1 + exp(-2 s)) + b (1 + exp(2 s))
    a, b = (x + y).square() / 4, (x - y).square() / 4
    low, high = _limits(a.detach() + _TINY, b.detach() + _TINY, end.detach(), df.detach())
    high = torch.where(end <= high, end, high)
    first, last = (((limit - _CENTRE) / _WIDTH).asinh() for limit in (low, high))
    stretch = torch.addcmul(first[..., None], (last - first)[..., None], _NODES.like(x)).exp()
    shrink = 1 / stretch
    odds = (_WIDTH / 2 * (stretch - shrink) + _CENTRE).exp()  # exp(s)
    square = odds * odds
    form = (1 + square) * ((a / df)[..., None] / square + (b / df)[..., None])
    kernel = (torch.log1p(form) * (df / -2)[..., None] - (df * log_scale)[..., None]).exp()
    integrand = kernel * odds / (1 + square) * (stretch + shrink)
    return _WIDTH / (2 * math.pi) * (last - first) * (integrand @ _WEIGHTS.like(x))


def _limits(a: Tensor, b: Tensor, end: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """An interval of `s` outside which either `K` or `1 / cosh` makes the integrand negligible."""
    floor = end.clamp_max(-4) - _CUTOFF
    peak = torch.minimum((a / b).log() / 4, end).maximum(floor)
    least = a * (-2 * peak).exp() + b * (2 * peak).exp()
    growth = (2 * (_CUTOFF + peak.abs()) / df).clamp_max(100).expm1()
    most = least + (df + a + b + least) * growth
    root = most + (most.square() - 4 * a * b).clamp_min(0).sqrt()
    return ((2 * a / root).log() / 2).maximum(floor), (root / (2 * b)).log() / 2
