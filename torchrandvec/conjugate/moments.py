"""Weighted moments about a centre: the arithmetic under `GaussianStats` and the updates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor

from ..core import linalg
from ..core.backend.device import known_true, needs_grad
from ..core.cpu import tall_sums
from ..core.cpu.blocks import block_rows
from ..core.parameters import broadcast_shapes

_EMPTY = 1e-12  # a removal that leaves this fraction of the count leaves only rounding
_EVENT_DIMS = (0, 1, 1, 2)


class Merged(NamedTuple):
    """Two sets of rows as one, whose scatter is `within + weight gap gap'`.

    If the two means are far apart, the second term would swamp the first.
    """

    count: Tensor  # type: ignore[assignment]
    mean: Tensor
    within: Tensor
    gap: Tensor
    weight: Tensor


class Moments(NamedTuple):
    """The float64 sums of `w`, `w z` and `w z z'`, for `z = x - centre`.

    The centre is a constant near the mean, so the sums are linear in the weights and no later
    difference cancels.
    """

    count: Tensor  # type: ignore[assignment]
    centre: Tensor
    first: Tensor
    second: Tensor

    @classmethod
    def centred(cls, count: Tensor, mean: Tensor, scatter: Tensor) -> "Moments":
        centre = mean.detach()
        offset = mean - centre  # zero, but it carries the mean's derivatives
        first = count[..., None] * offset
        return cls(count, centre, first, scatter + _outer(first, offset))

    @classmethod
    def of_rows(cls, data: Tensor, weights: Tensor | None) -> "Moments":
        if weights is None:
            count = data.new_full((), data.shape[-2], dtype=torch.float64)
        else:
            count = weights.double().sum(-1)
        return cls(count, *tall_sums.centred_sums(data, weights))

    @classmethod
    def of_groups(cls, data: Tensor, labels: Tensor, weights: Tensor, groups: int) -> "Moments":
        """Those of the rows with each label. All three tensors have the same leading axes."""
        *batch, rows, dim = data.shape
        step = block_rows(rows, 2 * math.prod(batch) * dim * (dim + 1), data)
        columns = data, labels[..., None], weights.double()[..., None]
        blocks = list(zip(*(each.split(step, -2) for each in columns)))

        def add(total: Tensor, label: Tensor, terms: Tensor) -> Tensor:
            return total.scatter_add(-2, label.expand_as(terms), terms)

        rough = data.new_zeros(*batch, groups, 1 + dim, dtype=torch.float64)
        for x, label, w in blocks:
            rough = add(rough, label, torch.cat([w, (w * x).detach()], -1))
        count = rough[..., 0]
        centre = _constant_mean(rough[..., 1:], count)
        sums = centre.new_zeros(*batch, groups, dim * (dim + 1))
        for x, label, w in blocks:
            z = x - centre.gather(-2, label.expand_as(x))
            sums = add(sums, label, _outer(torch.cat([w, w * z], -1), z).flatten(-2))
        return cls(count, centre, sums[..., :dim], sums[..., dim:].unflatten(-1, (dim, dim)))

    @property
    def batch_shape(self) -> Size:
        return self.second.shape[:-2]

    @property
    def mean(self) -> Tensor:
        return self.centre + _per_count(self.first, self.count)

    @property
    def scatter(self) -> Tensor:
        return linalg.symmetrize(
            self.second - _outer(self.first, _per_count(self.first, self.count))
        )

    def about(self, centre: Tensor) -> "Moments":
        shift = self.centre - centre
        first = torch.addcmul(self.first, self.count.unsqueeze(-1), shift)
        second = _plus_outer(_plus_outer(self.second, first, shift), shift, self.first)
        return Moments(self.count, centre, first, second)

    def plus(self, other: "Moments") -> "Moments":
        ours, theirs = self.centre.device, other.centre.device
        if ours != theirs:
            raise ValueError(f"data must be on the device {ours}, but got {theirs}")
        other.require_match("the first operand", self.centre.shape[-1], self.batch_shape)
        count = self.count + other.count
        centre = _per_count(self._weighted_centre + other._weighted_centre, count.detach())
        a, b = self.about(centre), other.about(centre)
        return Moments(count, centre, a.first + b.first, a.second + b.second)

    def plus_row(self, row: Tensor, weight: Tensor) -> "Moments":
        """With `row` counted `weight` more times in each member of the batch."""
        count, each = self.count + weight, weight.unsqueeze(-1)
        centre = self.centre + _constant_mean(self.first.addcmul(each, row - self.centre), count)
        moved, z = self.about(centre), row - centre
        weighted = each * z
        second = _plus_outer(moved.second, weighted, z)
        return Moments(count, centre, moved.first + weighted, second)

    def merged(self, count: Tensor, mean: Tensor, scatter: Tensor) -> Merged:
        """These rows with others of a positive `count`."""
        shift, own, rest = self._about_mean()
        total, gap = count + self.count, (self.centre - mean) + shift
        share = (count / total).unsqueeze(-1)
        joint, within = torch.lerp(self.centre + shift, mean, share), scatter + own
        if rest is not None:
            moved = rest / total[..., None]
            joint = joint + moved
            within = linalg.symmetrize(_plus_outer(within, rest, 2 * share * gap - moved))
        return Merged(total, joint, within, gap, share.squeeze(-1) * self.count)

    def about_origin(self) -> tuple[Tensor, Tensor]:
        """The sum of `w x x'` as `within + count point point'`, up to an antisymmetric part."""
        shift, within, rest = self._about_mean()
        point = self.centre + shift
        return (within if rest is None else _plus_outer(within, rest, 2 * point)), point

    def minus(self, other: "Moments") -> "Moments":
        rest = self.plus(Moments(-other.count, other.centre, -other.first, -other.second))
        return rest.cleared(self.count)

    def cleared(self, before: Tensor) -> "Moments":
        """With zeros where only rounding is left of a count `before`."""
        kept = self.count.abs() >= _EMPTY * before
        if known_true(lambda: kept, kept):
            return self
        fields = zip(self, _EVENT_DIMS)
        return Moments(*(field * kept[(..., *[None] * axes)] for field, axes in fields))

    def select(self, index: tuple[Any, ...]) -> "Moments":
        """The members at this index into the batch axes."""
        shape = self.batch_shape
        fields = (
            field.expand(shape + field.shape[field.dim() - axes :])[(*index, *[slice(None)] * axes)]
            for field, axes in zip(self, _EVENT_DIMS)
        )
        return Moments(*fields)

    def total(self, add_up: Callable[[Tensor], Tensor]) -> "Moments":
        """The sum over several holders, given a function that adds a tensor up over them."""
        shape, dim = self.batch_shape, self.centre.shape[-1]
        count = self.count.expand(shape)[..., None]
        rough = add_up(torch.cat([count.detach(), self._weighted_centre.expand(*shape, dim)], -1))
        own = self.about(_per_count(rough[..., 1:], rough[..., 0]))
        # One tensor, so that the backward passes of all holders cannot get out of step.
        joined = add_up(torch.cat([count, own.first, own.second.flatten(-2)], -1))
        count, first, second = joined.split([1, dim, dim * dim], -1)
        return Moments(count[..., 0], own.centre, first, second.unflatten(-1, (dim, dim)))

    def require_match(self, other: str, dim: int, batch_shape: Size, letter: str = "d") -> None:
        """Refuse to meet `other`, which has this dimension and batch shape, unless they fit."""
        if self.centre.shape[-1] != dim:
            raise ValueError(
                f"data must have {letter} = {dim} columns, but got {self.centre.shape[-1]}"
            )
        broadcast_shapes({other: batch_shape, "data": self.batch_shape})

    def _about_mean(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The constant that takes the centre to the mean, and the sums of `w z z'` and `w z` there.

        The last is zero, and is given only if it carries derivatives.
        """
        shift = _constant_mean(self.first, self.count)
        second = _plus_outer(self.second, shift, self.first, -1)
        if not needs_grad(*self):
            return shift, second, None
        rest = torch.addcmul(self.first, self.count[..., None], shift, value=-1)
        return shift, _plus_outer(second, rest, shift, -1), rest

    @property
    def _weighted_centre(self) -> Tensor:
        return self.count.detach()[..., None] * self.centre


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a[..., :, None] * b[..., None, :]


def _plus_outer(matrix: Tensor, a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
    return torch.addcmul(matrix, a.unsqueeze(-1), b.unsqueeze(-2), value=sign)


def _per_count(total: Tensor, count: Tensor) -> Tensor:
    return total / (count + (count == 0))[..., None]


def _constant_mean(total: Tensor, count: Tensor) -> Tensor:
    """`_per_count` without derivatives, for a centre: any finite point would be right."""
    return (total / count.unsqueeze(-1)).detach().nan_to_num(0, 0, 0)
