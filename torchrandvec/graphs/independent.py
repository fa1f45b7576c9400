"""Graphs in which every pair of nodes is joined independently of the others."""

from collections.abc import Iterator

import torch
from torch import Generator, Size, Tensor
from torch.nn.functional import pad

from ..core.cpu.blocks import block_rows
from ..core.distribution import comparable, register_divergence
from ..core.linalg.log_sums import log_weights, weighted_logs
from ..core.parameters import TensorLike
from .base import RandomGraph, fine_uniform
from .sparse import SparseGraph, as_sparse_graph


class IndependentEdgeGraph(RandomGraph):
    """A subclass writes `_pair_probs`, and a `_log_prob` that is linear in the matrix."""

    # Whether it writes `_edges_log_prob`, which costs as much as the edges and not the pairs.
    _scores_edge_lists = False

    def _pair_probs(self, start: int, stop: int) -> Tensor:
        """Edge probabilities of nodes `start:stop` with nodes `start:`, or what broadcasts so."""
        raise NotImplementedError

    @property
    def mean(self) -> Tensor:
        """The probability of each edge."""
        return self._expanded(self._edge_probs().to(self._like.dtype), 2)

    @property
    def variance(self) -> Tensor:
        probs = self._edge_probs()
        return self._expanded((probs * (1 - probs)).to(self._like.dtype), 2)

    @property
    def mode(self) -> Tensor:
        """The graph of the edges that are more likely than not."""
        return self._expanded((self._edge_probs() > 0.5).to(self._like.dtype), 2)

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log probability of adjacency matrices `(..., n, n)`, or of one sparse matrix."""
        graph = as_sparse_graph("value", value)
        if graph is None or graph.num_nodes != self.num_nodes or not self._scores_edge_lists:
            return super().log_prob(value)
        if self._validate_args:
            graph.require_undirected("value", multigraph=False)
        law, _ = self._align_with("value", graph.values)
        return self._expanded(law._edges_log_prob(graph).to(law._like.dtype))

    def _edges_log_prob(self, graph: SparseGraph) -> Tensor:
        raise NotImplementedError

    def entropy(self) -> Tensor:
        law = self._widened()
        return self._expanded(-law._cross_log_prob(law).to(self._like.dtype))

    @property
    def _numbers_per_density(self) -> int:
        return self._parameter_shape.numel() + self._event_shape.numel()

    def _cross_log_prob(self, source: "IndependentEdgeGraph") -> Tensor:
        """The mean of `_log_prob` over graphs from `source`: by linearity, that of their mean."""
        return self._log_prob(source._edge_probs())

    def _edge_probs(self) -> Tensor:
        self._require_room(self._parameter_shape)
        shape = self._parameter_shape + self._event_shape
        upper = self._pair_probs(0, self.num_nodes).expand(shape).triu(1)
        return upper + upper.mT

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        strips = [pad(strip, (start, 0)) for start, strip in self._strips(shape, generator)]
        upper = torch.cat(strips, -2) if len(strips) > 1 else strips[0]
        return (upper | upper.mT).to(self._like.dtype)

    def _strips(self, shape: Size, generator: Generator | None) -> Iterator[tuple[int, Tensor]]:
        """A draw's upper triangle in strips of rows, each with its corner on the diagonal."""
        law, n = self._for_one_call(), self.num_nodes
        row = n * max(shape.numel(), self._parameter_shape.numel())
        step = block_rows(n, row, like=self._like)
        for start in range(0, n, step):
            stop = min(start + step, n)
            uniform = fine_uniform((*shape, stop - start, n - start), self._like, generator)
            yield start, (uniform < law._pair_probs(start, stop)).triu(1)


def bernoulli_log_prob(present: Tensor, absent: Tensor, probs: Tensor) -> Tensor:
    """The sum of `present log(p) + absent log(1 - p)` over the last axis, for float64 tensors."""
    certain = probs == 1
    log_absent = (-probs).masked_fill(certain, 0).log1p().masked_fill(certain, -torch.inf)
    return weighted_logs(present, log_weights(probs)) + weighted_logs(absent, log_absent)


@register_divergence(IndependentEdgeGraph, IndependentEdgeGraph)
def _kl(p: IndependentEdgeGraph, q: IndependentEdgeGraph) -> Tensor:
    p, q, shape = comparable(p, q)
    source = p._widened()
    divergence = source._cross_log_prob(source) - q._widened()._cross_log_prob(source)
    return divergence.to(p._like.dtype).expand(shape)
