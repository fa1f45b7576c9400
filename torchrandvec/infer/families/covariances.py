"""The families for covariances, alone or with a mean or regression coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from ...conjugate import MatrixNormalInverseWishart, NormalInverseWishart
from ...core import constraints, linalg
from ...core.distribution import Distribution
from ...matrix import InverseWishart, InverseWishartCholesky, Wishart, WishartCholesky
from .base import Family, Steps, for_each_entry, moved_factor, regression_slope, solve

C = TypeVar("C", bound="CovarianceFamily")
R = TypeVar("R", bound="RegressionFamily")
# With fewer degrees than `d - 1` and this, many draws are singular to rounding.
_LEAST_EXCESS = 0.5


@dataclass
class CovarianceFamily(Family):
    """A Wishart or inverse Wishart law, by `df` and the factor `tril` of a typical draw.

    The typical draw is the Wishart's mean, or the inverse of the inverse Wishart's mean inverse,
    so that a step of `df` changes only the spread. The coordinates of a draw are those of the
    Wishart matrix with mean `I` that gives it.
    """

    df: Tensor
    tril: Tensor

    event_dim = 2
    _law: ClassVar[Any]

    @classmethod
    def around(cls: type[C], value: Tensor, spread: float) -> C:
        df = torch.full_like(value[..., 0, 0], value.shape[-1] * (1 + 2 / spread**2))
        return cls(df, value if cls._holds_factors() else linalg.cholesky(value))

    @classmethod
    def _holds_factors(cls) -> bool:
        return cls._law.support is constraints.lower_cholesky

    @property
    def _dim(self) -> int:
        return self.tril.shape[-1]

    @property
    def _scale_tril(self) -> Tensor:
        return self.tril * self.df[..., None, None] ** (0.5 if self._law._inverse else -0.5)

    def distribution(self) -> Distribution:
        return self._law(self.df, scale_tril=self._scale_tril)

    def median(self) -> Tensor:
        """The matrix at which the variance along every direction is at its median."""
        degrees = self.df - (self._dim - 1) if self._law._inverse else self.df
        chi_square = degrees * (1 + 2 / (9 * degrees)) ** -3  # Wilson and Hilferty's, kept positive
        power = -0.5 if self._law._inverse else 0.5
        return self._value_of(self._scale_tril * chi_square[..., None, None] ** power)

    def deviations(self) -> Steps:
        return {
            "df": torch.full_like(self.df, 2 / self._dim),
            "tril": for_each_entry(self.df.rsqrt(), self.tril),
        }

    def moved(self, steps: Steps) -> "CovarianceFamily":
        return type(self)(*self._moved_covariance(steps))

    def probes(self, count: int) -> Sequence[Tensor]:
        tril = linalg.identity_like(self.tril) * self.df.rsqrt()[..., None, None]
        return [Wishart(self.df, scale_tril=tril).sample((count,))]

    def value_at(self, *coordinates: Tensor) -> Tensor:
        return self._value_of(self._factor_like(coordinates[0]))

    def matched(self, probes: Sequence[Tensor], slopes: Sequence[Tensor]) -> "CovarianceFamily":
        return type(self)(*self._matched_covariance(probes[0], slopes[0]))

    def _value_of(self, factor: Tensor) -> Tensor:
        return factor if self._holds_factors() else linalg.gram(factor)

    def _factor_like(self, wishart: Tensor) -> Tensor:
        """The factor of the draw that has these coordinates."""
        factor = linalg.cholesky_of_inverse if self._law._inverse else linalg.cholesky
        return self.tril @ factor(linalg.symmetrize(wishart))

    def _moved_covariance(self, steps: Steps) -> tuple[Tensor, Tensor]:
        df = self.df + (self.df - (self._dim - 1)) * steps["df"].expm1()
        return df, moved_factor(self.tril, steps["tril"])

    def _matched_covariance(self, wishart: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        # The slope of `(a log det W - tr(C W)) / 2` is `(a inverse(W) - C) / 2`.
        inverse, doubled = torch.linalg.inv_ex(wishart).inverse, slope + slope.mT
        change = regression_slope(doubled, inverse, 2)
        rate = (change[..., None, None] * inverse - doubled).mean(0)
        rate = rate + self.df[..., None, None] * linalg.identity_like(rate)
        df = self.df + change
        df = torch.where(df >= self._dim - 1 + _LEAST_EXCESS, df, torch.nan)
        factor = linalg.cholesky if self._law._inverse else linalg.cholesky_of_inverse
        return df, self.tril @ factor(rate / df[..., None, None])


class WishartFamily(CovarianceFamily):
    _law = Wishart


class WishartCholeskyFamily(CovarianceFamily):
    _law = WishartCholesky


class InverseWishartFamily(CovarianceFamily):
    _law = InverseWishart


class InverseWishartCholeskyFamily(CovarianceFamily):
    _law = InverseWishartCholesky


@dataclass
class RegressionFamily(InverseWishartFamily):
    """Normal coefficients `(p, q)` above their inverse Wishart covariance `(q, q)`.

    `row_tril` is the factor of the precision of the rows of the coefficients.
    """

    loc: Tensor
    row_tril: Tensor

    @classmethod
    def around(cls: type[R], value: Tensor, spread: float) -> R:
        rows = value.shape[-2] - value.shape[-1]
        covariance = InverseWishartFamily.around(value[..., rows:, :], spread)
        ones = torch.ones_like(value[..., :rows, 0])
        loc, row_tril = value[..., :rows, :], torch.diag_embed(ones / spread)
        return cls(covariance.df, covariance.tril, loc, row_tril)

    def distribution(self) -> Distribution:
        return MatrixNormalInverseWishart(
            self.loc, None, self.df, scale_tril=self._scale_tril, row_precision_tril=self.row_tril
        )

    def median(self) -> Tensor:
        return torch.cat([self.loc, super().median()], -2)

    def deviations(self) -> Steps:
        rows = torch.full_like(self.df, self._dim**-0.5)
        return {
            **super().deviations(),
            "loc": self.df.rsqrt()[..., None, None].expand_as(self.loc),
            "row_tril": for_each_entry(rows, self.row_tril),
        }

    def moved(self: R, steps: Steps) -> R:
        loc = self._coefficients_at(steps["loc"] * self.df.sqrt()[..., None, None])
        row_tril = moved_factor(self.row_tril, steps["row_tril"])
        return type(self)(*self._moved_covariance(steps), loc, row_tril)

    def probes(self, count: int) -> Sequence[Tensor]:
        rows, columns = self.loc.shape[-2:]
        (wishart,) = super().probes(count + 2 * rows // columns)
        noise = torch.randn_like(self.loc.expand(len(wishart), *self.loc.shape))
        return [wishart, noise @ linalg.invert_lower(linalg.cholesky(wishart))]

    def value_at(self, *coordinates: Tensor) -> Tensor:
        return torch.cat(
            [self._coefficients_at(coordinates[1]), super().value_at(*coordinates)], -2
        )

    def matched(self: R, probes: Sequence[Tensor], slopes: Sequence[Tensor]) -> R:
        # The term `tr(W (2 H'D - D'K D)) / 2` has the slope `(H - K D) W` in the coordinates `D`.
        wishart, white = probes
        pulls = solve(wishart, slopes[1], left=False)
        centred = white - white.mean(0)
        moments = (centred @ centred.mT).sum(0), (centred @ pulls.mT).sum(0)
        change = -linalg.symmetrize(solve(*moments))
        pull = (pulls + change @ white).mean(0)
        factor = linalg.cholesky(change + linalg.identity_like(change))
        shift = torch.cholesky_solve(pull, factor)
        # What is left of the slope in `W` once the square about the new centre is complete.
        term = 2 * pull.mT @ white - white.mT @ change @ white - pull.mT @ shift
        covariance = self._matched_covariance(wishart, slopes[0] - term / 2)
        return type(self)(*covariance, self._coefficients_at(shift), self.row_tril @ factor)

    def _coefficients_at(self, white: Tensor) -> Tensor:
        return (
            self.loc + linalg.solve_triangular(self.row_tril.mT, white, upper=True) @ self.tril.mT
        )


class NormalInverseWishartFamily(RegressionFamily):
    def distribution(self) -> NormalInverseWishart:
        count = self.row_tril[..., 0, 0].square()
        return NormalInverseWishart(self.loc[..., 0, :], count, self.df, None, self._scale_tril)
