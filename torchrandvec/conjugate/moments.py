"""Weighted moments about a centre: the arithmetic under `GaussianStats` and the NIW update."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Size, Tensor

from ..core import linalg
from ..core.backend.device import tuned
from ..core.cpu import tall_sums
from ..core.cpu.blocks import block_rows
from ..core.parameters import broadcast_shapes

_EMPTY = 1e-12  # a removal that leaves this fraction of the count leaves only rounding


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
        rows = step = data.shape[-2]
        if weights is None and tall_sums.is_tall(data) and tuned(data):
            return cls(data.new_full((), rows, dtype=torch.float64), *tall_sums.centred_sums(data))
        if tuned(data) and (weights is None or tuned(weights)):
            members = data.shape[:-2].numel() if weights is None else weights.shape[:-1].numel()
            step = block_rows(rows, max(members, data.shape[:-2].numel()) * data.shape[-1])
        if step >= rows:
            return cls._of_block(data, weights)
        blocks = (
            cls._of_block(
                data[..., start : start + step, :],
                None if weights is None else weights[..., start : start + step],
            )
            for start in range(0, rows, step)
        )
        return functools.reduce(cls.plus, blocks)

    @classmethod
    def _of_block(cls, data: Tensor, weights: Tensor | None) -> "Moments":
        data = data.double()
        if weights is None:
            count = data.new_full((), data.shape[-2])
            centre = _per_count(tall_sums.column_sums(data.detach()), count)
            weighted = z = data - centre[..., None, :]
        else:
            weights = weights.double()
            count = weights.sum(-1)
            centre = _per_count(linalg.matvec(data.mT, weights), count).detach()
            z = data - centre[..., None, :]
            weighted = z * weights[..., None]
        return cls(
            count, centre, tall_sums.column_sums(weighted), tall_sums.cross_products(weighted, z)
        )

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
        first = torch.addcmul(self.first, self.count[..., None], shift)
        second = self.second + _outer(first, shift) + _outer(shift, self.first)
        return Moments(self.count, centre, first, second)

    def plus(self, other: "Moments") -> "Moments":
        self._require_match(other)
        count = self.count + other.count
        centre = _per_count(self._weighted_centre + other._weighted_centre, count.detach())
        a, b = self.about(centre), other.about(centre)
        return Moments(count, centre, a.first + b.first, a.second + b.second)

    def merged(self, other: "Moments") -> "Merged":
        """`self.plus(other)` for a positive count, with its scatter in two terms."""
        self._require_match(other)
        shift = _per_count(other.first, other.count).detach()  # the rounding of the centre
        own = other._replace(centre=torch.zeros_like(shift)).about(shift)
        count, gap = self.count + other.count, (other.centre - self.mean) + shift
        share = self.count / count
        linear = _outer(own.first, 2 * share[..., None] * gap - _per_count(own.first, count))
        within = linalg.symmetrize(self.scatter + own.second + linear)
        centre = torch.lerp(other.centre, self.centre, share[..., None]).detach()
        first = self._first_about(centre) + other._first_about(centre)
        return Merged(count, centre + first / count[..., None], within, gap, share * other.count)

    def minus(self, other: "Moments") -> "Moments":
        rest = self.plus(Moments(-other.count, other.centre, -other.first, -other.second))
        empty = rest.count.abs() <= _EMPTY * self.count
        return Moments(
            *(
                torch.where(empty.reshape(empty.shape + (1,) * axes), 0, field)
                for field, axes in zip(rest, (0, 1, 1, 2))
            )
        )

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

    def _first_about(self, centre: Tensor) -> Tensor:
        return torch.addcmul(self.first, self.count[..., None], self.centre - centre)

    @property
    def _weighted_centre(self) -> Tensor:
        return self.count.detach()[..., None] * self.centre

    def _require_match(self, other: "Moments") -> None:
        ours, theirs = self.centre, other.centre
        if ours.shape[-1] != theirs.shape[-1]:
            raise ValueError(
                f"data must have d = {ours.shape[-1]} columns, but got {theirs.shape[-1]}"
            )
        if ours.device != theirs.device:
            raise ValueError(f"data must be on the device {ours.device}, but got {theirs.device}")
        broadcast_shapes({"the first operand": self.batch_shape, "data": other.batch_shape})


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a[..., :, None] * b[..., None, :]


def _per_count(total: Tensor, count: Tensor) -> Tensor:
    return total / (count + (count == 0))[..., None]
