"""The matrix Student t distribution."""

import math

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints, linalg, noise
from ..core.distribution import Parameter, once_per_call
from ..core.linalg import triangular
from ..core.linalg.pairwise import score_pairs
from ..core.parameters import TensorLike, exactly_one
from ..special.multigamma import multigamma_remainder, multigamma_remainder_slope
from .inverse_wishart import ratio_or_divergent
from .separable import Separable


class MatrixStudentT(Separable):
    """A matrix normal whose column covariance is drawn from `InverseWishart(df + p - 1, V)`.

    The density of the `n x p` matrix is proportional to
    `det(I + inverse(U) (X - M) inverse(V) (X - M)')^(-(df + n + p - 1) / 2)`. As in SciPy's
    `matrix_t`, nothing is divided by `df`: an entry has variance `U[i, i] V[j, j] / (df - 2)`.

    Args:
        df: the degrees of freedom of each entry, any positive number.
        loc: the centre `M`, of shape `(..., n, p)`.
        row_scale: `U`, of shape `(..., n, n)`.
        col_scale: `V`, of shape `(..., p, p)`.
        row_scale_tril: the lower factor of `U`, in place of `row_scale`.
        col_scale_tril: the lower factor of `V`, in place of `col_scale`.

    Example:
        >>> law = rv.MatrixStudentT(6, torch.zeros(2, 3), [[2, 0.5], [0.5, 1]], torch.eye(3))
        >>> law.variance[:, 0]
        tensor([0.5000, 0.2500])
    """

    arg_constraints = {
        "df": stock.positive,
        "loc": stock.independent(stock.real, 2),
        "row_scale": constraints.positive_definite,
        "col_scale": constraints.positive_definite,
        "row_scale_tril": constraints.lower_cholesky,
        "col_scale_tril": constraints.lower_cholesky,
    }
    _temporaries = 16
    _traces_one_size = True

    df = Parameter()

    def __init__(
        self,
        df: TensorLike,
        loc: TensorLike,
        row_scale: TensorLike | None = None,
        col_scale: TensorLike | None = None,
        *,
        row_scale_tril: TensorLike | None = None,
        col_scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        rows = exactly_one(row_scale=row_scale, row_scale_tril=row_scale_tril)
        cols = exactly_one(col_scale=col_scale, col_scale_tril=col_scale_tril)
        super().__init__(dict([("df", df), ("loc", loc), rows, cols]), validate_args)
        self._df = self._arguments["df"]

    @property
    def row_scale(self) -> Tensor:
        return self._expanded(linalg.outer_square(self._row_scale_tril), 2)

    @property
    def col_scale(self) -> Tensor:
        return self._expanded(linalg.outer_square(self._col_scale_tril), 2)

    @property
    def mean(self) -> Tensor:
        """NaN unless `df > 1`."""
        return self._expanded(torch.where(self._df[..., None, None] > 1, self._loc, torch.nan), 2)

    @property
    def variance(self) -> Tensor:
        """Infinite for `1 < df <= 2`, and NaN below."""
        df = self._df[..., None, None]
        variance = ratio_or_divergent(self._entry_scales, df - 2)
        return self._expanded(torch.where(df > 1, variance, torch.nan), 2)

    def entropy(self) -> Tensor:
        (short, long), halves = self._sides, self._half_degrees
        a, b = halves.unbind(-1)
        before, after = multigamma_remainder_slope(halves, short).unbind(-1)
        mean_log_det = after - before + short * torch.log1p(long / 2 / a)
        return self._expanded(self._log_normalizer + (b * mean_log_det).to(self._df.dtype))

    @property
    def _sides(self) -> tuple[int, int]:
        """The law is the same with rows and columns exchanged, so work on the shorter side."""
        return min(self.event_shape), max(self.event_shape)

    @property
    def _half_degrees(self) -> Tensor:
        """Those of the inverse Wishart on the shorter side, before and after seeing the matrix."""
        short, long = self._sides
        a = (self._df.double() + (short - 1)) / 2
        return torch.stack([a, a + long / 2], -1)

    @once_per_call
    def _log_normalizer(self) -> Tensor:
        (short, long), halves = self._sides, self._half_degrees
        a, b = halves.unbind(-1)
        before, after = multigamma_remainder(halves, short).unbind(-1)
        # What `multigamma_remainder` leaves out, arranged not to cancel at large df.
        rest = (a * torch.log1p(long / 2 / a)).add(
            b.log() - (1 + math.log(math.pi)), alpha=long / 2
        )
        return self._log_jacobian + (before - after).sub(rest, alpha=short).to(self._df.dtype)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        short, long = self._sides
        wide = self.event_shape[0] < self.event_shape[1]
        rows, cols = self._row_scale_tril, self._col_scale_tril
        near, far = (rows, cols) if wide else (cols, rows)
        degrees = self._df[..., None] + torch.arange(short, device=self._df.device)
        factor = triangular.solve_right(near, triangular.bartlett(degrees, shape, generator))
        z = noise.normal((*shape, short, long), self._loc, generator)
        centred = linalg.matmul(factor.contiguous(), linalg.matmul(z, far.mT))
        return linalg.shifted(centred if wide else centred.mT, self._loc)

    def _log_prob(self, value: Tensor) -> Tensor:
        shapes = value.shape[:-2], self._parameter_shape
        if linalg.crossed(*shapes):
            tensors = value, self._loc, *self._inverse_factors
            cost = 8 * self.event_shape.numel()  # several temporaries are in float64
            log_det = score_pairs(None, _log_det_of_pairs, *tensors, shapes=shapes, cost=cost)
        else:
            log_det = _log_det(self._whitened(value))
        power = self._df + (sum(self.event_shape) - 1)
        return torch.addcmul(-self._log_normalizer, power, log_det, value=-0.5)


def _log_det(white: Tensor) -> Tensor:
    return triangular.log_det_plus_identity(
        white if white.shape[-2] < white.shape[-1] else white.mT
    )


def _log_det_of_pairs(value: Tensor, loc: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    return _log_det(linalg.sandwich(rows, value - loc, cols))
