"""Graph statistics against networkx."""

import contextlib

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import Meter
from tests.graphs.exact import all_graphs
from tests.support.cases import seeded
from tests.support.mock_device import second_device
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.cpu import path_lengths
from torchrandvec.graphs import constraints, statistics
from torchrandvec.graphs import sparse as sparse_graphs


def mean_path(graph):
    lengths = [d for _, row in nx.all_pairs_shortest_path_length(graph) for d in row.values() if d]
    return np.mean(lengths) if lengths else 0.0


def degree_shares(graph):
    counts = nx.degree_histogram(graph)
    return np.pad(counts, (0, len(graph) - len(counts))) / len(graph)


ORACLES = {
    rv.graphs.density: nx.density,
    rv.graphs.degrees: lambda graph: [degree for _, degree in graph.degree],
    rv.graphs.degree_distribution: degree_shares,
    rv.graphs.transitivity: nx.transitivity,
    rv.graphs.average_shortest_path_length: mean_path,
}
every_statistic = pytest.mark.parametrize("statistic", ORACLES, ids=lambda f: f.__name__)
KARATE = nx.to_numpy_array(nx.karate_club_graph(), weight=None)


def test_karate_club(dtype):
    club = torch.tensor(KARATE, dtype=dtype)
    assert rv.graphs.density(club) == pytest.approx(0.139037, abs=5e-7)
    assert rv.graphs.transitivity(club) == pytest.approx(0.255682, abs=5e-7)
    assert rv.graphs.average_shortest_path_length(club) == pytest.approx(2.408200, abs=5e-7)


@every_statistic
@pytest.mark.parametrize("n", [1, 2, 3, 6, 25])
def test_batches_from_empty_to_complete(statistic, n, dtype, device):
    graphs = rv.ErdosRenyi(n, [0, 0.05, 0.1, 0.2, 0.5, 1]).sample((6,), generator=seeded())
    expected = [[ORACLES[statistic](nx.from_numpy_array(a)) for a in row] for row in graphs.numpy()]
    graphs = graphs.to(device, dtype)
    for path in (contextlib.nullcontext, accelerator_path):
        with path():
            got = statistic(graphs)
        assert got.dtype == dtype
        assert_right(got.cpu(), np.array(expected))
    assert statistic(graphs[:0]).shape == (0, *got.shape[1:])


@pytest.mark.parametrize("n", [4, 5, 9, 10, 33, 34, 300])
@pytest.mark.parametrize("float32_nodes", [0, 2048])
def test_a_path_has_the_longest_distances(n, float32_nodes, monkeypatch):
    monkeypatch.setattr(statistics, "_FLOAT32_NODES", float32_nodes)
    path = nx.to_numpy_array(nx.path_graph(n))
    assert_right(rv.graphs.average_shortest_path_length(path), (n + 1) / 3)


@every_statistic
def test_input_forms_and_transforms(statistic):
    club = torch.tensor(KARATE).float()
    expected = statistic(club)
    frame = nx.to_pandas_adjacency(nx.karate_club_graph(), dtype=int, weight=None)
    for form in (KARATE.tolist(), KARATE.astype(bool), club.long(), club.half(), club.T, frame):
        assert_close(statistic(form), expected)
    with torch.autocast("cpu", torch.bfloat16), torch.device("meta"):
        assert torch.equal(statistic(club), expected)
    assert_close(torch.func.vmap(statistic)(club.expand(2, 34, 34))[1], expected)
    with accelerator_path(), Meter() as log:
        statistic(club, validate_args=False)
    assert not log.waits


def test_degrees_of_a_multigraph():
    graph = rv.ConfigurationModel([6, 3, 1], "keep").sample()
    assert rv.graphs.degrees(graph).tolist() == [6, 3, 1]


def test_the_quick_check_of_a_matrix_agrees_with_the_full_one():
    entries = torch.tensor([0, 1, -1, 0.5, 2, 1e-30, 1 - 2.0**-24, 1e30, torch.inf, torch.nan])
    for upper, lower, corner in torch.cartesian_prod(entries, entries, entries[:2]):
        graph = all_graphs(3)[5].float()
        graph[0, 1], graph[1, 0], graph[2, 2] = upper, lower, corner
        assert constraints.adjacency.surely_holds(graph) == constraints.adjacency.check(graph)


LARGE = {
    "chain": lambda: nx.path_graph(450),
    "ring": lambda: nx.watts_strogatz_graph(450, 4, 0.01, seed=0),
    "pieces": lambda: nx.gnm_random_graph(450, 300, seed=0),
    "plane": lambda: nx.random_geometric_graph(450, 0.08, seed=0),
    "star": lambda: nx.star_graph(449),
    "empty": lambda: nx.empty_graph(450),
}


def test_path_lengths_of_large_sparse_graphs_need_no_matrix_product():
    order = np.random.default_rng(0).permutation(450)
    graphs = np.stack([nx.to_numpy_array(make(), order) for make in LARGE.values()])
    lengths = [sparse.csgraph.shortest_path(each, unweighted=True) for each in graphs]
    lengths = [each[np.isfinite(each) & (each > 0)] for each in lengths]
    with Meter() as log:
        got = rv.graphs.average_shortest_path_length(graphs)
    assert_right(got, [each.sum() / max(1, len(each)) for each in lengths])
    assert not {"mm", "bmm"} & set(log.ops)


DENSITIES = {
    "erdos_renyi": rv.ErdosRenyi(34, 0.1).log_prob,
    "blocks": rv.StochasticBlockModel([0, 1] * 17, [[0.2, 0.1], [0.1, 0.3]]).log_prob,
    "latent": rv.LatentSpaceGraph(torch.arange(68.0).view(34, 2).sin()).log_prob,
    "exponential": rv.ExponentialRandomGraph(34, [1.0], "triangles").unnormalized_log_prob,
    **{each.__name__: each for each in ORACLES},
}


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("function", DENSITIES.values(), ids=DENSITIES)
def test_sparse_matrices_are_read_and_networkx_graphs_name_their_conversion(function):
    club = torch.tensor(KARATE)
    forms = [sparse.csr_array(KARATE), sparse.coo_matrix(KARATE), club.to_sparse()]
    for form in (*forms, club.to_sparse_csr()):
        assert_close(function(form), function(club))
    with pytest.raises(ValueError, match=r"to_numpy_array\(graph, weight=None\)"):
        function(nx.karate_club_graph())


@every_statistic
@pytest.mark.parametrize("edges", [0, 1, 40, 300])
def test_a_sparse_matrix_in_blocks_against_networkx(statistic, edges, monkeypatch):
    monkeypatch.setattr(sparse_graphs, "_WEDGES_AT_ONCE", 50)
    monkeypatch.setattr(path_lengths, "_DISTANCES_AT_ONCE", 500)
    graph = nx.gnm_random_graph(60, edges, seed=0)
    matrix = nx.to_scipy_sparse_array(graph, dtype=float)
    assert_right(statistic(matrix), np.array(ORACLES[statistic](graph)))


def test_a_sparse_matrix_of_a_million_nodes_is_never_made_dense():
    n, corners = 10**6, 3 * torch.arange(1000)[:, None]
    ends = torch.stack([corners + torch.tensor(each) for each in ([0, 1, 2], [1, 2, 0])]).flatten(1)
    graph = sparse.coo_array((np.ones(6000), torch.cat([ends, ends.flip(0)], 1).numpy()), (n, n))
    assert rv.graphs.transitivity(graph) == 1 and rv.graphs.degrees(graph).sum() == 6000
    expected = 3000 * np.log(1e-8) + (n * (n - 1) / 2 - 3000) * np.log1p(-1e-8)
    assert_right(rv.ErdosRenyi(n, 1e-8).log_prob(graph), expected)
    blocks = rv.StochasticBlockModel(np.arange(n) % 2, np.full((2, 2), 1e-8))
    assert_right(blocks.log_prob(graph), expected)
    with pytest.raises(ValueError, match="is made dense, so it must have at most"):
        rv.LatentSpaceGraph(torch.zeros(n, 1)).log_prob(graph)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0, 2], [2, 0]], r"zeros and ones, but got 2 at index \(0, 1\)"),
        ([[0, 0], [1, 0]], r"symmetric, but got 1 at index \(1, 0\)"),
        ([[0, 0], [0, 1]], r"zero on the diagonal, but got 1 at index \(1, 1\)"),
    ],
)
def test_a_sparse_matrix_is_validated(matrix, message):
    for function in (rv.graphs.density, rv.ErdosRenyi(2, 0.5).log_prob):
        with pytest.raises(ValueError, match=message):
            function(sparse.csr_array(matrix))


def test_a_scipy_matrix_follows_the_parameters_to_a_device():
    with second_device() as device:
        law = rv.StochasticBlockModel([0, 1], torch.tensor([[0.5, 0.2], [0.2, 0.5]]).to(device))
        assert_right(law.log_prob(sparse.csr_array([[0, 1], [1, 0]])).cpu(), np.log(0.2))
