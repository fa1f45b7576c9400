"""The Watts-Strogatz small-world graph."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core.backend.tracing import uncompiled
from ..core.distribution import Parameter
from ..core.parameters import TensorLike, as_count, as_tensors
from .base import RandomGraph, count_edges, edge_list, fine_uniform
from .rewiring import rewire


class WattsStrogatz(RandomGraph):
    """A ring in which each node joins its `k` nearest on either side, with some edges rewired.

    For `j = 1, ..., k`, and within that for each node `u` in order, the edge from `u` to `u + j`
    is replaced with probability `rewire_prob` by an edge from `u` to a node chosen uniformly among
    those it does not neighbour. If there is none, the edge stays. So every draw has `n k` edges,
    with no loop and no repeat. There is no `log_prob`.

    Args:
        num_nodes: the number of nodes `n`.
        neighbors_per_side: `k`, with `2 k < n`.
        rewire_prob: the probability that an edge is rewired.

    Example:
        >>> rv.WattsStrogatz(1000, 3, 0.1).sample_edges().shape
        torch.Size([2, 3000])
    """

    arg_constraints = {"rewire_prob": stock.unit_interval}
    rewire_prob = Parameter()
    _draws_in_a_loop = True

    def __init__(
        self,
        num_nodes: int,
        neighbors_per_side: int,
        rewire_prob: TensorLike,
        validate_args: bool | None = None,
    ) -> None:
        n = as_count("num_nodes", num_nodes, 1)
        k = self.neighbors_per_side = as_count("neighbors_per_side", neighbors_per_side)
        if 2 * k >= n:
            raise ValueError(
                f"neighbors_per_side must be less than half of num_nodes = {n}, but got {k}"
            )
        (self._rewire_prob,) = as_tensors(rewire_prob=rewire_prob)
        arguments = {"num_nodes": n, "neighbors_per_side": k, "rewire_prob": self._rewire_prob}
        super().__init__(arguments, (n, n), validate_args)

    def _ends(self, shape: Size, generator: Generator | None) -> tuple[Tensor, Tensor]:
        """Both ends of every edge, each of shape `(graphs, k, n)`."""
        k, n = self.neighbors_per_side, self.num_nodes
        probs = self._rewire_prob[..., None, None]
        moves = fine_uniform((*shape, k, n), probs, generator) < probs
        far = rewire(moves.view(shape.numel(), k, n), generator)
        return torch.arange(n, device=far.device).expand_as(far), far

    @uncompiled
    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        near, far = (each.flatten(1) for each in self._ends(shape, generator))
        matrices = count_edges(near, far, self._like.new_ones(()), self.num_nodes)
        return matrices.view(shape + self._event_shape)

    def _draw_edges(self, generator: Generator | None) -> Tensor:
        self._require_room_for_edges(self.num_nodes * self.neighbors_per_side)
        return edge_list(*self._ends(self._batch_shape, generator)).flatten(1)

    def _log_prob(self, value: Tensor) -> Tensor:
        raise NotImplementedError(
            "WattsStrogatz has no log_prob: its edges are not independent, and the probability "
            "of a graph is a sum over all the ways of rewiring that lead to it"
        )
