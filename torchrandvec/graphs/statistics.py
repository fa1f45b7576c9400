"""Statistics of undirected graphs, for matrices `(..., n, n)` or for one sparse matrix."""

import functools

import torch
from torch import Tensor

from ..core.backend.device import known_true
from ..core.calls import public_call
from ..core.cpu.path_lengths import path_totals, sparse_path_totals
from ..core.parameters import TensorLike, as_tensors
from ..core.validation import require, require_shape, validating
from .constraints import adjacency, multigraph_adjacency
from .sparse import SparseGraph, as_sparse_graph

# Up to this many nodes, a sum of distances stays among the integers that float32 holds.
_FLOAT32_NODES = 2048


@public_call
def density(A: TensorLike, *, validate_args: bool | None = None) -> Tensor:
    """The share of pairs that are joined; 0 for a single node.

    Example:
        >>> rv.graphs.density([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
        tensor(0.6667)
    """
    degree = _degrees(_as_graphs(A, validate_args))
    n = degree.shape[-1]
    return (degree.sum(-1, dtype=torch.float64) / max(1, n * (n - 1))).to(degree.dtype)


@public_call
def degrees(A: TensorLike, *, validate_args: bool | None = None) -> Tensor:
    """The number of edges at each node, of shape `(..., n)`. `A` may be a multigraph.

    Example:
        >>> rv.graphs.degrees([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
        tensor([1., 2., 1.])
    """
    return _degrees(_as_graphs(A, validate_args, multigraph=True))


@public_call
def degree_distribution(A: TensorLike, *, validate_args: bool | None = None) -> Tensor:
    """The share of nodes with each degree from 0 to `n - 1`, of shape `(..., n)`.

    Example:
        >>> rv.graphs.degree_distribution([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
        tensor([0.0000, 0.6667, 0.3333])
    """
    degree = _degrees(_as_graphs(A, validate_args))
    counts = torch.zeros_like(degree).scatter_add(-1, degree.long(), torch.ones_like(degree))
    return counts / degree.shape[-1]


@public_call
def transitivity(A: TensorLike, *, validate_args: bool | None = None) -> Tensor:
    """The share of paths of two edges that a third edge closes; 0 if there is no such path.

    Example:
        >>> rv.graphs.transitivity([[0, 1, 1, 1], [1, 0, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0]])
        tensor(0.6000)
    """
    graphs = _as_graphs(A, validate_args)
    degree = _degrees(graphs)
    triples = (degree.double() * (degree - 1)).sum(-1) / 2
    closed = closed_triples(graphs) if isinstance(graphs, Tensor) else 3 * graphs.count_triangles()
    return (closed / triples.clamp_min(1)).to(degree.dtype)


@public_call
def average_shortest_path_length(A: TensorLike, *, validate_args: bool | None = None) -> Tensor:
    """The mean distance over the pairs that some path joins; 0 if there is no edge.

    Example:
        >>> rv.graphs.average_shortest_path_length([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
        tensor(1.3333)
    """
    graphs = _as_graphs(A, validate_args)
    if isinstance(graphs, SparseGraph):
        total, count = path_totals(graphs.rows, graphs.columns, graphs.num_nodes)
        return graphs.values.new_full((), total / max(1, count))
    totals = sparse_path_totals(graphs.detach())
    if totals is None:
        distances = _distances(graphs.detach())
        totals = torch.stack([_total(distances), _total(distances.sign())], -1)
    return (totals[..., 0] / totals[..., 1].clamp_min(1)).to(graphs.dtype)


def closed_triples(A: Tensor) -> Tensor:
    """Three times the number of triangles, in float64."""
    return _total((A @ A) * A) / 2


def _degrees(graphs: Tensor | SparseGraph) -> Tensor:
    return graphs.sum(-1) if isinstance(graphs, Tensor) else graphs.degrees()


def _total(matrices: Tensor) -> Tensor:
    return matrices.sum(-1).sum(-1, dtype=torch.float64)


def _distances(A: Tensor) -> Tensor:
    """All distances, with 0 where there is no path, in `O(log diameter)` matrix products.

    This is Seidel's algorithm. Joining the nodes two steps apart halves every distance, rounding
    up, until each component is complete. On the way back, the distance from `i` to `j` is odd
    exactly if the neighbours of `j` are on average nearer to `i` in the halved graph than `j` is.
    """
    n = A.shape[-1]
    graph = A.to(torch.float32 if n <= _FLOAT32_NODES else torch.float64)
    distinct = 1 - torch.eye(n, dtype=graph.dtype, device=graph.device)
    levels = []
    for _ in range(max(0, n - 2).bit_length()):
        halved = (graph @ graph + graph).sign() * distinct
        if known_true(functools.partial(torch.equal, halved, graph), graph):
            break
        levels.append(graph.bool())
        graph = halved
    distances = graph
    for level in reversed(levels):
        graph = level.to(graph.dtype)
        odd = (distances * graph.sum(-2, keepdim=True) - distances @ graph).clamp(0, 1)
        distances = 2 * distances - odd
    return distances


def _as_graphs(
    A: TensorLike, validate_args: bool | None, multigraph: bool = False
) -> Tensor | SparseGraph:
    if (graph := as_sparse_graph("A", A)) is not None:
        if validating(validate_args):
            graph.require_undirected("A", multigraph)
        return graph
    (A,) = as_tensors(A=A)
    require_shape("A", A, "n", "n")
    if validating(validate_args):
        require("A", A, multigraph_adjacency if multigraph else adjacency)
    return A
