"""The two ways to integrate a beta density from a point `x <= 1/2`, each at a fixed cost.

Where `b x <= SERIES_REACH` the lower tail is a power series. Elsewhere `b > 6`, the density of the
log odds falls fast on the side away from its mode, and one Gauss-Legendre rule covers that side.
Terms and nodes lie along a new first axis, so all arguments must broadcast to the shape of `x`.
"""

import torch
from torch import Tensor

from ...core.backend.device import on_host, tuned
from ...core.backend.tables import Table, gauss_legendre

# The alternating series loses three digits here; a lower reach would need more nodes.
SERIES_REACH = 3.0
TERMS = 64
_TERM_BY_TERM_FROM = 2048  # points, for which all the terms at once would not stay in cache
_ORDERS = Table(range(1, TERMS + 1))
_NODES, _WEIGHTS = gauss_legendre(32)
_CUTOFF = 38.0  # the integrand is dropped once it has fallen by exp(-38)


def series(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """`sum over n >= 1 of (1 - b)_n x^n / (n! (a + n))`."""
    n = _orders(x)
    if x.numel() >= _TERM_BY_TERM_FROM and tuned(x, a, b):
        total, product = torch.zeros_like(x), b * x
        for order in range(len(n), 0, -1):
            total.add_((a + order).reciprocal_()).mul_(x.sub(product, alpha=1 / order))
        return total
    ratio = (n - b) / n * x
    total = ratio / (a + n)
    # Neighbouring runs of terms merge in pairs. The backward pass of `cumprod` would instead wait
    # for the device, to look for the zeros that a whole `b` gives.
    while len(total) > 1:
        total = torch.addcmul(total[::2], ratio[::2], total[1::2])
        ratio = ratio[::2] * ratio[1::2]
    return total[0]


def series_slopes(a: Tensor, b: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`a * series(a, b, x)` and its derivatives in `a` and in `b`."""
    n = _orders(x)
    ratio, ratio_slope, weight = (n - b) / n * x, -x / n, 1 / (a + n)
    total, by_b = ratio * weight, ratio_slope * weight
    by_a = total * (n * weight)
    while len(total) > 1:
        head, head_slope = ratio[::2], ratio_slope[::2]
        by_a = torch.addcmul(by_a[::2], head, by_a[1::2])
        by_b = torch.addcmul(by_b[::2], head, by_b[1::2]).addcmul(head_slope, total[1::2])
        total = torch.addcmul(total[::2], head, total[1::2])
        ratio_slope = torch.addcmul(head_slope * ratio[1::2], head, ratio_slope[1::2])
        ratio = head * ratio[1::2]
    return a * total[0], by_a[0], a * by_b[0]


def quadrature(a: Tensor, b: Tensor, x: Tensor, side: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A rule for the tail of the log odds above (`side` 1) or below (-1) those of `x`.

    Returns the nodes `t` as distances from there, the fall of `log(1 - x)` at each, and weights
    that sum to the tail over the density.
    """
    limit = _limit(a.detach(), b.detach(), x.detach(), side)
    t = _leading(_NODES, x) * limit
    fall = torch.log1p(x * t.expm1())
    density = torch.addcmul(a * t, a + b, fall, value=-1).exp()
    return t, fall, density * _leading(_WEIGHTS, x) * limit.abs()


def _limit(a: Tensor, b: Tensor, x: Tensor, side: Tensor) -> Tensor:
    """Where the log density has fallen by `_CUTOFF`. It is concave, so Newton's steps err long."""
    total = a + b
    slope = (total * x - a).abs()
    bend = (2 * _CUTOFF * total * x * (1 - x)).sqrt()
    t = 2 * _CUTOFF * side / (slope + torch.hypot(slope, bend))
    for _ in range(2):
        growth = x * t.expm1()
        excess = total * growth.log1p() - a * t - _CUTOFF
        t = t - excess / (total * (x + growth) / (1 + growth) - a)
    return t


def _orders(x: Tensor) -> Tensor:
    """The terms fall like `x^n`, so half of them are enough up to a quarter."""
    orders = _leading(_ORDERS, x)
    return orders[: TERMS // 2] if on_host(x) and bool((x <= 0.25).all()) else orders


def _leading(table: Table, x: Tensor) -> Tensor:
    return table.like(x).reshape((-1,) + (1,) * x.dim())
