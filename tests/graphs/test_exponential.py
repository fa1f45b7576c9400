"""Exponential random graphs against all 1024 graphs on five nodes."""

import functools
import math
import warnings

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from tests.graphs.exact import all_graphs, assert_law, assert_simple, matrix
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.mock_device import second_device
from tests.support.values import assert_right

NAMES = ["edges", "triangles", "2-stars", "3-stars"]
COEFFICIENTS = torch.tensor([[-0.8, 0.9, 0.15, -0.3], [1.0, -1.2, -0.3, 0.2]], dtype=torch.float64)


def counted(graph):
    stars = [sum(math.comb(degree, k) for _, degree in graph.degree) for k in (2, 3)]
    return [graph.number_of_edges(), sum(nx.triangles(graph).values()) // 3, *stars]


@functools.cache
def enumerated(n):
    graphs = all_graphs(n)
    counts = [counted(nx.from_numpy_array(each)) for each in graphs.numpy()]
    return graphs, torch.tensor(counts, dtype=torch.float64)


def isolated_and_hub(graphs):
    degrees = graphs.sum(-1)
    return torch.stack([(degrees == 0).sum(-1), degrees[..., 0]], -1)


def test_statistics_and_the_unnormalised_form(dtype):
    graphs, counts = enumerated(5)
    coefficients = COEFFICIENTS.to(dtype).clone().requires_grad_()
    law = rv.ExponentialRandomGraph(5, coefficients, NAMES)
    assert_right(law.sufficient_statistics(graphs.to(dtype)), counts)
    scores = law.unnormalized_log_prob(graphs[:, None].to(dtype))
    assert_right(scores, counts @ COEFFICIENTS.T)
    (gradient,) = torch.autograd.grad(scores.logsumexp(0).sum(), coefficients)
    assert_right(gradient, (COEFFICIENTS @ counts.T).softmax(1) @ counts)
    assert law.expand((3, 2)).unnormalized_log_prob(graphs[0]).shape == (3, 2)


@pytest.mark.parametrize("n", [4, 5])
def test_chains_of_the_default_length_reach_the_enumerated_law(n):
    graphs, counts = enumerated(n)
    law = rv.ExponentialRandomGraph(n, COEFFICIENTS.float(), NAMES)
    draws = law.sample((20_000,), generator=seeded())
    for member, probs in zip(draws.unbind(1), (COEFFICIENTS @ counts.T).softmax(1)):
        assert_law(member, graphs, probs)
        assert_mean(law.sufficient_statistics(member).double(), probs @ counts, "statistics")


@pytest.mark.parametrize(
    "statistics", [NAMES, [*NAMES[:2], isolated_and_hub]], ids=["named", "own"]
)
def test_a_sweep_keeps_the_law(statistics):
    graphs, counts = enumerated(5)
    if statistics != NAMES:
        counts = torch.cat([counts[:, :2], isolated_and_hub(graphs)], 1)
    probs = (counts @ COEFFICIENTS[0]).softmax(0)
    start = graphs[probs.multinomial(40_000, True, generator=seeded())]
    before = start.clone()
    law = rv.ExponentialRandomGraph(5, COEFFICIENTS[0], statistics)
    after = law.advance(start, 1, generator=seeded(1))
    assert torch.equal(start, before)
    assert (after != start).any((1, 2)).double().mean() > 0.9
    assert_law(after, graphs, probs)


def test_chains_on_a_function_reach_the_enumerated_law():
    graphs, coefficients = all_graphs(4), torch.tensor([1.5, -0.6], dtype=torch.float64)
    law = rv.ExponentialRandomGraph(4, coefficients, isolated_and_hub, sweeps=10)
    probs = (isolated_and_hub(graphs) @ coefficients).softmax(0)
    assert_law(law.sample((20_000,), generator=seeded()), graphs, probs)


@pytest.mark.parametrize("n", [1, 2, 3, 8, 9])
def test_one_sweep_visits_every_pair(n):
    law = rv.ExponentialRandomGraph(n, [100.0], "edges", sweeps=1)
    assert torch.equal(law.sample(), 1 - torch.eye(n))
    assert_simple(law.sample_edges(), n)
    assert torch.equal(matrix(law.sample_edges().T.tolist(), n), 1 - torch.eye(n).double())


def test_advance_continues_a_chain():
    def law(sweeps):
        return rv.ExponentialRandomGraph(7, COEFFICIENTS, NAMES, sweeps=sweeps, check_mixing=False)

    generator = seeded()
    start = law(2).sample((3,), generator=generator)
    assert_close(
        law(4).advance(start, generator=generator), law(6).sample((3,), generator=seeded())
    )
    assert_close(law(4).advance(start, 0), start)
    assert law(1).advance(start[0, 0].tolist()).shape == (2, 7, 7)


def triangles(graphs):
    return (graphs @ graphs * graphs).sum((-2, -1)) / 6


@pytest.mark.parametrize(
    ("n", "coefficients", "statistics"),
    [
        (7, [-3, 1.85], NAMES[:2]),  # 14.58 edges on average, where the chains give 1.1
        (7, [-3, 1.85], ["edges", triangles]),
        (7, [[-1, 0.2], [-3, 1.85]], NAMES[:2]),
        (20, [-1.5, 0.4, -0.05], NAMES[:3]),
        (12, [-5, 0.5], ["edges", "2-stars"]),
        (95, [-3, 0.2], NAMES[:2]),
    ],
)
def test_chains_that_have_not_mixed_give_a_warning(n, coefficients, statistics):
    law = rv.ExponentialRandomGraph(n, coefficients, statistics, sweeps=50 if n < 20 else 8)
    with pytest.warns(RuntimeWarning, match="complete graph still disagree") as caught:
        law.sample_edges() if n == 12 else law.sample()
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize(
    ("n", "coefficients"),
    [
        (5, COEFFICIENTS),
        (7, [-2, 0.5, 0, 0]),
        (12, [2, -1.5, 0, 0]),
        (16, [3, 0, -0.6, 0]),
        (34, [-2, 0.1, 0, 0]),
    ],
)
def test_chains_that_mix_give_none_and_leave_the_stream_alone(n, coefficients):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        draws = []
        for check in (True, False):
            torch.manual_seed(0)
            law = rv.ExponentialRandomGraph(n, coefficients, NAMES, check_mixing=check)
            draws.append((law.sample(), torch.rand(())))
    assert_close(*draws)


def test_chains_that_cannot_finish_are_refused():
    with pytest.raises(ValueError, match="at most max_work"):
        rv.ExponentialRandomGraph(30_000, [-9, 0.1], NAMES[:2]).sample()


def test_the_warning_comes_on_a_device_too():
    with second_device() as device, pytest.warns(RuntimeWarning, match="still disagree"):
        coefficients = torch.tensor([-3, 1.85]).to(device)
        rv.ExponentialRandomGraph(7, coefficients, NAMES[:2], sweeps=2).sample()
