"""Independent draws of one law, laid along an axis between its batch and its event."""

from torch import Generator, Size, Tensor
from torch.distributions import Distribution
from torch.distributions import constraints as stock

from ..core.stock.casting import moved
from ..core.stock.inspection import check_events
from ..core.stock.sampling import draw_from
from ..core.stock.scoring import log_prob_of


def draw_sequence(
    law: Distribution, shape: Size, length: int, like: Tensor, generator: Generator | None
) -> Tensor:
    """Draws of shape `shape + (length,) + event_shape`; the law's batch broadcasts to `shape`."""
    law, split = moved(law, like.dtype, like.device), len(shape) - len(law.batch_shape)
    if shape[split:] != law.batch_shape:
        law = law.expand(shape[split:])
    draws = draw_from(law, (*shape[:split], length), generator)
    return draws.movedim(split, len(shape)).to(like.dtype)


def sequence_first(sequence: Tensor, event_dim: int, batch_dim: int) -> Tensor:
    """Move the sequence axis in front of at least `batch_dim` batch axes, as a law expects."""
    missing = max(0, batch_dim + 1 + event_dim - sequence.dim())
    return sequence[(None,) * missing].movedim(-1 - event_dim, 0)


def sequence_log_prob(law: Distribution, items: Tensor) -> Tensor:
    """The joint log density of `items`, whose first axis is the sequence."""
    return log_prob_of(moved(law, items.dtype, items.device), items).sum(0)


def sequence_holds(constraint: stock.Constraint, items: Tensor) -> Tensor:
    """Whether all of `items`, whose first axis is the sequence, meet `constraint`."""
    return check_events(constraint, items).all(0)
