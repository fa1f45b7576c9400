"""What `AutoFamily` needs to know of a family of distributions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from ...core.constraints import LowerCholeskyTransform
from ...core.distribution import Distribution

F = TypeVar("F", bound="Family")
Steps = dict[str, Tensor]


@dataclass
class Family:
    """A batch of members of an exponential family. Every field has the full batch shape first.

    An optimiser moves a member by `steps`, which are angles, logarithms of ratios and other
    numbers without units. `probes` and `matched` find where it should start.
    """

    event_dim: ClassVar[int]

    @classmethod
    def around(cls: type[F], value: Tensor, spread: float) -> F:
        """The member whose draws differ from `value` by about the share `spread`."""
        raise NotImplementedError

    def distribution(self) -> Distribution:
        raise NotImplementedError

    def median(self) -> Tensor:
        """A central point of the support."""
        raise NotImplementedError

    def deviations(self) -> Steps:
        """For each step, about the size that moves a member by its own standard deviation."""
        raise NotImplementedError

    def moved(self: F, steps: Steps) -> F:
        raise NotImplementedError

    def probes(self, count: int) -> Sequence[Tensor]:
        """At least `count` draws, along a new first axis, in the coordinates of `value_at`."""
        raise NotImplementedError

    def value_at(self, *coordinates: Tensor) -> Tensor:
        raise NotImplementedError

    def matched(self: F, probes: Sequence[Tensor], slopes: Sequence[Tensor]) -> F:
        """The member whose log density, less this one's, has nearest to `slopes` at `probes`.

        A log density is linear in the natural parameters, so this is linear least squares. Where
        its solution is no distribution, the result holds NaN.
        """
        raise NotImplementedError

    def map(self: F, function: Callable[..., Tensor], *others: F) -> F:
        """`function` applied to each field, and to the same field of the `others`."""
        fields = vars(self).items()
        return type(self)(**{k: function(v, *(vars(o)[k] for o in others)) for k, v in fields})

    def where(self: F, mask: Tensor, other: F) -> F:
        """This member where `mask`, which has the batch shape, holds, and `other` elsewhere."""
        return self.map(lambda own, others: torch.where(widened(mask, own), own, others), other)


def widened(batch: Tensor, like: Tensor) -> Tensor:
    """`batch` with axes of size 1 appended, so that it lines up with the first axes of `like`."""
    return batch[(..., *[None] * (like.dim() - batch.dim()))]


def regression_slope(y: Tensor, x: Tensor, event_dim: int) -> Tensor:
    """The one number `b` in `y = a + b x`, over the first axis and all entries of the events."""
    x, axes = x - x.mean(0), (0, *range(-event_dim, 0))
    return (x * y).sum(axes) / x.square().sum(axes)


def solve(matrix: Tensor, other: Tensor, left: bool = True) -> Tensor:
    """A singular matrix gives a result that is not finite, and no error."""
    return torch.linalg.solve_ex(matrix, other, left=left).result


def moved_factor(tril: Tensor, step: Tensor) -> Tensor:
    """`tril` times the lower factor that `step` stands for, which is the identity at 0."""
    return tril @ LowerCholeskyTransform()(step)


def for_each_entry(deviation: Tensor, tril: Tensor) -> Tensor:
    """One deviation for each number of a step of `tril`."""
    side = tril.shape[-1]
    return deviation[..., None].expand(*deviation.shape, side * (side + 1) // 2)
