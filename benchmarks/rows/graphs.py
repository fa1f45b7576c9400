"""Large sparse graphs: the edge list of G(n, p), and path lengths."""

import igraph
import numpy as np
import torch
from scipy import sparse

import torchrandvec as rv
from torchrandvec.core import noise

from ..row import Row, Work, same_values


def erdos_renyi_edges(setting):
    n, mean_degree = 1_000_000 * setting.scale, 10
    p, m = mean_degree / (n - 1), n * mean_degree // 2
    probs, wide = setting.tensor(p), setting.like.double()

    def check(edges, graph):
        """Each side's degrees have the binomial mean and variance, to six standard errors."""
        assert np.all(edges[0] < edges[1])
        for degrees in (np.bincount(edges.ravel(), minlength=n), np.array(graph.degree())):
            assert abs(degrees.mean() - mean_degree) < 6 * (2 * mean_degree / n) ** 0.5
            assert abs(degrees.var() - mean_degree * (1 - p)) < 6 * 1.5 * mean_degree / n**0.5

    def floor():
        noise.uniform((m,), wide)
        return wide.new_empty((2, m), dtype=torch.int64).fill_(1)

    return Work(
        lambda: rv.ErdosRenyi(n, probs, validate_args=setting.validate).sample_edges(),
        {"igraph": lambda: igraph.Graph.Erdos_Renyi(n=n, p=p)},
        check,
        floor,
    )


def path_lengths(setting):
    n = int(2000 * setting.scale**0.5)  # the work grows with the pairs of nodes
    edges = rv.ErdosRenyi(n, 10 / n).sample_edges(generator=torch.Generator().manual_seed(0))
    ends = torch.cat([edges, edges.flip(0)], 1).int().numpy()
    matrix = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (n, n))

    def with_scipy():
        lengths = sparse.csgraph.shortest_path(matrix, unweighted=True)
        lengths = lengths[np.isfinite(lengths)]
        return lengths.sum() / (len(lengths) - n)

    return Work(
        lambda: rv.graphs.average_shortest_path_length(matrix, validate_args=setting.validate),
        {"SciPy": with_scipy},
        same_values,
    )


ROWS = [
    Row("G(n, p) edge list, n 1e6, mean degree 10", 5, erdos_renyi_edges),
    Row("Mean path length, n 2000, mean degree 10", 0.5, path_lengths),
]
