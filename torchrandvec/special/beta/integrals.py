"""The two ways to integrate a beta density from a point `x <= 1/2`, each at a fixed cost.

Where `b x <= SERIES_REACH` the lower tail is a power series. Elsewhere `b > 6`, the density of the
log odds falls fast on the side away from its mode, and one Gauss-Legendre rule covers that side.
Terms and nodes lie along a new first axis, so all arguments must broadcast to the shape of `x`.
"""

import torch
from torch import Tensor

from ...core.backend.device import known_true, tuned
from ...core.backend.tables import Table
from .effort import Effort

# The alternating series loses three digits here; a lower reach would need more nodes.
SERIES_REACH = 3.0
_TERM_BY_TERM_FROM = 2048  # points, for which all the terms at once would not stay in cache


def series(a: Tensor, b: Tensor, x: Tensor, effort: Effort) -> Tensor:
    """`sum over n >= 1 of (1 - b)_n x^n / (n! (a + n))`, for arguments without a graph."""
    n = _orders(x, effort)
    if x.numel() >= _TERM_BY_TERM_FROM and tuned(x, a, b):
        total, product = torch.zeros_like(x), b * x
        for order in range(len(n), 0, -1):
            total.add_((a + order).reciprocal_()).mul_(x.sub(product, alpha=1 / order))
        return total
    return (((n - b) / n * x).cumprod(0) / (a + n)).sum(0)


def series_slopes(a: Tensor, b: Tensor, x: Tensor, effort: Effort) -> tuple[Tensor, Tensor, Tensor]:
    """`a * series(a, b, x)` and its derivatives in `a` and in `b`."""
    n = _orders(x, effort)
    ratio, ratio_slope = (n - b) / n * x, n.reciprocal()  # slopes in `b` are in units of `-x`
    by_b = ratio_slope / (a + n)
    total = ratio / (a + n)
    by_a = total * (n / (a + n))
    # Neighbouring runs of terms merge in pairs. Through `cumprod`, the slope in `b` would divide
    # by the zeros that a whole `b` gives.
    while len(total) > 1:
        head, head_slope = ratio[::2], ratio_slope[::2]
        by_a = torch.addcmul(by_a[::2], head, by_a[1::2])
        by_b = torch.addcmul(by_b[::2], head, by_b[1::2]).addcmul(head_slope, total[1::2])
        total = torch.addcmul(total[::2], head, total[1::2])
        if len(total) > 1:
            ratio_slope = torch.addcmul(head_slope * ratio[1::2], head, ratio_slope[1::2])
            ratio = head * ratio[1::2]
    return a * total[0], by_a[0], -a * x * by_b[0]


def quadrature(
    a: Tensor, b: Tensor, x: Tensor, side: Tensor, effort: Effort
) -> tuple[Tensor, Tensor, Tensor]:
    """A rule for the tail of the log odds above (`side` 1) or below (-1) those of `x`.

    Returns the nodes `t` as distances from there, the fall of `log(1 - x)` at each, and weights
    that sum to the tail over the density.
    """
    nodes, weights = (_leading(table, x) for table in effort.rule)
    total = a + b
    limit = _limit(a.detach(), total.detach(), x.detach(), side, effort)
    t = nodes * limit
    fall = torch.log1p(x * t.expm1())
    density = torch.addcmul(a * t, total, fall, value=-1).exp()
    return t, fall, density * weights * limit.abs()


def _limit(a: Tensor, total: Tensor, x: Tensor, side: Tensor, effort: Effort) -> Tensor:
    """Where the log density has fallen by the cutoff. It is concave, so Newton's steps err long."""
    mean, rest, cutoff = total * x, 1 - x, effort.cutoff
    slope = (mean - a).abs()
    root = torch.addcmul(slope * slope, mean, rest, value=2 * cutoff).sqrt()
    t = side * (2 * cutoff) / (slope + root)
    for _ in range(effort.refinements):
        growth = x * t.expm1()
        excess = torch.addcmul(a * t + cutoff, total, growth.log1p(), value=-1)
        t = torch.addcdiv(t, excess, torch.addcmul(mean, total, growth) / (1 + growth) - a)
    return t


def _orders(x: Tensor, effort: Effort) -> Tensor:
    """The terms fall like `x^n`, so half of them are enough up to a quarter."""
    orders = _leading(effort.orders, x)
    return orders[:32] if len(orders) > 32 and known_true(lambda: x <= 0.25, x) else orders


def _leading(table: Table, x: Tensor) -> Tensor:
    return table.like(x).reshape((-1,) + (1,) * x.dim())
