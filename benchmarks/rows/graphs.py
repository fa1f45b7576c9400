"""The edge list of a large sparse G(n, p)."""

import igraph
import numpy as np
import torch

import torchrandvec as rv
from torchrandvec.core import noise

from ..row import Row, Work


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


ROWS = [Row("G(n, p) edge list, n 1e6, mean degree 10", 5, erdos_renyi_edges)]
