"""The families for real vectors and matrices whose entries are correlated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ...core import linalg
from ...core.distribution import Distribution
from ...matrix import MatrixNormal
from ...vector import MultivariateNormal
from .base import Family, Steps, for_each_entry, moved_factor, solve

N = TypeVar("N", bound="MatrixNormalFamily")
_ALTERNATIONS = 12


@dataclass
class MatrixNormalFamily(Family):
    """The law of `loc + row_tril Z col_tril'`. The coordinates of a draw are the normal `Z`."""

    loc: Tensor
    row_tril: Tensor
    col_tril: Tensor

    event_dim = 2

    @classmethod
    def around(cls: type[N], value: Tensor, spread: float) -> N:
        rows, columns = torch.ones_like(value[..., 0]), torch.ones_like(value[..., 0, :])
        return cls(value, torch.diag_embed(spread * rows), torch.diag_embed(columns))

    def distribution(self) -> Distribution:
        return MatrixNormal(self.loc, row_scale_tril=self.row_tril, col_scale_tril=self.col_tril)

    def median(self) -> Tensor:
        return self.loc

    def deviations(self) -> Steps:
        (rows, columns), one = self.loc.shape[-2:], torch.ones_like(self.loc[..., 0, 0])
        return {
            "loc": torch.ones_like(self.loc),
            "row_tril": for_each_entry(one * columns**-0.5, self.row_tril),
            "col_tril": for_each_entry(one * rows**-0.5, self.col_tril),
        }

    def moved(self: N, steps: Steps) -> N:
        # The only unit at hand is the start's own width, which may be tiny beside the way to go.
        return type(self)(
            self._matrix_at(steps["loc"].sinh()),
            moved_factor(self.row_tril, steps["row_tril"]),
            moved_factor(self.col_tril, steps["col_tril"]),
        )

    def probes(self, count: int) -> Sequence[Tensor]:
        short, long = sorted(self.loc.shape[-2:])
        return [torch.randn_like(self.loc.expand(count + 2 * long // short, *self.loc.shape))]

    def value_at(self, *coordinates: Tensor) -> Tensor:
        return self._matrix_at(coordinates[0])

    def matched(self: N, probes: Sequence[Tensor], slopes: Sequence[Tensor]) -> N:
        # With precisions `A` and `B`, minus the score is `A (Z - shift) B`: linear in each in turn.
        z, pulls = probes[0], probes[0] - slopes[0]
        centred, columns = z - z.mean(0), linalg.identity_like(self.col_tril)
        for _ in range(_ALTERNATIONS):
            rows = _left_factor(pulls, centred @ columns)
            columns = _left_factor(pulls.mT, centred.mT @ rows)
        shift = z.mean(0) - solve(columns, solve(rows, pulls.mean(0)).mT).mT
        return type(self)(
            self._matrix_at(shift),
            self.row_tril @ linalg.cholesky_of_inverse(rows),
            self.col_tril @ linalg.cholesky_of_inverse(columns),
        )

    def _matrix_at(self, z: Tensor) -> Tensor:
        return self.loc + self.row_tril @ z @ self.col_tril.mT


class MultivariateNormalFamily(MatrixNormalFamily):
    """A vector is a matrix of one column."""

    event_dim = 1

    @classmethod
    def around(cls, value: Tensor, spread: float) -> "MultivariateNormalFamily":
        return super().around(value[..., None], spread)

    def distribution(self) -> MultivariateNormal:
        return MultivariateNormal(self.median(), scale_tril=self.row_tril * self.col_tril)

    def median(self) -> Tensor:
        return self.loc[..., 0]

    def value_at(self, *coordinates: Tensor) -> Tensor:
        return super().value_at(*coordinates)[..., 0]


def _left_factor(y: Tensor, x: Tensor) -> Tensor:
    """The symmetric part of `A` in `y = constant + A x`, for `x` centred over the first axis."""
    return linalg.symmetrize(solve((x @ x.mT).sum(0), (x @ y.mT).sum(0)))
