"""Correlation matrices and their Cholesky factors."""

import torch
from torch import Size, Tensor
from torch.distributions import constraints as stock

from .. import linalg
from ..parameters import Shape
from .base import Bijection, all_near_one, register_map
from .covariances import (
    LowerCholesky,
    LowerCholeskyTransform,
    PositiveDefinite,
    log_shrinkage,
    row_numbers,
    triangle_side,
)
from .spheres import sphere


class CorrelationMatrix(PositiveDefinite):
    """Positive definite matrices with ones on the diagonal."""

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        unit = ((linalg.diagonal(value) - 1).abs() <= tolerance).all(-1)
        definite = super().conditions(value, tolerance)
        return {"a correlation matrix, with ones on the diagonal": unit, **definite}

    def surely_holds_if_factored(self, value: Tensor) -> bool:
        return all_near_one(linalg.diagonal(value)) and super().surely_holds_if_factored(value)


class CorrCholesky(LowerCholesky):
    """Lower Cholesky factors of correlation matrices."""

    bounded = True

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        unit = ((torch.linalg.vector_norm(value, dim=-1) - 1).abs() <= tolerance).all(-1)
        lower = super().conditions(value, tolerance)
        return {**lower, "the factor of a correlation matrix, with rows of norm 1": unit}

    def surely_holds(self, value: Tensor) -> bool:
        return sphere.surely_holds(value) and super().surely_holds(value)


correlation_matrix = CorrelationMatrix()
corr_cholesky = CorrCholesky()


class CorrCholeskyTransform(Bijection):
    """Row `i` of the factor is `(x_i0, ..., x_i,i-1, 1)`, shrunk by `sqrt(i)` and normalised."""

    domain = stock.real_vector
    codomain: stock.Constraint = corr_cholesky

    def _call(self, x: Tensor) -> Tensor:
        return self._factor(x)

    @staticmethod
    def _factor(x: Tensor) -> Tensor:
        log_scales = x.new_zeros(*x.shape[:-1], triangle_side(x.shape[-1]) + 1)
        rows = LowerCholeskyTransform()._call(torch.cat([log_scales, x], -1))
        return rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True)

    def _inverse(self, y: Tensor) -> Tensor:
        return LowerCholeskyTransform()._inverse(y)[..., y.shape[-1] :]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        """Against the strictly lower entries, as for torch's `LKJCholesky`."""
        side = y.shape[-1]
        powers = row_numbers(side, x) + 2
        return (linalg.diagonal(y).log() * powers).sum(-1) - log_shrinkage(side)

    def forward_shape(self, shape: Shape) -> Size:
        return Size((*shape[:-1], triangle_side(shape[-1]) + 1, triangle_side(shape[-1]) + 1))

    def inverse_shape(self, shape: Shape) -> Size:
        return Size((*shape[:-2], shape[-1] * (shape[-1] - 1) // 2))


class CorrelationMatrixTransform(CorrCholeskyTransform):
    """`L L'` for the factor of `CorrCholeskyTransform`."""

    codomain = correlation_matrix

    def _call(self, x: Tensor) -> Tensor:
        return linalg.unit_diagonal(linalg.gram(self._factor(x), exact=True))

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(linalg.cholesky(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        side = y.shape[-1]
        return (side + 1) * linalg.half_log_det(self._factor(x)) - log_shrinkage(side)


register_map(CorrCholesky, lambda _: CorrCholeskyTransform())
register_map(CorrelationMatrix, lambda _: CorrelationMatrixTransform())
