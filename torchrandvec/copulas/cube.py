"""Laws on the open unit cube."""

import torch
from torch import Generator, Size, Tensor

from ..core import constraints
from ..core.backend.device import tuned
from ..core.distribution import Distribution
from ..core.parameters import TensorLike, broadcast_shapes
from ..core.validation import require_shape
from ..special.tails import Tails
from ..vector.coordinates import Index, as_coordinates


class CubeDistribution(Distribution):
    """A law on the open unit cube: a copula, or some of its coordinates given the others.

    A probability near 1 has lost its tail, so each law also draws and scores `Tails`, the
    logarithms of `u` and of `1 - u`. Neither hook validates or works in blocks.
    """

    support = constraints.open_unit_cube
    has_rsample = True

    def condition(self, index: Index, value: TensorLike) -> "CubeDistribution":
        """The law of the other coordinates, in their order, given `u[index] = value`.

        `value` has shape `(..., len(index))`, and its leading axes join the batch. For one
        coordinate it may also be a single number. The result is a `ConditionalCopula`.
        """
        raise NotImplementedError

    def _condition_tails(self, index: tuple[int, ...], tails: Tails) -> "CubeDistribution":
        """`condition` on `k` distinct coordinates of `range(d)`, with tails `(..., k)`."""
        raise NotImplementedError

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        """Reparameterised draws of shape `shape + event_shape`, as `_draw` gives them."""
        raise NotImplementedError

    def _log_prob_tails(self, tails: Tails) -> Tensor:
        """The log density from the unexpanded parameters, as `_log_prob` gives it."""
        raise NotImplementedError

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return inside(self._draw_tails(shape, generator).probability)

    def _log_prob(self, value: Tensor) -> Tensor:
        return self._log_prob_tails(Tails.of(value))

    @property
    def _dim(self) -> int:
        return self._event_shape[0]

    def _given_coordinates(self, index: Index) -> tuple[int, ...]:
        given = as_coordinates("index", index, self._dim)
        if not 0 < len(given) < self._dim:
            raise ValueError(
                f"index must name at least one of the {self._dim} coordinates and leave one free, "
                f"but got {given}"
            )
        return tuple(given)

    def _require_rows(self, name: str, rows: Tensor, width: int) -> Size:
        """Check an argument of shape `(..., width)`, and return its batch with this law's."""
        require_shape(name, rows, width)
        return broadcast_shapes({name: rows.shape[:-1], "the distribution": self._batch_shape})


def inside(u: Tensor) -> Tensor:
    """Round fresh probabilities inwards where they would round to 0 or 1; `u` may be reused."""
    limits = torch.finfo(u.dtype)
    return (u.clamp_ if tuned(u) else u.clamp)(limits.tiny, 1 - limits.eps / 2)


def join(first: Tensor, second: Tensor) -> Tensor:
    """Concatenate along the last axis, and broadcast the others."""
    shape = broadcast_shapes({"first": first.shape[:-1], "second": second.shape[:-1]})
    return torch.cat([first.expand(*shape, -1), second.expand(*shape, -1)], -1)


def pick(tensor: Tensor, index: tuple[int, ...], axis: int = -1) -> Tensor:
    """The entries `index` of an axis. Indexing with a list would copy it to the device."""
    return torch.stack([tensor.select(axis, position) for position in index], axis)
