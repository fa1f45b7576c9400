"""Shortest paths of large sparse graphs, where dense matrix products would do needless work.

A node's distances to all others are a row of short integers, and the row is at most one more than
that of each neighbour. Sweeps over the nodes apply this until nothing changes. In breadth-first
order, forward and back, a few sweeps suffice even for a long chain.
"""

import random

import numpy as np
import torch
from torch import Tensor

from ..backend.device import on_host

_FEWEST_NODES = 400
_DENSEST = 1 / 8


def sparse_path_totals(graphs: Tensor) -> Tensor | None:
    """The sum of all finite distances and their number, on a last axis; None if products pay."""
    n = graphs.shape[-1]
    if n < _FEWEST_NODES or not on_host(graphs) or not graphs.numel():
        return None
    joined = graphs.numpy().reshape(-1, n, n) != 0
    if np.count_nonzero(joined) > _DENSEST * joined.size:
        return None
    totals = [_totals([row.nonzero()[0] for row in graph]) for graph in joined]
    return graphs.new_tensor(totals, dtype=torch.float64).view(*graphs.shape[:-2], 2)


def _totals(neighbours: list[np.ndarray]) -> tuple[int, int]:
    n = len(neighbours)
    distances = np.full((n, n), n, np.int16 if n < 2**15 - 1 else np.int32)  # n means "no path"
    np.fill_diagonal(distances, 0)
    rows, listed = list(distances), [each.tolist() for each in neighbours]
    starts, shuffler = [node for node in range(n) if listed[node]], random.Random(0)
    stale, nearest = [True] * n, np.empty_like(rows[0])
    while any(stale[node] for node in starts):
        # A path that runs across one order's levels is slow to find, so each round has a new root.
        shuffler.shuffle(starts)
        order = _breadth_first(listed, starts)
        for node in (*reversed(order), *order):
            if not stale[node]:
                continue
            stale[node], others = False, listed[node]
            if len(others) > 2:
                np.minimum.reduce(distances[neighbours[node]], 0, out=nearest)
            else:
                np.minimum(rows[others[0]], rows[others[-1]], out=nearest)
            nearest += 1
            if np.count_nonzero(nearest < rows[node]):
                np.minimum(rows[node], nearest, out=rows[node])
                for other in others:
                    stale[other] = True
    unreachable = int(np.count_nonzero(distances == n))
    return int(distances.sum(dtype=np.int64)) - n * unreachable, n * (n - 1) - unreachable


def _breadth_first(neighbours: list[list[int]], starts: list[int]) -> list[int]:
    """The nodes of each component in turn, outward from the first of `starts` that is in it."""
    seen, order = [False] * len(neighbours), []
    for start in starts:
        if seen[start]:
            continue
        seen[start], queue = True, [start]
        for node in queue:
            for other in neighbours[node]:
                if not seen[other]:
                    seen[other] = True
                    queue.append(other)
        order += queue
    return order
