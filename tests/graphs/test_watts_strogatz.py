"""The Watts-Strogatz sampler against rewiring one edge at a time."""

from collections import Counter

import networkx as nx
import numpy as np
import pytest
import torch

import torchrandvec as rv
from tests.graphs.exact import assert_law, assert_simple, matrix
from tests.support.cases import seeded
from tests.support.laws import THRESHOLD
from torchrandvec.graphs import rewiring


def ring(n, k):
    return [(u, (u + j) % n) for j in range(1, k + 1) for u in range(n)]


def exact_law(n, k, p):
    law = {frozenset(map(frozenset, ring(n, k))): 1.0}
    for u, v in ring(n, k):
        after = Counter()
        for graph, prob in law.items():
            free = [w for w in range(n) if w != u and frozenset((u, w)) not in graph]
            after[graph] += prob * (1 - p if free else 1)
            for w in free:
                after[graph - {frozenset((u, v))} | {frozenset((u, w))}] += prob * p / len(free)
        law = after
    return torch.stack([matrix(graph, n) for graph in law]), list(law.values())


@pytest.mark.parametrize("n, k", [(4, 1), (5, 1), (5, 2), (6, 2)])
def test_small_graphs_follow_the_exact_law(n, k):
    probs = [0.0, 0.3, 1.0]
    draws = rv.WattsStrogatz(n, k, probs).sample((25_000,), generator=seeded())
    for p, member in zip(probs, draws.unbind(1)):
        assert_law(member, *exact_law(n, k, p))


@pytest.mark.parametrize("n, k, p", [(65, 8, 1.0), (70, 3, 0.5), (64, 12, 0.7), (200, 30, 0.9)])
def test_the_same_proposals_give_the_graph_of_a_loop(n, k, p, monkeypatch):
    moves = torch.rand(3, k, n, generator=seeded()) < p
    proposals = torch.randint(n, (moves.numel(), 60), generator=seeded(1))
    used = torch.zeros(moves.numel(), dtype=torch.int64)

    def propose(edges, n, generator):
        used[edges] += 1
        return proposals[edges, used[edges] - 1]

    def scan(vacated, claimed, rows, times, ring, generator):
        listed, t = proposals[rows // n * k * n + times], times[:, None]
        free = (vacated[rows[:, None], listed] < t) & (t < claimed[rows[:, None], listed])
        return listed.gather(1, free.int().argmax(1, keepdim=True))[:, 0]

    monkeypatch.setattr(rewiring, "_propose", propose)
    monkeypatch.setattr(rewiring, "_scan", scan)
    monkeypatch.setattr(rewiring, "_BLOCK", 500)
    ends = rewiring.rewire(moves, None).flatten(1).tolist()
    for got, moved, lists in zip(ends, moves.flatten(1).tolist(), proposals.chunk(3)):
        graph, expected = nx.Graph(ring(n, k)), []
        for (u, v), move, listed in zip(ring(n, k), moved, lists.tolist()):
            w = next(w for w in listed if w != u and w not in graph[u]) if move else v
            graph.remove_edge(u, v)
            graph.add_edge(u, w)
            expected.append(w)
        assert got == expected


@pytest.mark.parametrize("n, k, p", [(16, 2, 0.15), (24, 10, 0.8), (70, 2, 0.4)])
def test_statistics_agree_with_networkx(n, k, p):
    def features(graphs):
        kept = (graphs * matrix(ring(n, k), n)).sum((1, 2))
        return torch.stack([kept, graphs.sum(2).var(1), rv.graphs.transitivity(graphs)], 1)

    graphs = [nx.watts_strogatz_graph(n, 2 * k, p, seed) for seed in range(300)]
    theirs = features(torch.tensor(np.array([nx.to_numpy_array(g, range(n)) for g in graphs])))
    ours = features(rv.WattsStrogatz(n, k, p).sample((1000,), generator=seeded()).double())
    error = (ours.var(0) / len(ours) + theirs.var(0) / len(theirs)).sqrt()
    assert ((ours.mean(0) - theirs.mean(0)).abs() < THRESHOLD * error).all()


def test_a_small_world_is_more_transitive_than_a_uniform_graph():
    small_world = rv.graphs.transitivity(rv.WattsStrogatz(16, 2, 0.15).sample((2000,)))
    uniform = rv.graphs.transitivity(rv.ErdosRenyi(16, 0.27).sample((2000,)))
    assert small_world.mean() > uniform.mean() + 0.05


@pytest.mark.parametrize(
    "n, k, p", [(1_000_000, 1, 0.2), (101, 50, 1.0), (100, 49, 1.0), (300, 37, 1.0), (9, 0, 0.5)]
)
def test_edge_lists_are_simple_and_complete(n, k, p):
    edges = rv.WattsStrogatz(n, k, p).sample_edges(generator=seeded())
    assert_simple(edges, n)
    assert edges.shape[1] == n * k
    assert edges.flatten().bincount(minlength=n).min() >= k
    if n > 1000:
        moved = (edges[1] - edges[0] > k).sum()
        assert abs(moved - n * k * p) < THRESHOLD * (n * k * p * (1 - p)) ** 0.5
