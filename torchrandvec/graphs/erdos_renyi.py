"""The Erdos-Renyi graph G(n, p)."""

import torch
from torch import Generator, Tensor
from torch.distributions import constraints as stock

from ..core.distribution import Parameter
from ..core.parameters import TensorLike, as_count, as_tensors
from . import skipping
from .independent import IndependentEdgeGraph, bernoulli_log_prob
from .sparse import SparseGraph


class ErdosRenyi(IndependentEdgeGraph):
    """The graph G(n, p), in which each pair of nodes is joined with probability `p`.

    A graph with `m` edges has probability `p^m (1 - p)^(n(n - 1)/2 - m)`.

    Args:
        num_nodes: the number of nodes `n`.
        probs: the probability `p`, from 0 to 1 inclusive.

    Example:
        >>> rv.ErdosRenyi(3, 1.0).sample_edges()
        tensor([[0, 0, 1],
                [1, 2, 2]])
        >>> rv.ErdosRenyi(3, 0.5).log_prob([[0, 1, 0], [1, 0, 0], [0, 0, 0]]).exp()
        tensor(0.1250)
    """

    arg_constraints = {"probs": stock.unit_interval}
    probs = Parameter()
    _scores_edge_lists = True

    def __init__(
        self, num_nodes: int, probs: TensorLike, validate_args: bool | None = None
    ) -> None:
        n = as_count("num_nodes", num_nodes, 1)
        (self._probs,) = as_tensors(probs=probs)
        self._pairs = n * (n - 1) // 2
        super().__init__({"num_nodes": n, "probs": self._probs}, (n, n), validate_args)

    def _pair_probs(self, start: int, stop: int) -> Tensor:
        return self._probs[..., None, None]

    def _log_prob(self, value: Tensor) -> Tensor:
        # A degree is exact in float32, but the number of edges may not be.
        edges = value.sum(-1).sum(-1, dtype=torch.float64) / 2
        return self._counts_log_prob(edges, self._pairs - edges).to(value.dtype)

    def _edges_log_prob(self, graph: SparseGraph) -> Tensor:
        edges = self._probs.new_full((), len(graph.rows) // 2, dtype=torch.float64)
        return self._counts_log_prob(edges, self._pairs - edges)

    def _counts_log_prob(self, present: Tensor, absent: Tensor) -> Tensor:
        probs = self._probs.double()
        return bernoulli_log_prob(present[..., None], absent[..., None], probs[..., None])

    def _cross_log_prob(self, source: IndependentEdgeGraph) -> Tensor:
        if not isinstance(source, ErdosRenyi):
            return super()._cross_log_prob(source)
        present, absent = self._pairs * source._probs, self._pairs * (1 - source._probs)
        return self._counts_log_prob(present, absent)

    def _draw_edges(self, generator: Generator | None) -> Tensor:
        probs = self._probs.double().reshape(1)
        skipping.require_countable(self.num_nodes)
        expected = self._pairs * probs.item()
        self._require_room_for_edges(expected)
        trials = probs.new_full((1,), self._pairs, dtype=torch.int64)
        blocks = (position for _, position in skipping.successes(trials, probs, generator))
        return skipping.gathered_pairs(blocks, int(expected + 4 * expected**0.5), trials)
