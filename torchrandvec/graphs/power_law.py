"""Degree sequences with a heavy tail, for the configuration model."""

import math

import torch
from torch import Generator, Tensor

from ..core import noise
from ..core.calls import public_call
from ..core.parameters import Device, as_count, as_tensors
from ..core.validation import require_finite

_MAX_VALUES = 1 << 27  # each possible degree has an entry in a table


@public_call
def power_law_degrees(
    num_nodes: int,
    exponent: float | Tensor,
    min_degree: int = 1,
    max_degree: int | None = None,
    *,
    generator: Generator | None = None,
    device: Device = None,
) -> Tensor:
    """Independent int64 degrees with `P(k)` proportional to `k^-exponent`, given an even sum.

    Args:
        num_nodes: how many degrees to draw.
        exponent: one real number.
        min_degree: the lowest degree, at least 1.
        max_degree: the highest degree, by default `num_nodes - 1`.

    Example:
        >>> degrees = rv.graphs.power_law_degrees(1000, 2.5)
        >>> rv.ConfigurationModel(degrees, "keep").sample_edges().numel() == int(degrees.sum())
        True
    """
    n, low = as_count("num_nodes", num_nodes, 1), as_count("min_degree", min_degree, 1)
    if max_degree is None:
        high = as_count("num_nodes", n, low + 1) - 1
    else:
        high = as_count("max_degree", max_degree, low)
    if high - low >= _MAX_VALUES:
        raise ValueError(f"max_degree must be below {low + _MAX_VALUES}, but got {high}")
    if low == high and low * n % 2:
        raise ValueError(f"the sum of degrees must be even, but got {n} nodes of degree {low}")
    if device is None and isinstance(exponent, Tensor):
        device = exponent.device
    wide = torch.zeros((), dtype=torch.float64, device=device)
    power = as_tensors(device=wide, exponent=exponent)[1].detach()
    if power.dim():
        raise ValueError(f"exponent must be one number, but got shape {tuple(power.shape)}")
    require_finite("exponent", power)

    values = torch.arange(low, high + 1, device=device)
    if low == high:
        return values.repeat(n)
    odd, even = values[1 - low % 2 :: 2], values[low % 2 :: 2]
    odd_weights, even_weights = (-power * each.double().log() for each in (odd, even))
    # The number of odd degrees is binomial, and the condition is that it be even.
    counts = torch.arange(0, n + 1, 2, dtype=torch.float64, device=device)
    log_ways = math.lgamma(n + 1) - (counts + 1).lgamma() - (n - counts + 1).lgamma()
    log_odds = odd_weights.logsumexp(0) - even_weights.logsumexp(0)
    count = 2 * int(_choose(log_ways + counts * log_odds, 1, generator))
    odd = odd[_choose(odd_weights, count, generator)]
    even = even[_choose(even_weights, n - count, generator)]
    return torch.cat([odd, even])[torch.randperm(n, generator=generator, device=device)]


def _choose(log_weights: Tensor, count: int, generator: Generator | None) -> Tensor:
    cumulative = log_weights.softmax(0).cumsum(0)
    return torch.searchsorted(
        cumulative, noise.uniform((count,), cumulative, generator) * cumulative[-1]
    )
