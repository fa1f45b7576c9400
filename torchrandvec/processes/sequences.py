"""Independent draws of one law, laid along an axis between its batch and its event."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import Distribution
from torch.distributions import constraints as stock

from ..core.stock.inspection import entry_constraint, in_dtype
from ..core.stock.sampling import draw_from


def draw_sequence(
    law: Distribution, shape: Size, length: int, dtype: torch.dtype, generator: Generator | None
) -> Tensor:
    """Draws of shape `shape + (length,) + event_shape`; the law's batch broadcasts to `shape`."""
    law, split = in_dtype(law, dtype), len(shape) - len(law.batch_shape)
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
    return in_dtype(law, items.dtype).log_prob(items).sum(0)


def sequence_holds(constraint: stock.Constraint, items: Tensor) -> Tensor:
    """Whether all of `items`, whose first axis is the sequence, meet `constraint`."""
    entry = entry_constraint(constraint)
    met = entry.check(items)
    return met.all((0, *range(entry.event_dim - constraint.event_dim, 0)))
