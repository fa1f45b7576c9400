"""The families for directions and axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ...core import linalg
from ...core.distribution import Distribution
from ...directional import Bingham, VonMisesFisher
from .base import Family, Steps, solve

B = TypeVar("B", bound="BinghamFamily")


def _direction(vectors: Tensor) -> Tensor:
    return vectors / torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def _turned(start: Tensor, step: Tensor) -> Tensor:
    """Follow the great circle from `start` along the part of `step` that is at right angles."""
    across = step - start * (start * step).sum(-1, keepdim=True)
    angle = (across.square().sum(-1, keepdim=True) + 1e-20).sqrt()
    return _direction(start * angle.cos() + across * (angle.sin() / angle))


@dataclass
class VonMisesFisherFamily(Family):
    loc: Tensor
    concentration: Tensor

    event_dim = 1

    @classmethod
    def around(cls, value: Tensor, spread: float) -> "VonMisesFisherFamily":
        return cls(value, torch.full_like(value[..., 0], value.shape[-1] / spread**2))

    def distribution(self) -> VonMisesFisher:
        return VonMisesFisher(self.loc, self.concentration)

    def median(self) -> Tensor:
        return self.loc

    def deviations(self) -> Steps:
        dim = self.loc.shape[-1]
        angle = (self.concentration + dim).rsqrt()[..., None].expand_as(self.loc)
        return {"loc": angle, "concentration": torch.full_like(self.concentration, dim**-0.5)}

    def moved(self, steps: Steps) -> "VonMisesFisherFamily":
        # A logarithm could not leave the uniform law, or pass through it to the opposite pole.
        unit = self.loc.shape[-1] ** 0.5
        signed = unit * ((self.concentration / unit).asinh() + steps["concentration"]).sinh()
        sign = torch.ones_like(signed).copysign(signed.detach())
        return VonMisesFisherFamily(
            _turned(self.loc, steps["loc"]) * sign[..., None], signed * sign
        )

    def probes(self, count: int) -> Sequence[Tensor]:
        return [self.distribution().sample((count,))]

    def value_at(self, *coordinates: Tensor) -> Tensor:
        return _direction(coordinates[0])

    def matched(self, probes: Sequence[Tensor], slopes: Sequence[Tensor]) -> "VonMisesFisherFamily":
        # The slope of `a'x` is `(I - x x') a`. Woodbury's identity spares a solve of size d.
        x, total = probes[0].movedim(0, -2), slopes[0].sum(0)[..., None]
        count, gram = x.shape[-2], x @ x.mT
        along = solve(count * linalg.identity_like(gram) - gram, x @ total)
        natural = self.concentration[..., None] * self.loc + (total + x.mT @ along)[..., 0] / count
        concentration = torch.linalg.vector_norm(natural, dim=-1)
        loc = torch.where(concentration[..., None] == 0, self.loc, _direction(natural))
        return VonMisesFisherFamily(loc, concentration)


@dataclass
class BinghamFamily(Family):
    """The matrix is `-axes diag(precisions) axes' / 2`, so that steps turn and stretch it."""

    axes: Tensor
    precisions: Tensor

    event_dim = 1

    @classmethod
    def around(cls: type[B], value: Tensor, spread: float) -> B:
        size = value.shape[-1] / spread**2 / 2
        return cls._of_matrix(size * value[..., :, None] * value[..., None, :])

    @classmethod
    def _of_matrix(cls: type[B], matrix: Tensor) -> B:
        finite = matrix.isfinite().all(-1).all(-1, keepdim=True)
        values, axes = linalg.eigh(torch.where(finite[..., None], matrix, 0))
        # With this shift, each precision is about the inverse of the mean square along its axis.
        precisions = 2 * (values[..., -1:] - values) + matrix.shape[-1]
        return cls(axes, torch.where(finite, precisions, torch.nan))

    @property
    def _matrix(self) -> Tensor:
        scaled = self.axes * (self.precisions / -2)[..., None, :]
        return linalg.symmetrize(scaled @ self.axes.mT)

    def distribution(self) -> Distribution:
        return Bingham(self._matrix)

    def median(self) -> Tensor:
        return self.value_at(Bingham(self._matrix).mode)

    def deviations(self) -> Steps:
        return {"axes": (self.precisions[..., :, None] / self.precisions[..., None, :]).sqrt()}

    def moved(self: B, steps: Steps) -> B:
        step, identity = steps["axes"], linalg.identity_like(self.axes)
        axes = self.axes @ torch.addcmul(identity, step, 1 - identity)
        return type(self)(axes, self.precisions * linalg.diagonal(step).exp())

    def probes(self, count: int) -> Sequence[Tensor]:
        return [Bingham(self._matrix).sample((count + self.axes.shape[-1],))]

    def value_at(self, *coordinates: Tensor) -> Tensor:
        return _direction(coordinates[0])

    def matched(self: B, probes: Sequence[Tensor], slopes: Sequence[Tensor]) -> B:
        # Half the slope of `x'Ax` is `g = Ax - h x`, for the unknown height `h = x'Ax`. As `A` is
        # symmetric, `x_j'g_k - x_k'g_j = x_j'x_k (h_j - h_k)`, which gives `h` up to a constant.
        x, halves = probes[0].movedim(0, -2), slopes[0].movedim(0, -2) / 2
        cosines, crossed = x @ x.mT, x @ halves.mT
        weights = cosines.square()
        laplacian = torch.diag_embed(weights.sum(-1)) - weights
        heights = solve(laplacian + 1, (cosines * (crossed - crossed.mT)).sum(-1, keepdim=True))
        change = solve(x.mT @ x, x.mT @ (halves + heights * x))
        return self._of_matrix(self._matrix + linalg.symmetrize(change))
