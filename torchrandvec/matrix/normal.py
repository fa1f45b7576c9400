"""The matrix normal distribution."""

import math

from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints, linalg, noise
from ..core.distribution import Distribution, Parameter, once_per_call
from ..core.parameters import TensorLike, as_tensors, exactly_one
from ..core.validation import require_shape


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
    _screen = ()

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
        super().__init__({"loc": self._loc, row_name: row, col_name: col}, (n, p), validate_args)
        self._row_scale_tril = row if row_covariance is None else linalg.cholesky(row)
        self._col_scale_tril = col if col_covariance is None else linalg.cholesky(col)

    @property
    def row_covariance(self) -> Tensor:
        return self._expanded(linalg.gram(self._row_scale_tril), 2)

    @property
    def col_covariance(self) -> Tensor:
        return self._expanded(linalg.gram(self._col_scale_tril), 2)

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

    @once_per_call
    def _log_normalizer(self) -> Tensor:
        n, p = self.event_shape
        rows = linalg.half_log_det(self._row_scale_tril)
        cols = linalg.half_log_det(self._col_scale_tril)
        return p * rows + n * cols + n * p / 2 * math.log(2 * math.pi)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        z = noise.normal(shape + self.event_shape, self._loc, generator)
        return self._loc + self._row_scale_tril @ z @ self._col_scale_tril.mT

    def _log_prob(self, value: Tensor) -> Tensor:
        z = linalg.invert_lower(self._row_scale_tril) @ (value - self._loc)
        z = z @ linalg.invert_lower(self._col_scale_tril).mT
        return -0.5 * z.square().sum((-2, -1)) - self._log_normalizer
