"""The family for probability vectors."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...vector import Dirichlet
from .base import Family, Steps, regression_slope


@dataclass
class DirichletFamily(Family):
    concentration: Tensor

    event_dim = 1

    @classmethod
    def around(cls, value: Tensor, spread: float) -> "DirichletFamily":
        return cls((value * (value.shape[-1] / spread**2)).clamp_min(1))

    def distribution(self) -> Dirichlet:
        return Dirichlet(self.concentration)

    def median(self) -> Tensor:
        return self.concentration / self.concentration.sum(-1, keepdim=True)

    def deviations(self) -> Steps:
        shares = (1 + self.concentration).rsqrt()
        return {
            "shares": shares,
            "total": torch.full_like(shares[..., 0], shares.shape[-1] ** -0.5),
        }

    def moved(self, steps: Steps) -> "DirichletFamily":
        shares = (self.concentration.log() + steps["shares"]).softmax(-1)
        return DirichletFamily(
            shares * (self.concentration.sum(-1) * steps["total"].exp())[..., None]
        )

    def probes(self, count: int) -> Sequence[Tensor]:
        return [self.distribution().sample((count,)).log()]

    def value_at(self, *coordinates: Tensor) -> Tensor:
        return coordinates[0].softmax(-1)

    def matched(self, probes: Sequence[Tensor], slopes: Sequence[Tensor]) -> "DirichletFamily":
        # The slope of `sum(a log x)` in the logits of `x` is `a - sum(a) x`.
        x, (slope,) = self.value_at(*probes), slopes
        change = (slope - regression_slope(slope, x, 1)[..., None] * x).mean(0)
        concentration = self.concentration + change
        return DirichletFamily(torch.where(concentration > 0, concentration, torch.nan))
