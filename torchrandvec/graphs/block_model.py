"""The stochastic block model."""

import torch
from torch import Generator, Tensor
from torch.distributions import constraints as stock

from ..core import linalg
from ..core.backend.device import known_true
from ..core.distribution import Parameter, once_per_call
from ..core.parameters import TensorLike, as_tensors, broadcast_shapes
from ..core.validation import require_shape, require_that, validating
from . import constraints, skipping
from .base import as_whole_numbers, edge_list
from .independent import IndependentEdgeGraph, bernoulli_log_prob
from .sparse import SparseGraph


class StochasticBlockModel(IndependentEdgeGraph):
    """Nodes `i` and `j` are joined with probability `block_probs[labels[i], labels[j]]`.

    Args:
        labels: each node's block, from 0 to `k - 1` and in any order, of shape `(..., n)`.
        block_probs: symmetric probabilities, of shape `(..., k, k)`.

    Example:
        >>> rv.StochasticBlockModel([0, 1, 0], [[0.9, 0.1], [0.1, 0.8]]).mean
        tensor([[0.0000, 0.1000, 0.9000],
                [0.1000, 0.0000, 0.1000],
                [0.9000, 0.1000, 0.0000]])
    """

    arg_constraints = {
        "labels": stock.independent(stock.nonnegative_integer, 1),
        "block_probs": constraints.symmetric_probabilities,
    }
    labels = Parameter(1)
    block_probs = Parameter(2)
    _scores_edge_lists = True

    def __init__(
        self, labels: TensorLike, block_probs: TensorLike, validate_args: bool | None = None
    ) -> None:
        validate = validating(validate_args)
        if isinstance(labels, Tensor):  # a list of probabilities follows the labels' device
            placed = labels.new_zeros((), dtype=torch.int64)
            self._block_probs = as_tensors(labels=placed, block_probs=block_probs)[1]
        else:
            (self._block_probs,) = as_tensors(block_probs=block_probs)
        self._labels = as_whole_numbers("labels", labels, self._block_probs, validate)
        require_shape("labels", self._labels, "n")
        require_shape("block_probs", self._block_probs, "k", "k")
        n, self._blocks = self._labels.shape[-1], self._block_probs.shape[-1]
        if validate:
            self._require_known_blocks()
        arguments = {"labels": self._labels, "block_probs": self._block_probs}
        super().__init__(arguments, (n, n), validate_args, like=self._block_probs)

    def _require_known_blocks(self) -> None:
        expected = f"below {self._blocks}, the size of block_probs"
        require_that("labels", self._labels, self._labels < self._blocks, expected)

    @once_per_call
    def _probs(self) -> Tensor:
        return linalg.symmetrize(self._block_probs.double())

    def _ordered_pairs(self) -> Tensor:
        """How many ordered pairs of distinct nodes lead from each block to each block."""
        labels = self._labels
        sizes = labels.new_zeros(*labels.shape[:-1], self._blocks)
        sizes = sizes.scatter_add(-1, labels, torch.ones_like(labels))
        return sizes[..., :, None] * sizes[..., None, :] - torch.diag_embed(sizes)

    def _pair_probs(self, start: int, stop: int) -> Tensor:
        labels, shape = self._labels, self._parameter_shape
        index = labels[..., start:stop, None] * self._blocks + labels[..., None, start:]
        table = self._probs.flatten(-2).expand(*shape, -1)
        probs = table.gather(-1, index.flatten(-2).expand(*shape, -1))
        return probs.unflatten(-1, index.shape[-2:])

    def _log_prob(self, value: Tensor) -> Tensor:
        if linalg.crossed(value.shape[:-2], self._labels.shape[:-1]):
            # Many graphs under many labellings: one product costs less than counting for each.
            present = value.double().flatten(-2)
            absent = (1 - linalg.identity_like(value)).flatten() - present
            probs = self._pair_probs(0, self.num_nodes).flatten(-2)
            return (bernoulli_log_prob(present, absent, probs) / 2).to(value.dtype)
        # The edges from a node to a block are exact in float32; their totals may not be.
        to_blocks = self._sum_by_block(value).double()
        edges = self._sum_by_block(to_blocks.mT)
        return self._counts_log_prob(edges, self._ordered_pairs() - edges).to(value.dtype)

    def _edges_log_prob(self, graph: SparseGraph) -> Tensor:
        k, labels = self._blocks, self._labels
        blocks = labels[..., graph.rows] * k + labels[..., graph.columns]
        edges = blocks.new_zeros(*blocks.shape[:-1], k * k)
        edges = (
            edges.scatter_add(-1, blocks, torch.ones_like(blocks)).unflatten(-1, (k, k)).double()
        )
        return self._counts_log_prob(edges, self._ordered_pairs() - edges)

    def _sum_by_block(self, matrix: Tensor) -> Tensor:
        """Sum the columns of each block, from shape `(..., r, n)` to `(..., r, k)`."""
        index = self._labels[..., None, :]
        shape = broadcast_shapes({"value": matrix.shape, "labels": index.shape})
        totals = matrix.new_zeros(*shape[:-1], self._blocks)
        return totals.scatter_add(-1, index.expand(shape), matrix.expand(shape))

    def _counts_log_prob(self, present: Tensor, absent: Tensor) -> Tensor:
        return (
            bernoulli_log_prob(*(each.flatten(-2) for each in (present, absent, self._probs))) / 2
        )

    def _cross_log_prob(self, source: IndependentEdgeGraph) -> Tensor:
        if not (isinstance(source, StochasticBlockModel) and self._has_blocks_of(source)):
            return super()._cross_log_prob(source)
        pairs, probs = self._ordered_pairs(), source._probs
        return self._counts_log_prob(pairs * probs, pairs * (1 - probs))

    def _has_blocks_of(self, other: "StochasticBlockModel") -> bool:
        ours, theirs = self._labels, other._labels
        same = ours is theirs or known_true(lambda: torch.equal(ours, theirs), ours)
        return same and self._blocks == other._blocks

    def _draw_edges(self, generator: Generator | None) -> Tensor:
        self._require_known_blocks()
        skipping.require_countable(self.num_nodes)
        k, labels = self._blocks, self._labels.flatten()
        probs, pairs = self._probs.view(k, k), self._ordered_pairs().view(k, k)
        self._require_room_for_edges((pairs * probs).sum().item() / 2)
        members, sizes = labels.argsort(stable=True), labels.bincount(minlength=k)
        first = sizes.cumsum(0) - sizes
        edges = [labels.new_empty(2, 0)]
        within = skipping.successes(pairs.diagonal() // 2, probs.diagonal(), generator)
        for block, position in within:
            edges.append(members[skipping.numbered_pairs(position).add_(first[block])])
        between = skipping.successes(pairs.triu(1).flatten(), probs.flatten(), generator)
        for blocks, position in between:
            a, b = blocks // k, blocks % k
            width = sizes[b]
            row = position // width
            column = position - row * width
            edges.append(edge_list(members[first[a] + row], members[first[b] + column]))
        return torch.cat(edges, 1)
