"""Bad input gets an error that names the cause."""

import pickle

import pytest
import torch

import torchrandvec as rv
from torchrandvec.graphs import power_law_degrees

NAN = float("nan")
EDGE = [[0, 1], [1, 0]]
HALVES = [[0.5, 0.5], [0.5, 0.5]]
NEGATIVE = torch.tensor([3, -1])
MILLION = 1_000_000


def exponential(coefficients, statistics, n=2, **options):
    return rv.ExponentialRandomGraph(n, coefficients, statistics, **options)


REFUSALS = [
    (lambda: rv.ErdosRenyi(0, 0.5), "num_nodes must be an integer of at least 1"),
    (lambda: rv.ErdosRenyi(2.5, 0.5), "num_nodes must be an integer"),
    (lambda: rv.ErdosRenyi(3, 1.5), "probs must be between 0.0 and 1.0, but got 1.5"),
    (lambda: rv.ErdosRenyi(3, NAN, False).sample_edges(), "probs must be finite"),
    (lambda: rv.ErdosRenyi(3, [0.1, 0.2]).sample_edges(), r"one graph.*batch shape \(2,\)"),
    (lambda: rv.ErdosRenyi(MILLION, 0.5).sample_edges(), r"max_entries.*2.5e\+11 edges"),
    (lambda: rv.ErdosRenyi(10**10, 0).sample_edges(), "at most 134217728 nodes"),
    (lambda: rv.ErdosRenyi(2, 0.5).log_prob([[0, 1], [0, 0]]), "value must be symmetric"),
    (lambda: rv.ErdosRenyi(2, 0.5).log_prob([[0, 2], [2, 0]]), "value must be .* zeros and ones"),
    (lambda: rv.ErdosRenyi(2, 0.5).log_prob([[1, 1], [1, 0]]), "zero on the diagonal"),
    (lambda: rv.WattsStrogatz(6, 3, 0.1), "neighbors_per_side must be less than half"),
    (lambda: rv.WattsStrogatz(6, 2, -0.1), "rewire_prob must be between"),
    (lambda: rv.WattsStrogatz(10**9, 9, 0.1).sample_edges(), "max_entries"),
    (lambda: rv.ConfigurationModel([2, 2, 1]), "sum of degrees must be even.*but got 5"),
    (lambda: rv.ConfigurationModel([1, 2], validate_args=False).sample(), "must be even"),
    (lambda: rv.ConfigurationModel(NEGATIVE, validate_args=False).sample(), "non-negative"),
    (lambda: rv.ConfigurationModel([1.5, 0.5]), "degrees must be a whole number"),
    (lambda: rv.ConfigurationModel([1.5, 1.5], validate_args=False).sample(), "whole number"),
    (lambda: rv.ConfigurationModel([NAN, 1]), "degrees must be finite"),
    (lambda: rv.ConfigurationModel([1e30, 0]), "degrees must be below"),
    (lambda: rv.ConfigurationModel([10**9] * 4).sample(), "max_entries"),
    (lambda: rv.ConfigurationModel(4), "degrees must have shape"),
    (lambda: rv.ConfigurationModel([3, 3, 1, 1], "reject"), "those of some simple graph"),
    (lambda: rv.ConfigurationModel([1, 1], "drop"), "loops_and_repeats must be"),
    (lambda: power_law_degrees(3, 2, 1, 1), "sum of degrees must be even"),
    (lambda: power_law_degrees(9, NAN), "exponent must be finite"),
    (lambda: power_law_degrees(9, [2, 3]), "exponent must be one number"),
    (lambda: power_law_degrees(9, 2, 0), "min_degree must be an integer of at least 1"),
    (lambda: power_law_degrees(9, 2, 3, 2), "max_degree must be an integer of at least 3"),
    (lambda: power_law_degrees(9, 2, 1, 10**12), "max_degree must be below"),
    (lambda: rv.StochasticBlockModel([0, 2], HALVES), "labels must be below 2"),
    (lambda: rv.StochasticBlockModel([0, 2], HALVES, False).sample_edges(), "below 2"),
    (lambda: rv.StochasticBlockModel([0, -1], HALVES), "labels must be a whole number"),
    (lambda: rv.StochasticBlockModel([0, 1], [[0.5, 1e-6], [2e-6, 0.5]]), "must be symmetric"),
    (lambda: rv.StochasticBlockModel([0, 1], [[2, 0], [0, 1]]), "between 0 and 1"),
    (lambda: rv.StochasticBlockModel([0, 1], [[0.5, 0.5]]), "block_probs must have shape"),
    (lambda: rv.StochasticBlockModel(torch.zeros(2, device="meta"), torch.eye(2)), "one device"),
    (lambda: rv.LatentSpaceGraph([0.0, 1.0]), "positions must have shape"),
    (lambda: rv.LatentSpaceGraph(HALVES, similarity="cosine"), "similarity must be"),
    (lambda: rv.LatentSpaceGraph(HALVES, weights=[1, 1]), "weights need similarity='dot'"),
    (lambda: rv.LatentSpaceGraph(HALVES, 0, "dot", [1, 1, 1]), "weights must have shape"),
    (lambda: exponential([1], "stars"), "statistics must be one or more of"),
    (lambda: exponential([], []), "statistics must be one or more of"),
    (lambda: exponential([1, 2], "edges"), r"coefficients must have shape \(..., 1\)"),
    (lambda: exponential([1], "edges", sweeps=0), "sweeps must be an integer"),
    (lambda: exponential([1], lambda a: a.sum(-1)).sample(), r"coefficients must have shape"),
    (lambda: exponential([1], torch.sum).sample((3,)), "a function in statistics must map"),
    (lambda: exponential([1], lambda a: a.sum((-2, -1)).log()).sample(), "must be finite"),
    (lambda: exponential([1], "edges").advance(HALVES), "graphs must be an adjacency matrix"),
    (lambda: exponential([1], "edges", MILLION).sample_edges(), "needs the whole matrix"),
    (lambda: rv.graphs.density([[0, 4], [4, 0]]), "A must be an adjacency matrix"),
    (lambda: rv.graphs.degrees(HALVES), "A must be an adjacency matrix of edge counts"),
    (lambda: rv.graphs.transitivity([[0, 1, 0], [1, 0, 0]]), "A must have shape"),
]


@pytest.mark.parametrize("call, message", REFUSALS, ids=[message for _, message in REFUSALS])
def test_refusal(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_large_dense_draw_is_refused_at_once():
    zeros = torch.zeros(40_000, dtype=torch.int64)
    for law in [
        rv.ErdosRenyi(MILLION, 1e-6),
        rv.WattsStrogatz(MILLION, 2, 0.1),
        rv.ConfigurationModel(zeros),
        rv.StochasticBlockModel(zeros, [[0.1]]),
        rv.LatentSpaceGraph(zeros[:, None]),
    ]:
        with pytest.raises(ValueError, match="max_entries = 1073741824.*sample_edges"):
            law.sample()
    with pytest.raises(ValueError, match="sample_edges"):
        _ = rv.ErdosRenyi(MILLION, 1e-6).mean
    law = rv.ErdosRenyi(10, 0.5)
    law.max_entries = 300
    assert law.sample((3,)).shape == (3, 10, 10)
    with pytest.raises(ValueError, match=r"shape \(4, 10, 10\)"):
        law.sample((4,))


def test_dependent_edges_have_no_log_prob():
    laws = [rv.WattsStrogatz(2, 0, 0.1), rv.ConfigurationModel([1, 1]), exponential([1], "edges")]
    for law in laws:
        with pytest.raises(NotImplementedError, match="edges are not independent"):
            law.log_prob(EDGE)


def test_a_changed_size_limit_is_stored():
    law = rv.ErdosRenyi(10, 0.5)
    law.max_entries = 50
    with pytest.raises(ValueError, match="max_entries = 50"):
        pickle.loads(pickle.dumps(law)).sample()


def test_a_latent_space_graph_that_cannot_finish_is_refused_at_once():
    with pytest.raises(ValueError, match="at most max_work = 274877906944"):
        rv.LatentSpaceGraph(torch.zeros(10**6, 2), -20).sample_edges()
    with pytest.raises(ValueError, match="edge list must hold at most max_entries"):
        rv.LatentSpaceGraph(torch.zeros(10**5, 2)).sample_edges()
    sparse = rv.LatentSpaceGraph(torch.arange(100.0)[:, None], 0)
    sparse.max_entries = 200  # far fewer than its pairs, but enough for its edges
    assert 20 < sparse.sample_edges().shape[1] < 80
