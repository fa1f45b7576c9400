"""The three models with independent edges."""

import math

import mpmath
import numpy as np
import pyro
import pytest
import torch
from scipy import special, stats
from scipy.spatial.distance import cdist
from torch.distributions import biject_to, kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.graphs.exact import all_graphs, assert_frequencies, assert_law, assert_simple
from tests.support.cases import seeded
from tests.support.values import assert_right
from torchrandvec.core.cpu import blocks
from torchrandvec.graphs import constraints, skipping

LABELS = np.array([2, 0, 2, 1])
BLOCK_PROBS = np.array([[0.9, 0.2, 0.5], [0.2, 0.1, 0.35], [0.5, 0.35, 0.7]])
POSITIONS = np.array([[0.0, 1.0], [0.5, -0.3], [-1.2, 0.4], [0.5, 0.9]])
WEIGHTS = np.array([1.5, -0.7])
# Each model on four nodes from a conversion of arrays, and its edge probabilities.
MODELS = {
    "erdos_renyi": (lambda t: rv.ErdosRenyi(4, t(0.3)), np.full((4, 4), 0.3)),
    "blocks": (
        lambda t: rv.StochasticBlockModel(LABELS, t(BLOCK_PROBS)),
        BLOCK_PROBS[LABELS][:, LABELS],
    ),
    "distance": (
        lambda t: rv.LatentSpaceGraph(t(POSITIONS), 0.8),
        special.expit(0.8 - cdist(POSITIONS, POSITIONS)),
    ),
    "dot": (
        lambda t: rv.LatentSpaceGraph(t(POSITIONS), -0.2, "dot", t(WEIGHTS)),
        special.expit(POSITIONS @ np.diag(WEIGHTS) @ POSITIONS.T - 0.2),
    ),
}


def model(name, dtype=torch.float64):
    """The distribution, and SciPy's log probability of each graph on four nodes."""
    build, probs = MODELS[name]
    terms = stats.bernoulli.logpmf(all_graphs(4).numpy(), probs)
    return build(lambda x: torch.tensor(x, dtype=dtype)), torch.tensor(
        np.triu(terms, 1).sum((1, 2))
    )


@pytest.mark.parametrize("name", MODELS)
def test_log_prob_and_closed_forms_by_enumeration(name, dtype):
    (law, expected), graphs = model(name, dtype), all_graphs(4)
    mean = torch.tensordot(expected.exp(), graphs, 1)
    assert_right(law.log_prob(graphs.to(dtype)), expected)
    assert_right(law.mean, mean)
    assert_right(law.variance, torch.tensordot(expected.exp(), (graphs - mean).square(), 1))
    assert_right(law.log_prob(law.mode), expected.max())
    assert_right(law.entropy(), -(expected.exp() * expected).sum())
    for other in MODELS:
        q, log_q = model(other, dtype)
        assert_right(kl_divergence(law, q), (expected.exp() * (expected - log_q)).sum())


@pytest.mark.parametrize("name", MODELS)
def test_draws_follow_the_enumerated_law(name):
    law, expected = model(name, torch.float32)
    assert_law(law.sample((100_000,), generator=seeded()), all_graphs(4), expected.exp())


@pytest.mark.parametrize("name", MODELS)
def test_edge_lists_follow_the_enumerated_law(name):
    (law, expected), generator = model(name), seeded()
    draws = torch.zeros(1000, 4, 4)
    for draw in draws:
        draw[tuple(law.sample_edges(generator=generator))] = 1
    assert_law(draws + draws.mT, all_graphs(4), expected.exp())


def test_a_draw_in_strips_puts_each_probability_in_its_place(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 200)
    labels = torch.randint(3, (50,), generator=seeded())
    certain = torch.tensor([[1.0, 0, 1], [0, 0, 1], [1, 1, 0]])
    points = 1e3 * labels[:, None].float()
    for law, expected in [
        (rv.StochasticBlockModel(labels, certain), certain[labels][:, labels]),
        (rv.LatentSpaceGraph(points, 1500.0), (points - points.T).abs() < 1500),
    ]:
        expected = expected.float().fill_diagonal_(0)
        assert torch.equal(law.sample((2,)), expected.expand(2, 50, 50))
        assert sorted(law.sample_edges().T.tolist()) == expected.triu().nonzero().tolist()


@pytest.mark.parametrize("p", [0, 1])
@pytest.mark.parametrize("n", [1, 2, 7])
def test_the_empty_and_the_complete_graph(n, p, dtype):
    probs = torch.tensor(float(p), dtype=dtype, requires_grad=True)
    pairs = n * (n - 1) // 2
    for law in (
        rv.ErdosRenyi(n, probs),
        rv.StochasticBlockModel(torch.arange(n) % 2, probs.expand(2, 2)),
    ):
        graph = law.sample()
        assert torch.equal(graph, p * (1 - torch.eye(n, dtype=dtype)))
        assert law.sample_edges().shape == (2, p * pairs)
        assert law.log_prob(graph) == law.entropy() == kl_divergence(law, law) == 0
        (slope,) = torch.autograd.grad(law.log_prob(graph), probs, create_graph=True)
        assert slope == (pairs if p else -pairs)
        assert torch.autograd.grad(slope, probs)[0] == -pairs
        if n > 1:
            assert law.log_prob(1 - torch.eye(n) - graph) == -math.inf


def test_float32_counts_stay_exact_beyond_its_integers():
    n = 4200
    graph = torch.ones(n, n).fill_diagonal_(0)
    graph[0, 1] = graph[1, 0] = 0
    p = 1 - 2.0**-23
    expected = (n * (n - 1) // 2 - 1) * math.log1p(p - 1) + math.log(1 - p)
    assert_right(rv.ErdosRenyi(n, p, validate_args=False).log_prob(graph), expected)
    assert_right(rv.StochasticBlockModel([0] * n, [[p]], False).log_prob(graph), expected)


def test_degrees_are_binomial():
    degrees = rv.ErdosRenyi(16, 0.27).sample((40_000,), generator=seeded())[:, 5].sum(-1)
    assert_frequencies(degrees.long().bincount(minlength=16), stats.binom.pmf(range(16), 15, 0.27))


def test_a_million_nodes_with_a_float32_probability():
    n, p = 1_000_000, 2e-6
    edges = rv.ErdosRenyi(n, torch.tensor(p)).sample_edges(generator=seeded())
    assert_simple(edges, n)
    degrees = edges.flatten().bincount(minlength=n)
    for half in degrees.chunk(2):
        assert_frequencies(half.bincount(minlength=40), stats.binom.pmf(range(40), n - 1, p))
    # Gaps rounded in float32 would favour some residues.
    assert_frequencies((edges[0] % 16).bincount(), [1 / 16] * 16)
    assert_right(rv.ErdosRenyi(n, p).entropy(), math.comb(n, 2) * stats.bernoulli.entropy(p))


def test_a_million_nodes_in_many_blocks():
    n, k = 1_000_000, 600
    labels = (k * torch.rand(n, generator=seeded()).square()).long().clamp_max(k - 2)
    rates = 1e-6 * (1 + torch.arange(k) % 3)
    probs = (rates[:, None] + rates) / 4 + torch.diag(100 * rates)
    edges = rv.StochasticBlockModel(labels, probs).sample_edges(generator=seeded(1))
    assert_simple(edges, n)
    sizes = labels.bincount(minlength=k).double()
    expected = (
        probs * (sizes.outer(sizes).triu(1) + torch.diag(sizes * (sizes - 1) / 2))
    ).flatten()
    low, high = labels[edges].aminmax(dim=0)
    assert abs(edges.shape[1] - expected.sum()) < 4.5 * expected.sum().sqrt()
    assert_frequencies((low * k + high).bincount(minlength=k * k), expected / expected.sum())


@pytest.mark.parametrize("block", [16, 1 << 17])
def test_skipping_gives_independent_trials_across_rounds_and_blocks(block, monkeypatch):
    monkeypatch.setattr(skipping, "_BLOCK", block)
    repeats = 200 if block == 16 else 30_000
    kinds = [(6, 0.05), (0, 0.5), (5, 0.5), (4, 0.0), (40, 1.0), (1, 0.9)]
    trials = torch.tensor([size for size, _ in kinds]).repeat(repeats)
    probs = torch.tensor([p for _, p in kinds], dtype=torch.float64).repeat(repeats)
    patterns = torch.zeros_like(trials)
    for run, position in skipping.successes(trials, probs, seeded()):
        patterns.index_add_(0, run.expand_as(position), 1 << position)
    for (size, p), drawn in zip(kinds, patterns.view(repeats, -1).T):
        if p in (0, 1):
            assert (drawn == int(p) * (2**size - 1)).all()
        else:
            law = [p ** i.bit_count() * (1 - p) ** (size - i.bit_count()) for i in range(2**size)]
            assert_frequencies(drawn.bincount(minlength=2**size), law)


def test_pairs_are_numbered_exactly_up_to_the_most_nodes():
    high = torch.cat([torch.arange(1, 2000), torch.randint(2, 1 << 27, (50_000,))])
    high[-1] = skipping.MAX_NODES - 1
    for low in (0 * high, high // 2, high - 1):
        index = high * (high - 1) // 2 + low
        assert torch.equal(skipping.numbered_pairs(index), torch.stack([low, high]))
    assert_simple(rv.ErdosRenyi(1 << 27, 1e-13).sample_edges(), 1 << 27)
    assert rv.ErdosRenyi(1 << 27, torch.tensor(5e-324).double()).sample_edges().shape == (2, 0)


def test_batched_labels():
    labels = torch.randint(3, (4, 1, 4), generator=seeded())
    probs = torch.tensor(np.stack([BLOCK_PROBS, BLOCK_PROBS**2]))
    law = rv.StochasticBlockModel(labels, probs)
    graphs = law.sample((4,))
    for i, j in [(0, 1), (3, 0)]:
        expected = probs[j][labels[i, 0]][:, labels[i, 0]].fill_diagonal_(0)
        terms = stats.bernoulli.logpmf(graphs[:, i, j], expected)
        assert_right(law.mean[i, j], expected)
        assert_right(law.log_prob(graphs)[:, i, j], terms.sum((1, 2)) / 2)
        assert_right(law.entropy()[i, j], stats.bernoulli.entropy(expected).sum() / 2)


def test_block_probs_can_be_a_pyro_parameter():
    labels = torch.arange(40) % 2
    graph = rv.StochasticBlockModel(labels, [[0.7, 0.1], [0.1, 0.4]]).sample()

    def fitted():
        probs = pyro.param("probs", torch.full((2, 2), 0.5), constraints.symmetric_probabilities)
        pyro.sample("graph", rv.StochasticBlockModel(labels, probs), obs=graph)

    optimiser = pyro.optim.Adam({"lr": 0.1, "betas": (0.7, 0.999)})
    svi = pyro.infer.SVI(fitted, lambda: None, optimiser, pyro.infer.Trace_ELBO())
    for _ in range(150):
        svi.step()
    shares = graph.view(20, 2, 20, 2).sum((0, 2)) / torch.tensor([[380, 400], [400, 380]])
    assert_close(pyro.param("probs").detach(), shares, atol=2e-3, rtol=0)


def test_log_jacobian_of_symmetric_probabilities():
    transform, x = biject_to(constraints.symmetric_probabilities), torch.randn(6).double()
    lower = tuple(torch.tril_indices(3, 3))
    jacobian = torch.autograd.functional.jacobian(lambda x: transform(x)[lower], x)
    assert_close(transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet()[1])
    assert_close(transform.inv(transform(x)), x)


def test_coincident_positions_have_finite_derivatives(dtype):
    graph, start = all_graphs(4)[21].to(dtype), torch.zeros(4, 2, dtype=dtype)
    start[3] = 1

    def log_prob(positions):
        return rv.LatentSpaceGraph(positions, 0.5).log_prob(graph)

    assert torch.func.grad(log_prob)(start).isfinite().all()
    assert torch.autograd.functional.hessian(log_prob, start).isfinite().all()


def test_positions_far_from_the_origin_in_float32():
    grid, graphs = np.round(POSITIONS * 8) / 8, all_graphs(4)
    terms = stats.bernoulli.logpmf(graphs, special.expit(-cdist(grid, grid)))
    law = rv.LatentSpaceGraph(torch.tensor(grid + 1e6).float())
    assert_right(law.log_prob(graphs.float()), np.triu(terms, 1).sum((1, 2)))


@pytest.mark.parametrize("logit", [-1e4, -50.0, -21.0, 0.0, 21.0, 50.0, 1e4])
def test_extreme_log_odds_keep_their_relative_accuracy(logit, dtype):
    law = rv.LatentSpaceGraph(torch.zeros(2, 1, dtype=dtype), logit)
    expected = [-float(mpmath.log1p(mpmath.exp(sign * logit))) for sign in (1, -1)]
    tolerance = {"rtol": 10 * torch.finfo(dtype).eps, "atol": 0}
    got = law.log_prob(all_graphs(2).to(dtype))
    assert_close(got, torch.tensor(expected, dtype=dtype), **tolerance)


@pytest.mark.parametrize("room", [0, 1000, 179_700, 500_000])
def test_pairs_are_gathered_whole_whatever_room_was_made(room):
    high, low = torch.tril_indices(600, 600, -1)
    places = torch.arange(len(low))
    pairs = skipping.gathered_pairs(places.split([0, 1, 999, 150_000, 28_700]), room, places)
    assert pairs.is_contiguous()
    assert torch.equal(pairs, torch.stack([low, high]))
    assert torch.equal(places, torch.arange(len(low)))
