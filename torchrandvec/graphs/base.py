"""What all graph models share: the two forms of a draw, and the limit on their size."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import noise
from ..core.backend.device import known_true
from ..core.backend.memory import require_memory
from ..core.backend.numbers import marked
from ..core.cpu.allocator import allocate
from ..core.distribution import Distribution, as_sample_shape
from ..core.parameters import Shape, TensorLike, as_tensors
from ..core.validation import require, require_that
from . import constraints


class RandomGraph(Distribution):
    """A law over the adjacency matrix of an undirected graph.

    A subclass writes `_draw` for matrices and `_draw_edges` for one edge list.
    """

    support = constraints.adjacency
    #: The most numbers that one result may hold: a single matrix of 32,768 nodes.
    max_entries = 1 << 30
    _settings: tuple[str, ...] = ("max_entries",)
    _advice = "use sample_edges() for a large graph, or draw fewer at a time"

    @property
    def num_nodes(self) -> int:
        return self._event_shape[-1]

    def sample_edges(self, *, generator: Generator | None = None) -> Tensor:
        """One graph as an int64 tensor of shape `(2, m)`: each edge once, its lower node first."""
        if self._batch_shape.numel() != 1:
            raise ValueError(
                "sample_edges draws one graph, so the distribution must have no batch, "
                f"but got batch shape {tuple(self._batch_shape)}"
            )
        self._require_generator(generator)
        # A list of integers has no NaN to betray a bad parameter, so this check is never skipped.
        for name, value in self._arguments.items():
            if name in self.arg_constraints and isinstance(value, Tensor):
                require(name, value, self.arg_constraints[name])
        with torch.no_grad():
            return self._draw_edges(generator)

    def _draw_edges(self, generator: Generator | None) -> Tensor:
        raise NotImplementedError

    def _sample(self, sample_shape: Shape, generator: Generator | None) -> Tensor:
        self._require_room(as_sample_shape(sample_shape) + self._batch_shape)
        return super()._sample(sample_shape, generator)

    def _require_room(self, shape: Size) -> None:
        """Refuse a stack of matrices of this shape before anything is allocated."""
        if max(1, shape.numel()) * self.num_nodes**2 > self.max_entries:
            raise ValueError(
                "dense adjacency matrices must fit in memory, so they must hold at most "
                f"max_entries = {self.max_entries} numbers in all, "
                f"but got shape {tuple(shape + self._event_shape)}: {self._advice}"
            )
        size = shape.numel() * self.num_nodes**2 * self._like.element_size()
        require_memory("dense adjacency matrices", size, self._like, self._advice)

    def _require_room_for_edges(self, edges: float) -> None:
        if 2 * edges > self.max_entries:
            raise ValueError(
                f"an edge list must hold at most max_entries = {self.max_entries} numbers, "
                f"but these parameters give about {edges:.3g} edges"
            )


def fine_uniform(shape: Shape, like: Tensor, generator: Generator | None) -> Tensor:
    """float64 uniforms for any dtype: float32's grid of 1e-7 would distort a small probability."""
    return noise.uniform(shape, like.new_empty((), dtype=torch.float64), generator)


def as_whole_numbers(name: str, value: TensorLike, like: Tensor | None, validate: bool) -> Tensor:
    """Labels or degrees as int64, on the device of `like`. They take no part in setting a dtype."""
    if isinstance(value, Tensor) and value.dtype == torch.int64 and not validate:
        return value
    placed = like if like is not None else value if isinstance(value, Tensor) else torch.empty(())
    wide = placed.new_empty((), dtype=torch.float64)
    numbers = as_tensors(**{"the other parameters": wide, name: value})[1].detach()
    # The cast would hide a fraction, so the check is also made wherever it costs no wait.
    if validate or known_true(lambda: not numbers.equal(numbers.int().abs().double()), numbers):
        require(name, numbers, stock.nonnegative_integer)
        require_that(name, numbers, numbers < 2**31, "below 2^31")
    return numbers.long() if isinstance(value, Tensor) else marked(numbers.long())


def empty_edges(shape: Shape, like: Tensor) -> Tensor:
    """An uninitialised pair of rows, each of this shape, for int64 `like`."""
    return allocate((2, *shape), like)


def edge_list(first: Tensor, second: Tensor) -> Tensor:
    """The ends of each edge as the two rows of a tensor, lower node first."""
    edges = empty_edges(first.shape, first)
    torch.minimum(first, second, out=edges[0])
    torch.maximum(first, second, out=edges[1])
    return edges


def count_edges(first: Tensor, second: Tensor, weights: Tensor, num_nodes: int) -> Tensor:
    """Matrices `(graphs, n, n)` that sum the weights of edges with ends of shape `(graphs, m)`."""
    weights = weights.expand(first.shape)
    counts = weights.new_zeros(len(first), num_nodes**2)
    counts.scatter_add_(1, first * num_nodes + second, weights)
    counts.scatter_add_(1, second * num_nodes + first, weights)
    return counts.view(-1, num_nodes, num_nodes)
