"""Independent draws of one law, laid along an axis between its batch and its event."""

from typing import Any

import torch
from torch import Generator, Size, Tensor
from torch.distributions import Distribution
from torch.distributions import constraints as stock

from ..core import distribution, storage
from ..core.casting import cast_law
from ..core.parameters import as_tensors
from ..core.streams import draw_from


def like_of(name: str, law: Any) -> Tensor:
    """A tensor with the dtype and device in which a distribution computes."""
    if isinstance(law, distribution.Distribution):
        return law._like
    if not isinstance(law, Distribution):
        raise ValueError(f"{name} must be a distribution, but got {type(law).__name__}")
    zeros = {f"{name}[{i}]": each.new_zeros(()) for i, each in enumerate(storage.tensors_in(law))}
    return as_tensors(**zeros, zero=0.0)[-1]


def draw_sequence(
    law: Distribution, shape: Size, length: int, dtype: torch.dtype, generator: Generator | None
) -> Tensor:
    """Draws of shape `shape + (length,) + event_shape`; the law's batch broadcasts to `shape`."""
    law, split = _in_dtype(law, dtype), len(shape) - len(law.batch_shape)
    if shape[split:] != law.batch_shape:
        law = law.expand(shape[split:])
    draws = draw_from(law, (*shape[:split], length), generator)
    return draws.movedim(split, len(shape)).to(dtype)


def sequence_first(sequence: Tensor, event_dim: int, batch_dim: int) -> Tensor:
    """Move the sequence axis in front of at least `batch_dim` batch axes, as a law expects."""
    missing = max(0, batch_dim + 1 + event_dim - sequence.dim())
    return sequence[(None,) * missing].movedim(-1 - event_dim, 0)


def sequence_log_prob(law: Distribution, items: Tensor) -> Tensor:
    """The joint log density of `items`, whose first axis is the sequence."""
    if not (items.numel() and law.batch_shape.numel()):  # torch's `Independent` fails on these
        return items.new_zeros(items.shape[1 : items.dim() - len(law.event_shape)])
    return _in_dtype(law, items.dtype).log_prob(items).sum(0)


def sequence_holds(constraint: stock.Constraint, items: Tensor) -> Tensor:
    """Whether all of `items`, whose first axis is the sequence, meet `constraint`."""
    entry = entry_constraint(constraint)
    met = entry.check(items)
    return met.all((0, *range(entry.event_dim - constraint.event_dim, 0)))


def entry_constraint(constraint: stock.Constraint) -> stock.Constraint:
    """What `constraint` repeats over the axes of an event, or else `constraint` itself."""
    while isinstance(constraint, stock.independent):
        constraint = constraint.base_constraint
    return constraint


def _in_dtype(law: Distribution, dtype: torch.dtype) -> Distribution:
    return law if isinstance(law, distribution.Distribution) else cast_law(law, dtype)
