"""Exponential random graph models."""

from collections.abc import Sequence

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core.distribution import Parameter
from ..core.parameters import TensorLike, as_count, as_tensors, broadcast_shapes
from ..core.validation import require, require_shape
from . import gibbs
from .base import RandomGraph
from .terms import Statistic, Terms


class ExponentialRandomGraph(RandomGraph):
    """The law with `P(A)` proportional to `exp(coefficients . statistics(A))`, by Markov chain.

    Each draw is the end of its own Gibbs chain, which starts from the empty graph and updates
    every pair of nodes `sweeps` times. Draws are independent, but exact only in the limit of many
    sweeps; `advance` continues a chain. The normaliser is a sum over all graphs, so there is
    `unnormalized_log_prob` and no `log_prob`.

    Args:
        num_nodes: the number of nodes `n`.
        coefficients: one for each statistic, of shape `(..., s)`.
        statistics: a list of `"edges"`, `"triangles"`, `"2-stars"`, `"3-stars"` and so on, and of
            functions from matrices `(..., n, n)` to `(...)` or to several values `(..., r)`.
            One name or function may stand alone.
        sweeps: the length of a chain.

    Example:
        >>> law = rv.ExponentialRandomGraph(4, [-1.0, 0.5], ["edges", "triangles"])
        >>> law.unnormalized_log_prob(1 - torch.eye(4))
        tensor(-4.)
        >>> law.advance(law.sample((10,)), sweeps=5).shape
        torch.Size([10, 4, 4])
    """

    arg_constraints = {"coefficients": stock.real_vector}
    coefficients = Parameter(1)
    _advice = "a chain needs the whole matrix, so sample_edges() has the same limit"

    def __init__(
        self,
        num_nodes: int,
        coefficients: TensorLike,
        statistics: Statistic | Sequence[Statistic],
        *,
        sweeps: int = 50,
        validate_args: bool | None = None,
    ) -> None:
        n, self.sweeps = as_count("num_nodes", num_nodes, 1), as_count("sweeps", sweeps, 1)
        (self._coefficients,) = as_tensors(coefficients=coefficients)
        self._terms = Terms(statistics)
        require_shape("coefficients", self._coefficients, self._terms.count or "s")
        arguments = {
            "num_nodes": n,
            "coefficients": self._coefficients,
            "statistics": self._terms.statistics,
            "sweeps": self.sweeps,
        }
        super().__init__(arguments, (n, n), validate_args)

    def sufficient_statistics(self, value: TensorLike) -> Tensor:
        """The statistics of graphs `(..., n, n)`, of shape `(..., s)`."""
        law, value = self._graphs("value", value)
        return law._statistics(value).to(value.dtype)

    def unnormalized_log_prob(self, value: TensorLike) -> Tensor:
        """`coefficients . statistics(value)`, without the log normaliser."""
        law, value = self._graphs("value", value)
        shape = broadcast_shapes({"value": value.shape[:-2], "the distribution": self._batch_shape})
        return law._score(value).to(value.dtype).expand(shape)

    def advance(
        self, graphs: TensorLike, sweeps: int | None = None, *, generator: Generator | None = None
    ) -> Tensor:
        """Run a chain on from each of `graphs`, for `sweeps` or else the distribution's number."""
        sweeps = self.sweeps if sweeps is None else as_count("sweeps", sweeps)
        law, graphs = self._graphs("graphs", graphs)
        shapes = {"graphs": graphs.shape[:-2], "the distribution": self._batch_shape}
        shape = broadcast_shapes(shapes)
        self._require_generator(generator)
        self._require_room(shape)
        with torch.no_grad():
            return law._run(graphs.expand(shape + self._event_shape), sweeps, generator).detach()

    def _graphs(self, name: str, value: TensorLike) -> tuple["ExponentialRandomGraph", Tensor]:
        law, value = self._align_with(name, value)
        require_shape(name, value, *self._event_shape)
        if self._validate_args:
            require(name, value, self.support)
        return law, value

    def _statistics(self, graphs: Tensor) -> Tensor:
        values = self._terms.evaluate(graphs)
        require_shape("coefficients", self._coefficients, values.shape[-1])
        return values

    def _score(self, graphs: Tensor) -> Tensor:
        score = (self._coefficients * self._statistics(graphs)).sum(-1)
        if self._validate_args:
            require("coefficients . statistics(graph)", score, stock.real)
        return score

    def _run(self, graphs: Tensor, sweeps: int, generator: Generator | None) -> Tensor:
        if self._terms.count is None:
            return gibbs.sweep_pairs(graphs, self._score, sweeps, generator)
        effects = self._terms.effects(self._coefficients, self.num_nodes)
        return gibbs.sweep_matchings(graphs, *effects, sweeps, generator)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        empty = self._like.new_zeros(()).expand(shape + self._event_shape)
        return self._run(empty, self.sweeps, generator)

    def _draw_edges(self, generator: Generator | None) -> Tensor:
        graph = self.sample(generator=generator).view(self._event_shape)
        return graph.triu(1).nonzero().T.contiguous()

    def _log_prob(self, value: Tensor) -> Tensor:
        raise NotImplementedError(
            "ExponentialRandomGraph has no log_prob: its edges are not independent, and its "
            "normaliser is a sum over all graphs; use unnormalized_log_prob"
        )
