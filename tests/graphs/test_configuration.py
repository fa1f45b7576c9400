"""The configuration model against all pairings, and power-law degrees."""

import itertools

import networkx as nx
import numpy as np
import pytest
import torch

import torchrandvec as rv
from tests.graphs.exact import (
    assert_frequencies,
    assert_law,
    assert_simple,
    matrices_from_edge_lists,
    matrix,
)
from tests.support.cases import seeded
from torchrandvec.graphs import configuration

MODES = ["erase", "keep", "reject"]


def pairings(stubs):
    if not stubs:
        yield []
    for i in range(1, len(stubs)):
        for rest in pairings(stubs[1:i] + stubs[i + 1 :]):
            yield [(stubs[0], stubs[i]), *rest]


def exact_law(degrees, mode):
    n, stubs = len(degrees), np.repeat(range(len(degrees)), degrees).tolist()
    graphs = torch.stack([matrix(edges, n) for edges in pairings(stubs)])
    if mode == "erase":
        graphs = graphs.clamp_max(1) * (1 - torch.eye(n))
    if mode == "reject":
        graphs = graphs[graphs.amax((1, 2)) <= 1]
    return graphs, [1 / len(graphs)] * len(graphs)


@pytest.mark.parametrize("mode", MODES)
def test_a_batch_with_unequal_sums_follows_the_exact_laws(mode):
    degrees = [[3, 2, 2, 2, 1], [1, 0, 2, 1, 2], [0, 0, 0, 0, 0]]
    draws = rv.ConfigurationModel(degrees, mode).sample((20_000,), generator=seeded())
    for wanted, member in zip(degrees, draws.unbind(1)):
        assert_law(member, *exact_law(wanted, mode))


@pytest.mark.parametrize("mode", MODES)
def test_edge_lists_follow_the_exact_law(mode):
    law = rv.ConfigurationModel([2, 1, 2, 1], mode)
    assert_law(matrices_from_edge_lists(law, 600, seeded()), *exact_law([2, 1, 2, 1], mode))


def test_a_million_nodes():
    n = 1_000_000
    degrees = rv.graphs.power_law_degrees(n, 2.5, generator=seeded())
    kept = rv.ConfigurationModel(degrees, "keep").sample_edges(generator=seeded(1))
    erased = rv.ConfigurationModel(degrees).sample_edges(generator=seeded(1))
    assert torch.equal(kept.flatten().bincount(), degrees)
    assert_simple(erased, n)
    distinct = (kept[0] * n + kept[1])[kept[0] < kept[1]].unique()
    assert torch.equal((erased[0] * n + erased[1]).sort().values, distinct)
    assert len(distinct) < kept.shape[1]


def test_a_regular_graph_by_rejection():
    edges = rv.ConfigurationModel([3] * 5000, "reject").sample_edges()
    assert_simple(edges, 5000)
    assert (edges.flatten().bincount() == 3).all()


def test_only_degrees_of_a_simple_graph_are_graphical():
    sequences = [each for each in itertools.product(range(6), repeat=5) if sum(each) % 2 == 0]
    got = configuration._graphical(torch.tensor(sequences))
    assert got.tolist() == [nx.is_graphical(each) for each in sequences]


@pytest.mark.parametrize("degrees", [[20] * 100_000, [11] * 12])
def test_hopeless_rejection_gives_up(degrees):
    law = rv.ConfigurationModel(degrees, "reject")
    with pytest.raises(ValueError, match="often a simple graph.*'erase'"):
        law.sample_edges() if len(degrees) > 12 else law.sample((1000,))


def test_the_dtype_follows_the_degrees_or_the_caller():
    assert rv.ConfigurationModel(np.array([1, 1])).sample().dtype == torch.float32
    assert rv.ConfigurationModel(np.array([1.0, 1.0])).sample().dtype == torch.float64
    assert rv.ConfigurationModel([1, 1], dtype=torch.float64).sample().dtype == torch.float64
    assert rv.ConfigurationModel([2**24 + 1, 1]).degrees.tolist() == [2**24 + 1, 1]


@pytest.mark.parametrize("low, high", [(1, 3), (2, 5)])
def test_power_law_degrees_are_independent_given_an_even_sum(low, high):
    sequences = list(itertools.product(range(low, high + 1), repeat=3))
    weights = np.array([np.prod(each) ** -1.5 * (sum(each) % 2 == 0) for each in sequences])
    generator = seeded()
    draws = [
        tuple(rv.graphs.power_law_degrees(3, 1.5, low, high, generator=generator).tolist())
        for _ in range(1500)
    ]
    assert_frequencies([draws.count(each) for each in sequences], weights / weights.sum())


def test_power_law_frequencies_and_edge_cases():
    degrees = rv.graphs.power_law_degrees(300_000, 2.2, 2, 500, generator=seeded())
    weights = np.arange(2, 501) ** -2.2
    assert_frequencies(degrees.bincount(minlength=501)[2:], weights / weights.sum())
    # Redrawing until the sum is even would never end here.
    assert sorted(rv.graphs.power_law_degrees(5, 300).tolist()) == [1, 1, 1, 1, 2]
    assert rv.graphs.power_law_degrees(4, 2, 3).tolist() == [3, 3, 3, 3]
