"""The new ends of a ring's rewired edges, with the law of rewiring them one after another.

Edge `t = j n + u` joins node `u` to node `u + j + 1` and has its turn at time `t`. It may move to
any pair at `u` that is free then. Here all edges propose at once. A proposal fails if the pair is
still on the ring at time `t`, or if an earlier edge claims it, even in a later round; the edge then
proposes again. A claimed pair passes only to still earlier edges, so a failure is never undone, and
each edge ends with its first proposal that is free at its turn, as it would in a loop.
"""

import itertools

import torch
from torch import Generator, Tensor

from ..core.cpu.blocks import fill_rows
from .base import fine_uniform

_BLOCK = 1 << 17
_NEVER = 2**31 - 1
_SPARSE_ROUNDS = 1000


def rewire(moves: Tensor, generator: Generator | None) -> Tensor:
    """The far end of every edge, given which of them move; both have shape `(graphs, k, n)`."""
    k, n = moves.shape[1:]
    nodes = torch.arange(n, device=moves.device)
    ring = (nodes + nodes[1 : k + 1, None]) % n
    ends = ring.repeat(len(moves), 1, 1)
    # Above this size, the chance that any one node comes to neighbour all others is below 1e-15.
    settle = _settle_by_table if n <= max(64, 8 * k) else _settle_by_sorting
    if moves.numel():
        settle(moves, ends, generator)
    return ends


def _propose(edges: Tensor, n: int, generator: Generator | None) -> Tensor:
    return fine_uniform(edges.shape, edges, generator).mul_(n).long()


def _settle_by_sorting(moves: Tensor, ends: Tensor, generator: Generator | None) -> None:
    """For a sparse ring, where few proposals fail. Edges are numbered across all the graphs."""
    moving = moves.flatten().nonzero()[:, 0]
    claims = torch.empty_like(moving)
    pending = torch.arange(len(moving), device=moves.device)
    for _ in range(_SPARSE_ROUNDS):
        if not len(pending):
            return
        for block in pending.split(_BLOCK):
            claims[block] = _claim(moving[block], moves, ends, generator)
        pending = torch.cat([(claims < 0).nonzero()[:, 0], _repeats(claims, pending)])
    raise RuntimeError(f"rewiring did not settle in {_SPARSE_ROUNDS} rounds")


def _claim(edge: Tensor, moves: Tensor, ends: Tensor, generator: Generator | None) -> Tensor:
    """Propose new `ends` and number their pairs; a failure gets a negative number of its own."""
    k, n = moves.shape[1:]
    graph, u, w = edge // (k * n), edge % n, _propose(edge, n, generator)
    ends.view(-1)[edge] = w
    pair = (graph * n + torch.minimum(u, w)) * n + torch.maximum(u, w)
    apart = (w - u).abs_()
    near = (torch.minimum(apart, n - apart) <= k).nonzero()[:, 0]
    u, w = u[near], w[near]
    ahead, behind = (w - u) % n, (u - w) % n
    owner = graph[near] * k * n + torch.where(ahead <= k, ahead * n + u, behind * n + w) - n
    blocked = near[(u == w) | (owner >= edge[near]) | ~moves.flatten()[owner]]
    pair[blocked] = -1 - edge[blocked]
    return pair


def _repeats(claims: Tensor, new: Tensor) -> Tensor:
    """The claims equal to an earlier one. Only those that hash like one at `new` are sorted."""
    buckets = len(claims) | 1
    touched = torch.zeros(buckets, dtype=torch.bool, device=claims.device)
    touched.index_fill_(0, claims[new].remainder_(buckets), True)
    suspect = touched[claims % buckets]
    pairs, order = claims[suspect].sort(stable=True)
    later = order[1:][pairs[1:] == pairs[:-1]]
    del pairs, order
    return suspect.nonzero()[later, 0]


def _settle_by_table(moves: Tensor, ends: Tensor, generator: Generator | None) -> None:
    """For a small or crowded ring, where a node may have few free pairs or none.

    Entry `(graph n + u, w)` of the two tables is free at the times between them.
    """
    graphs, k, n = moves.shape
    time = torch.arange(k * n, device=moves.device, dtype=torch.int32).view(k, n)
    vacated = time.new_full((graphs, n, n), -1)
    vacated.diagonal(dim1=1, dim2=2).fill_(_NEVER)
    ring, leaves = ends[0].flatten().clone(), torch.where(moves, time, _NEVER).flatten(1)
    source = time.flatten() % n
    vacated[:, source, ring] = vacated[:, ring, source] = leaves
    vacated, ends = vacated.view(-1, n), ends.view(-1)
    claimed = torch.full_like(vacated, _NEVER)

    edge = moves.flatten().nonzero()[:, 0]
    # Once rows are scanned, each round settles the earliest pending edge for good.
    for attempt in itertools.count():
        if not len(edge):
            return
        graph, t, w = edge // (k * n), edge % (k * n), _propose(edge, n, generator)
        row = graph * n + t % n
        free = (vacated[row, w] < t) & (t < claimed[row, w])
        retry = (~free).nonzero()[:, 0]
        if len(retry) and attempt >= n // 16:  # by now, guessing has cost as much as a scan
            w[retry] = _scan(vacated, claimed, row[retry], t[retry], ring, generator)
            failed = edge[:0]
        else:
            failed = edge[retry]
            edge, graph, t, w, row = (each[free] for each in (edge, graph, t, w, row))
        ends[edge] = w
        before = claimed[row, w]
        both_ways = torch.cat([row * n + w, (graph * n + w) * n + t % n])
        claimed.view(-1).scatter_reduce_(0, both_ways, t.int().repeat(2), "amin")
        won = claimed[row, w] == t
        displaced = (graph * k * n + before)[won & (before != _NEVER)]
        edge = torch.cat([failed, edge[~won], displaced])


def _scan(
    vacated: Tensor,
    claimed: Tensor,
    rows: Tensor,
    times: Tensor,
    ring: Tensor,
    generator: Generator | None,
) -> Tensor:
    """A uniform choice among the free pairs of each row, or the edge's old end if there is none."""

    def choose(start: int, stop: int) -> Tensor:
        row, t = rows[start:stop], times[start:stop, None].int()
        free = (vacated.index_select(0, row) < t) & (t < claimed.index_select(0, row))
        counted = free.cumsum(1, dtype=torch.int32)
        total = counted[:, -1:]
        rank = (fine_uniform(total.shape, total, generator) * total).int()
        choice = torch.searchsorted(counted, rank, right=True)
        return torch.where(total > 0, choice, ring[t])[:, 0]

    return fill_rows(choose, len(rows), vacated.shape[1])
