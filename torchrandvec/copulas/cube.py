"""Laws on the open unit cube."""

from typing import TypeVar

import torch
from torch import Generator, Size, Tensor

from ..core import constraints
from ..core.backend.device import needs_grad
from ..core.distribution import Distribution
from ..core.parameters import TensorLike, broadcast_shapes
from ..core.validation import require_shape
from ..special.tails import Tails
from ..vector.coordinates import Index, as_coordinates

C = TypeVar("C", bound="CubeDistribution")


class CubeDistribution(Distribution):
    """A law on the open unit cube: a copula, or some of its coordinates given the others.

    A probability near 1 has lost its tail, so each law also draws and scores `Tails`, the
    logarithms of `u` and of `1 - u`. No hook validates or works in blocks.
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

    def _marginal(self: C, index: tuple[int, ...]) -> C:
        """The law of the distinct coordinates `index`, in that order."""
        raise NotImplementedError

    def _draw_given(
        self, order: tuple[int, ...], given: Tails, shape: Size, generator: Generator | None
    ) -> Tails:
        """Draws of the coordinates `order[k:]`, given the tails of `order[:k]`."""
        raise NotImplementedError

    def _log_prob_observed(self, tails: Tails, observed: Tensor) -> Tensor:
        """The log density of the coordinates where the mask `observed` holds, row by row.

        Both have the full shape `(..., d)`, and elsewhere the tails are those of one half.
        """
        raise NotImplementedError(f"{type(self).__name__} cannot integrate out missing coordinates")

    def _draw_missing(self, tails: Tails, observed: Tensor, generator: Generator | None) -> Tails:
        """The rows that `_log_prob_observed` takes, with the rest drawn given the observed."""
        raise NotImplementedError(f"{type(self).__name__} cannot draw missing coordinates")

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
    return (u.clamp if needs_grad(u) else u.clamp_)(limits.tiny, 1 - limits.eps / 2)


def join(first: Tensor, second: Tensor) -> Tensor:
    """Concatenate along the last axis, and broadcast the others."""
    shape = broadcast_shapes({"first": first.shape[:-1], "second": second.shape[:-1]})
    return torch.cat([first.expand(*shape, -1), second.expand(*shape, -1)], -1)


def join_tails(first: Tails, second: Tails) -> Tails:
    """`join` of both tails."""
    return Tails(*map(join, first, second))


def choose_tails(mask: Tensor, where_true: Tails, where_false: Tails) -> Tails:
    """`torch.where` of both tails."""
    return Tails(*(torch.where(mask, *pair) for pair in zip(where_true, where_false)))


def slice_tails(tails: Tails, start: int | None, stop: int | None = None) -> Tails:
    """The coordinates from `start` up to `stop`."""
    return Tails(*(side[..., start:stop] for side in tails))


def pick(tensor: Tensor, index: tuple[int, ...], axis: int = -1) -> Tensor:
    """The entries `index` of an axis. Indexing with a list would copy it to the device."""
    return torch.stack([tensor.select(axis, position) for position in index], axis)
