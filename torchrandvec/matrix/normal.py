"""The matrix normal distribution."""

import math

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock
from torch.distributions import register_kl

from ..core import constraints, linalg, noise
from ..core.calls import public_call
from ..core.distribution import Distribution, Parameter, comparable, once_per_call
from ..core.linalg import triangular
from ..core.linalg.mapped_factor import mapped_factor
from ..core.parameters import TensorLike, as_tensors, broadcast_shapes, exactly_one
from ..core.validation import require_shape
from ..vector import MultivariateNormal


class MatrixNormal(Distribution):
    """A Gaussian matrix whose covariance splits into one for rows and one for columns.

    `X = M + A Z B'` for a standard normal `Z`, so `Cov(X[i, j], X[k, l]) = U[i, k] V[j, l]`.

    Args:
        loc: the mean `M`, of shape `(..., n, p)`.
        row_covariance: `U = A A'`, of shape `(..., n, n)`.
        col_covariance: `V = B B'`, of shape `(..., p, p)`.
        row_scale_tril: the lower factor `A`, in place of `row_covariance`.
        col_scale_tril: the lower factor `B`, in place of `col_covariance`.

    Example:
        >>> law = rv.MatrixNormal(torch.zeros(2, 3), [[2, 0.5], [0.5, 1]], torch.eye(3))
        >>> law.rsample((5,)).shape
        torch.Size([5, 2, 3])
    """

    arg_constraints = {
        "loc": stock.independent(stock.real, 2),
        "row_covariance": constraints.positive_definite,
        "col_covariance": constraints.positive_definite,
        "row_scale_tril": constraints.lower_cholesky,
        "col_scale_tril": constraints.lower_cholesky,
    }
    support = stock.independent(stock.real, 2)
    has_rsample = True

    loc = Parameter(2)
    row_scale_tril = Parameter(2)
    col_scale_tril = Parameter(2)

    def __init__(
        self,
        loc: TensorLike,
        row_covariance: TensorLike | None = None,
        col_covariance: TensorLike | None = None,
        *,
        row_scale_tril: TensorLike | None = None,
        col_scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        row_name, row = exactly_one(row_covariance=row_covariance, row_scale_tril=row_scale_tril)
        col_name, col = exactly_one(col_covariance=col_covariance, col_scale_tril=col_scale_tril)
        self._loc, row, col = as_tensors(**{"loc": loc, row_name: row, col_name: col})
        require_shape("loc", self._loc, "n", "p")
        n, p = self._loc.shape[-2:]
        require_shape(row_name, row, n, n)
        require_shape(col_name, col, p, p)
        self._row_scale_tril = row if row_covariance is None else linalg.cholesky(row)
        self._col_scale_tril = col if col_covariance is None else linalg.cholesky(col)
        arguments = {"loc": self._loc, row_name: row, col_name: col}
        factors = {row_name: self._row_scale_tril, col_name: self._col_scale_tril}
        super().__init__(arguments, (n, p), validate_args, factors=factors)

    @property
    def row_covariance(self) -> Tensor:
        return self._expanded(linalg.symmetrize(self._row_scale_tril @ self._row_scale_tril.mT), 2)

    @property
    def col_covariance(self) -> Tensor:
        return self._expanded(linalg.symmetrize(self._col_scale_tril @ self._col_scale_tril.mT), 2)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def mode(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        rows = self._row_scale_tril.square().sum(-1)
        cols = self._col_scale_tril.square().sum(-1)
        return self._expanded(rows[..., :, None] * cols[..., None, :], 2)

    def entropy(self) -> Tensor:
        return self._expanded(self._log_normalizer + self.event_shape.numel() / 2)

    def affine(
        self,
        left: TensorLike | None = None,
        right: TensorLike | None = None,
        shift: TensorLike = 0.0,
    ) -> "MatrixNormal":
        """The law of `left @ X @ right + shift`; a factor left out is the identity.

        `left` needs independent rows and `right` independent columns, or there is no density.
        """
        law, shift = self._align_with("shift", shift)
        loc, rows, cols = law._loc, law._row_scale_tril, law._col_scale_tril
        if left is not None:
            left, loc, rows = as_tensors(left=left, loc=loc, row_scale_tril=rows)
            require_shape("left", left, "m", self.event_shape[0])
            broadcast_shapes({"left": left.shape[:-2], "the distribution": self.batch_shape})
            loc, rows = left @ loc, mapped_factor("left", left, rows, self._validate_args)
        if right is not None:
            right, loc, cols = as_tensors(right=right, loc=loc, col_scale_tril=cols)
            require_shape("right", right, self.event_shape[1], "q")
            broadcast_shapes({"right": right.shape[:-2], "the mean": loc.shape[:-2]})
            loc, cols = loc @ right, mapped_factor("right.mT", right.mT, cols, self._validate_args)
        broadcast_shapes({"shift": shift.shape, "the mapped mean": loc.shape})
        factors = {"row_scale_tril": rows, "col_scale_tril": cols}
        return self._expand_to_own_batch(
            MatrixNormal(loc + shift, **factors, validate_args=self._validate_args)
        )

    def vec(self) -> MultivariateNormal:
        """The law of the stacked columns, whose covariance is `kron(V, U)`."""
        rows, cols = self._row_scale_tril, self._col_scale_tril
        blocks = cols[..., :, None, :, None] * rows[..., None, :, None, :]
        factor = blocks.flatten(-4, -3).flatten(-2)
        loc = self._loc.mT.flatten(-2)
        return self._expand_to_own_batch(
            MultivariateNormal(loc, scale_tril=factor, validate_args=self._validate_args)
        )

    def _in_support_if_finite(self, value: Tensor) -> bool:
        return True

    @once_per_call
    def _inverse_factors(self) -> tuple[Tensor, Tensor]:
        return triangular.invert(self._row_scale_tril), triangular.invert(self._col_scale_tril)

    @once_per_call
    def _log_normalizer(self) -> Tensor:
        n, p = self.event_shape
        rows = linalg.half_log_det(self._row_scale_tril)
        cols = linalg.half_log_det(self._col_scale_tril)
        return p * rows + n * cols + n * p / 2 * math.log(2 * math.pi)

    def _squared_distance(self, value: Tensor) -> Tensor:
        rows, cols = self._inverse_factors
        return linalg.sandwich_squares(rows, value - self._loc, cols)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        z = noise.normal(shape + self.event_shape, self._loc, generator)
        centred = linalg.sandwich(self._row_scale_tril, z, self._col_scale_tril)
        return linalg.shifted(centred, self._loc)

    def _log_prob(self, value: Tensor) -> Tensor:
        return -0.5 * self._squared_distance(value) - self._log_normalizer


@register_kl(MatrixNormal, MatrixNormal)
@public_call
def _kl(p: MatrixNormal, q: MatrixNormal) -> Tensor:
    p, q, shape = comparable(p, q)
    rows, cols = q._inverse_factors
    of_rows = linalg.sum_of_squares(linalg.matmul(rows, p._row_scale_tril))
    of_cols = linalg.sum_of_squares(linalg.matmul(cols, p._col_scale_tril))
    spread = torch.addcmul(q._squared_distance(p._loc), of_rows, of_cols) - p.event_shape.numel()
    return (spread / 2 + q._log_normalizer - p._log_normalizer).expand(shape)
