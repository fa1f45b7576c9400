"""Exponential random graph models."""

from collections.abc import Sequence

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core.backend.captures import Captured
from ..core.backend.device import known_true
from ..core.backend.private_torch import all_true
from ..core.backend.warning import warn
from ..core.distribution import Distribution, Parameter, as_sample_shape, once_per_call
from ..core.parameters import Shape, TensorLike, as_count, as_tensors, broadcast_shapes
from ..core.validation import require, require_shape
from . import gibbs, mixing
from .base import RandomGraph
from .terms import Statistic, Terms


class ExponentialRandomGraph(RandomGraph):
    """The law with `P(A)` proportional to `exp(coefficients . statistics(A))`, by Markov chain.

    Each draw is the end of its own Gibbs chain, which starts from the empty graph and updates
    every pair of nodes `sweeps` times. Draws are independent, but exact only in the limit of many
    sweeps. So drawing also runs trial chains from the empty and the complete graph, and gives a
    `RuntimeWarning` if they disagree. `advance` continues a chain. The normaliser is a sum over
    all graphs, so there is `unnormalized_log_prob` and no `log_prob`.

    Args:
        num_nodes: the number of nodes `n`.
        coefficients: one for each statistic, of shape `(..., s)`.
        statistics: a list of `"edges"`, `"triangles"`, `"2-stars"`, `"3-stars"` and so on, and of
            functions from matrices `(..., n, n)` to `(...)` or to several values `(..., r)`.
            One name or function may stand alone.
        sweeps: the length of a chain.
        check_mixing: whether to run the trial chains. On an accelerator they need validation on.

    Example:
        >>> law = rv.ExponentialRandomGraph(4, [-1.0, 0.5], ["edges", "triangles"])
        >>> law.unnormalized_log_prob(1 - torch.eye(4))
        tensor(-4.)
        >>> law.advance(law.sample((10,)), sweeps=5).shape
        torch.Size([10, 4, 4])
    """

    arg_constraints = {"coefficients": stock.real_vector}
    coefficients = Parameter(1)
    #: The most entries of matrices that the chains of one call may read.
    max_work = 1 << 46
    _settings = ("max_entries", "max_work")
    _draws_in_a_loop = True
    _advice = "a chain needs the whole matrix, so sample_edges() has the same limit"

    def __init__(
        self,
        num_nodes: int,
        coefficients: TensorLike,
        statistics: Statistic | Sequence[Statistic],
        *,
        sweeps: int = 50,
        check_mixing: bool = True,
        validate_args: bool | None = None,
    ) -> None:
        n, self.sweeps = as_count("num_nodes", num_nodes, 1), as_count("sweeps", sweeps, 1)
        (self._coefficients,) = as_tensors(coefficients=coefficients)
        self._terms, self.check_mixing = Terms(statistics), bool(check_mixing)
        require_shape("coefficients", self._coefficients, self._terms.count or "s")
        arguments = {
            "num_nodes": n,
            "coefficients": self._coefficients,
            "statistics": self._terms.statistics,
            "sweeps": self.sweeps,
            "check_mixing": self.check_mixing,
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
        self._require_time(shape, sweeps)
        with torch.no_grad():
            start = graphs.expand(shape + self._event_shape)
            return law._run(start, sweeps, gibbs.independently(generator)).detach()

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

    def _require_time(self, shape: Size, sweeps: int) -> None:
        work = shape.numel() * sweeps * self._terms.reads_per_sweep(self.num_nodes)
        if work > self.max_work:
            raise ValueError(
                f"the chains of one call must read at most max_work = {self.max_work} entries, but "
                f"{shape.numel()} of {sweeps} sweeps on {self.num_nodes} nodes read {work:.3g}"
            )

    def _run(self, graphs: Tensor, sweeps: int, decide: gibbs.Decide) -> Tensor:
        if self._terms.count is None:
            return gibbs.sweep_pairs(graphs, self._score, sweeps, decide)
        effects = self._terms.effects(self._coefficients, self.num_nodes)
        return gibbs.sweep_matchings(graphs, *effects, sweeps, decide)

    def _sample(self, sample_shape: Shape, generator: Generator | None) -> Tensor:
        shape = as_sample_shape(sample_shape) + self._batch_shape
        self._require_room(shape)
        self._require_time(shape, self.sweeps)
        return super()._sample(sample_shape, generator)

    def _empty(self, shape: Size) -> Tensor:
        return self._like.new_zeros(()).expand(shape + self._event_shape)

    def _sample_when_replayed(self, shape: Size, generator: Generator | None) -> Tensor:
        law, empty = self._shallow_copy(), self._empty(self._parameter_shape).contiguous()
        statistics = [
            Captured(each, empty) if callable(each) else each for each in self._terms.statistics
        ]
        law._arguments = {**self._arguments, "statistics": statistics}
        return Distribution._sample_when_replayed(law, shape, generator)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        draws = self._run(self._empty(shape), self.sweeps, gibbs.independently(generator))
        if self.check_mixing and draws.numel() and self._has_not_mixed:
            warn(
                f"after {self.sweeps} sweeps, chains from the empty and from the complete graph "
                "still disagree, so these draws may be far from the law. Raise sweeps; if that "
                "does not help, the model is near degenerate, and needs smaller coefficients on "
                "triangles and stars"
            )
        return draws

    @once_per_call
    def _has_not_mixed(self) -> bool:
        def summarize(graphs: Tensor) -> Tensor:
            return torch.cat([self._statistics(graphs), graphs.sum((-2, -1))[..., None]], -1)

        def disagree() -> bool:
            empty = self._empty(self._parameter_shape)
            summaries = mixing.run_from_both_ends(self._run, summarize, empty, self.sweeps)
            return not all_true(mixing.agree(summaries))

        return disagree() if self._validate_args else known_true(disagree, self._like)

    def _draw_edges(self, generator: Generator | None) -> Tensor:
        graph = self.sample(generator=generator).view(self._event_shape)
        return graph.triu(1).nonzero().T.contiguous()

    def _log_prob(self, value: Tensor) -> Tensor:
        raise NotImplementedError(
            "ExponentialRandomGraph has no log_prob: its edges are not independent, and its "
            "normaliser is a sum over all graphs; use unnormalized_log_prob"
        )
