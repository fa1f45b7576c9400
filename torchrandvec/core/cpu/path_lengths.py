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
_DISTANCES_AT_ONCE = 1 << 28
_MOST_DISTANCES = 1 << 36


def sparse_path_totals(graphs: Tensor) -> Tensor | None:
    """The sum of all finite distances and their number, on a last axis; None if products pay."""
    n = graphs.shape[-1]
    if n < _FEWEST_NODES or not on_host(graphs) or not graphs.numel():
        return None
    joined = graphs.numpy().reshape(-1, n * n) != 0
    if np.count_nonzero(joined) > _DENSEST * joined.size:
        return None
    places = (torch.from_numpy(each.nonzero()[0]) for each in joined)
    totals = [path_totals(each // n, each % n, n) for each in places]
    return graphs.new_tensor(totals, dtype=torch.float64).view(*graphs.shape[:-2], 2)


def path_totals(rows: Tensor, columns: Tensor, n: int) -> tuple[int, int]:
    """The same two numbers for one graph, from the places of its entries in the order of rows."""
    ends, flat = np.cumsum(np.bincount(rows.cpu().numpy(), minlength=n)).tolist(), columns.tolist()
    neighbours = [flat[start:stop] for start, stop in zip([0, *ends], ends)]
    starts = [node for node in range(n) if neighbours[node]]
    components = _breadth_first(neighbours, starts)
    largest = max(map(len, components), default=1)
    if len(starts) * largest > _MOST_DISTANCES:
        raise ValueError(
            f"the nodes times those of the largest component must be at most {_MOST_DISTANCES}, "
            f"but got {len(starts)} and {largest}"
        )
    # All components use the same columns: one stands for the node of that rank in each.
    ranks = np.full(n, -1)
    for nodes in components:
        ranks[nodes] = range(len(nodes))
    total, step = 0, max(1, _DISTANCES_AT_ONCE // n)
    for first in range(0, largest, step):
        width, dtype = min(step, largest - first), np.int16 if largest < 2**15 - 1 else np.int32
        distances = np.full((n, width), largest, dtype)  # farther than any node that is reached
        (sources,) = ((ranks >= first) & (ranks < first + width)).nonzero()
        distances[sources, ranks[sources] - first] = 0
        _relax(distances, neighbours, starts)
        unreached = int(np.count_nonzero(distances == largest))
        total += int(distances.sum(dtype=np.int64)) - largest * unreached
    return total, sum(len(nodes) * (len(nodes) - 1) for nodes in components)


def _relax(distances: np.ndarray, neighbours: list[list[int]], starts: list[int]) -> None:
    """Lower each row to one more than those of its neighbours, until none changes."""
    rows, shuffler = list(distances), random.Random(0)
    stale, nearest = [True] * len(rows), np.empty_like(rows[0])
    while any(stale[node] for node in starts):
        # A path that runs across one order's levels is slow to find, so each round has a new root.
        shuffler.shuffle(starts)
        order = [node for nodes in _breadth_first(neighbours, starts) for node in nodes]
        for node in (*reversed(order), *order):
            if not stale[node]:
                continue
            stale[node], others = False, neighbours[node]
            if len(others) > 2:
                np.minimum.reduce(distances.take(others, 0), 0, out=nearest)
            else:
                np.minimum(rows[others[0]], rows[others[-1]], out=nearest)
            nearest += 1
            if np.count_nonzero(nearest < rows[node]):
                np.minimum(rows[node], nearest, out=rows[node])
                for other in others:
                    stale[other] = True


def _breadth_first(neighbours: list[list[int]], starts: list[int]) -> list[list[int]]:
    """The nodes of each component, outward from the first of `starts` that is in it."""
    seen, components = [False] * len(neighbours), []
    for start in starts:
        if seen[start]:
            continue
        seen[start], queue = True, [start]
        for node in queue:
            for other in neighbours[node]:
                if not seen[other]:
                    seen[other] = True
                    queue.append(other)
        components.append(queue)
    return components
