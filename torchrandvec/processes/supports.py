"""The sets in which paths lie. `bijections` maps unconstrained numbers onto the continuous ones."""

import math
from collections.abc import Hashable

import torch
from torch import Size, Tensor
from torch.distributions import constraints as stock
from torch.nn.functional import pad

from ..core import linalg
from ..core.backend.memory import require_memory
from ..core.constraints import Constraint, OpenUnitCube, ProductSupport
from ..core.parameters import broadcast_shapes
from ..core.stock.inspection import bounds_of, entry_constraint
from .sequences import sequence_first, sequence_holds

_MOVE_TOLERANCE = 1e-3


def differences(path: Tensor, dim: int = -1) -> Tensor:
    """The steps of a path that starts from 0."""
    return path.diff(dim=dim, prepend=torch.zeros_like(path.narrow(dim, 0, 1)))


def extend(path: Tensor, start: Tensor, end: Tensor | None) -> Tensor:
    """The path with `start` before it and any `end` after it; batch axes broadcast."""
    parts = [start[..., None], path] + ([] if end is None else [end[..., None]])
    batch = broadcast_shapes({f"part {i}": each.shape[:-1] for i, each in enumerate(parts)})
    return torch.cat([each.expand(*batch, -1) for each in parts], -1)


class Walk(Constraint):
    """Paths whose steps lie in `step`, the support of a law with this many event and batch axes."""

    def __init__(self, step: stock.Constraint, step_dim: int, batch_dim: int) -> None:
        self.step, self.batch_dim = step, batch_dim
        self.event_dim, self.is_discrete = step_dim + 1, step.is_discrete

    def steps(self, path: Tensor) -> Tensor:
        """The steps, along the first axis.

        A step is known only to the rounding of the positions. One that this has put on or over the
        edge of an interval, such as a tiny positive step that left no trace, is taken as inside.
        """
        path = sequence_first(path, self.event_dim - 1, self.batch_dim)
        steps, precision = differences(path, 0), torch.finfo(path.dtype)
        slack = precision.eps * (path.detach().abs() + steps.detach().abs()) + precision.tiny
        return _rounded_into(self.step, steps, slack)

    def measure(self) -> Hashable:
        return self.step

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        valid = sequence_holds(self.step, self.steps(value))
        return {f"a path from 0 whose steps are in {self.step}": valid}


def _rounded_into(constraint: stock.Constraint, steps: Tensor, slack: Tensor) -> Tensor:
    """The steps, with those that miss `constraint` by about `slack` moved into it."""
    entry = entry_constraint(constraint)
    if isinstance(entry, Moves):
        return entry.rounded(steps, 4 * slack)
    if isinstance(entry, ProductSupport):
        columns = map(_rounded_into, entry.factors, steps.unbind(-1), slack.unbind(-1))
        return torch.stack(list(columns), -1)
    if entry.is_discrete:
        return steps
    entry = stock.unit_interval if isinstance(entry, OpenUnitCube) else entry
    if entry.event_dim:
        return steps
    for bound, inward in zip(bounds_of(entry), (1, -1)):
        if isinstance(bound, Tensor):
            bound = bound.detach()
        elif math.isinf(bound):
            continue
        depth = inward * (steps.detach() - bound)
        inside = (bound + inward * slack) + (steps - steps.detach())
        steps = torch.where((depth <= 0) & (depth >= -2 * slack), inside, steps)
    return steps


class Moves(Constraint):
    """A finite set of numbers or vectors, the rows of `moves`."""

    is_discrete = True

    def __init__(self, moves: Tensor) -> None:
        self.moves, self.event_dim = moves.detach(), moves.dim() - 1

    def nearest(self, value: Tensor) -> Tensor:
        """For each move, on a new last axis, whether `value` counts as that move."""
        distances, gaps = self._distances(value), self._distances(self.moves)
        gap = torch.where(gaps > 0, gaps, self.moves.abs().amax() * 2).amin()
        return distances <= torch.minimum(distances.amin(-1, keepdim=True), _MOVE_TOLERANCE * gap)

    def rounded(self, value: Tensor, slack: Tensor) -> Tensor:
        """`value`, or the nearest move where every entry is within `slack` of it."""
        index = self._distances(value).argmin(-1)
        move = self.moves.index_select(0, index.reshape(-1)).view(value.shape).to(value.dtype)
        return torch.where((value - move).abs() <= slack, move, value)

    def _distances(self, value: Tensor) -> Tensor:
        size = value.numel() * len(self.moves) * value.element_size()
        require_memory("each value's distance to each move", size, value, "use fewer moves")
        distances = (value.detach().unsqueeze(-1 - self.event_dim) - self.moves).abs()
        return distances.amax(-1) if self.event_dim else distances

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {"one of the moves": self.nearest(value).any(-1)}


class Pinned(Constraint):
    """Paths from `start`, and to `end` if there is one, that move only while time passes.

    `gaps` holds the time before each point, and then that from the last point to the end.
    """

    event_dim = 1

    def __init__(self, gaps: Tensor, start: Tensor, end: Tensor | None = None) -> None:
        self.gaps, self.start, self.end = gaps.detach(), start, end

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        value, count = value.detach(), value.shape[-1]
        still = self.gaps <= 0
        # The ends are compared apart, so that a batch of them does not copy every path.
        steps, tied, size = value.diff().abs(), still[..., 1:count], value.abs().amax(-1)
        if linalg.crossed(size.shape, still.shape[:-1]):
            # Many paths on many grids: products give the mean move of the ties that are broken.
            moved, tied = (steps > tolerance * size[..., None]).double(), tied.double()
            miss = linalg.inner(steps * moved, tied) / linalg.inner(moved, tied).clamp_min(1)
        else:
            miss = pad(steps * tied, (1, 0)).amax(-1)
        for place, end in self._ends():
            miss = torch.maximum(miss, (value[..., place] - end).abs() * still[..., place])
            size = torch.maximum(size, end.abs())
        ends = "its start" if self.end is None else "its start and its end"
        phrase = f"a path that meets {ends} and has one value at each time"
        return {phrase: (miss <= tolerance * size) & value.isfinite().all(-1)}

    def _ends(self) -> list[tuple[int, Tensor]]:
        ends = ((0, self.start), (-1, self.end))
        return [(place, end.detach()) for place, end in ends if end is not None]

    def measure(self) -> Hashable:
        fixed = frozenset((self.gaps == 0).sum(-1).flatten().tolist())
        return fixed if any(fixed) else None

    def surely_holds(self, value: Tensor) -> bool:
        if self.gaps.dim() > 1:
            return False
        tied = (self.gaps[1 : value.shape[-1]] == 0).nonzero()[:, 0]
        return torch.equal(value[..., tied], value[..., tied + 1]) and all(
            self.gaps[place] > 0 or (value[..., place] == end).all() for place, end in self._ends()
        )


class EventTimes(Constraint):
    """Rising times from 0 to `duration`, followed by any number of empty slots that hold -1."""

    event_dim = 1

    def __init__(self, duration: Tensor) -> None:
        self.duration = duration.detach()

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        empty = value == -1
        in_time = pad(value, (1, 0)).amax(-1) <= self.duration * (1 + tolerance)
        inside = ((value >= 0) | empty).all(-1) & in_time
        rising = empty[..., 1:] | (~empty[..., :-1] & (value.diff() >= 0))
        return {
            "times between 0 and duration, or -1 for an empty slot": inside,
            "in rising order, with the empty slots last": rising.all(-1),
        }


class Seating(Constraint):
    """Partitions, as labels numbered from 0 in the order of first appearance."""

    is_discrete = True
    event_dim = 1

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        whole = ((value >= 0) & (value % 1 == 0)).all(-1)
        ordered = (value[..., 0] == 0) & (value.cummax(-1).values.diff() <= 1).all(-1)
        return {"tables numbered 0, 1, 2, ... in the order of first appearance": whole & ordered}


class SticksAndAtoms(Constraint):
    """Rows of a real number and a flattened atom of shape `atom_shape` that lies in `atom`."""

    event_dim = 2

    def __init__(self, atom: stock.Constraint, atom_shape: Size, batch_dim: int) -> None:
        self.atom, self.atom_shape, self.batch_dim = atom, atom_shape, batch_dim

    def atoms(self, value: Tensor) -> Tensor:
        """The atoms, along the first axis."""
        rows = sequence_first(value[..., 1:], 1, self.batch_dim)
        return rows.reshape(rows.shape[:-1] + self.atom_shape)

    def measure(self) -> Hashable:
        return self.atom

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {
            "finite in column 0": value[..., 0].isfinite().all(-1),
            f"rows whose atoms are in {self.atom}": sequence_holds(self.atom, self.atoms(value)),
        }
