"""The maps of `BetaOdds` and their slopes, for points that may each have their own shapes."""

import torch
from torch import Tensor

from ...core.cpu.blocks import block_rows, fill_rows
from .effort import Effort
from .log_odds import BetaOdds, Point
from .solver import solve

_COST = 32  # the terms of the series or the nodes of the rule, for each point


def evaluate(x: Tensor, a: Tensor, b: Tensor, effort: Effort, inverse: bool, count: int) -> Tensor:
    """The first `count` of: the map, the steepness, and the shifts in `a` and in `b`.

    They lie along a new first axis. The map takes points to their log odds of probability, or
    back. No argument may have a graph.
    """

    def compute(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
        law = law_for(x, a, b, effort)
        s = solve(law, x) if inverse else x
        if inverse and count == 1:
            return s[None]
        point = Point(law, s)
        log_odds = x if inverse else point.log_odds()
        results = [(s if inverse else log_odds)[None]]
        if count > 1:
            results.append(point.steepness(log_odds)[None])
        if count > 2:
            results.append(point.shifts(count - 2))
        return torch.cat(results) if count > 1 else results[0]

    x = torch.broadcast_tensors(x, a, b)[0]
    size = x.numel()
    if block_rows(size, _COST, like=x) >= size:
        return compute(x, a, b)
    flat = [t.reshape(()) if t.numel() == 1 else t.expand(x.shape).reshape(-1) for t in (x, a, b)]

    def rows(start: int, stop: int) -> Tensor:
        return compute(*(t[start:stop] if t.dim() else t for t in flat)).T

    return fill_rows(rows, size, _COST, like=x).T.reshape(count, *x.shape)


def law_for(x: Tensor, a: Tensor, b: Tensor, effort: Effort) -> BetaOdds:
    """`BetaOdds(a, b)`, with as many axes as `x`."""
    a, b = (each[(None,) * (x.dim() - each.dim())] for each in (a, b))
    return BetaOdds(a, b, effort)
