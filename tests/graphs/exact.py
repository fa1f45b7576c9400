"""Laws of small graphs by enumeration, and a test of draws against them."""

import itertools
from collections import Counter

import torch
from scipy import stats

FALSE_ALARM = 1e-5


def pairs(n):
    return list(itertools.combinations(range(n), 2))


def matrix(edges, n):
    """Edge counts of a list of pairs, where a loop counts twice."""
    counts = torch.zeros(n, n, dtype=torch.float64)
    for u, w in edges:
        counts[u, w] += 1
        counts[w, u] += 1
    return counts


def all_graphs(n):
    rows, columns = torch.triu_indices(n, n, 1)
    bits = torch.arange(2 ** len(rows))[:, None] >> torch.arange(len(rows)) & 1
    upper = torch.zeros(len(bits), n, n, dtype=torch.float64)
    upper[:, rows, columns] = bits.double()
    return upper + upper.mT


def assert_frequencies(observed, probs):
    """A chi-square test, with the outcomes expected fewer than ten times pooled."""
    observed, probs = (torch.as_tensor(each, dtype=torch.float64) for each in (observed, probs))
    assert abs(probs.sum() - 1) < 1e-6
    assert observed[probs == 0].sum() == 0
    expected = probs / probs.sum() * observed.sum()
    rare = expected < 10
    observed, expected = (torch.cat([x[~rare], x[rare].sum()[None]]) for x in (observed, expected))
    possible = expected > 0
    if possible.sum() > 1:
        assert stats.chisquare(observed[possible], expected[possible]).pvalue > FALSE_ALARM


def assert_law(draws, graphs, probs):
    """The draws follow `probs` over `graphs`, in which a graph may be listed more than once."""
    n = graphs.shape[-1]
    weights = torch.randint(1 << 40, (n * n,), generator=torch.Generator().manual_seed(0))

    def codes(matrices):
        return (matrices.reshape(-1, n * n).long() * weights).sum(1).tolist()

    law, seen = Counter(), Counter(codes(draws))
    for code, prob in zip(codes(graphs), torch.as_tensor(probs, dtype=torch.float64).tolist()):
        law[code] += prob
    assert seen.keys() <= law.keys()
    assert_frequencies([seen[code] for code in law], list(law.values()))


def assert_simple(edges, n):
    assert edges.dtype == torch.int64 and edges.dim() == 2 and len(edges) == 2
    assert edges.is_contiguous()
    assert ((edges[0] >= 0) & (edges[0] < edges[1]) & (edges[1] < n)).all()
    assert len((edges[0] * n + edges[1]).unique()) == edges.shape[1]


def matrices_from_edge_lists(law, count, generator):
    lists = (law.sample_edges(generator=generator).T.tolist() for _ in range(count))
    return torch.stack([matrix(edges, law.num_nodes) for edges in lists])
