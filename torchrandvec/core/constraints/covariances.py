"""Symmetric and positive definite matrices, and their Cholesky factors."""

import math

import torch
from torch import Size, Tensor
from torch.distributions import constraints as stock

from .. import linalg
from ..backend.tables import kept_per_size
from ..parameters import Shape, as_count
from .base import Bijection, Constraint, every_entry, register_map


class Symmetric(Constraint):
    """Symmetric matrices."""

    event_dim = 2

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        size = value.abs().amax((-2, -1), keepdim=True)
        return {"symmetric": every_entry((value - value.mT).abs() <= tolerance * size)}

    def surely_holds(self, value: Tensor) -> bool:
        size = value.shape[-1]
        if size > 4 or value.numel() < 1 << 12:
            return torch.equal(value, value.mT)
        # Long strided vectors compare faster than many rows of two or three.
        pairs = [(i, j) for i in range(size) for j in range(i)]
        return all(torch.equal(value[..., i, j], value[..., j, i]) for i, j in pairs)


class PositiveDefinite(Constraint):
    """Symmetric positive definite matrices."""

    event_dim = 2

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        # Measured against the diagonal, so that a variable with a large scale hides nothing.
        scale = linalg.diagonal(value).abs().sqrt()
        allowed = tolerance * scale[..., :, None] * scale[..., None, :]
        return {
            "symmetric": every_entry((value - value.mT).abs() <= allowed),
            "positive definite": torch.linalg.cholesky_ex(value).info == 0,
        }

    def surely_holds(self, value: Tensor) -> bool:
        return self.surely_holds_if_factored(value) and not torch.linalg.cholesky_ex(value)[1].any()

    def surely_holds_if_factored(self, value: Tensor) -> bool:
        """`surely_holds` for matrices whose lower triangles have a finite Cholesky factor."""
        return symmetric.surely_holds(value)


class LowerCholesky(Constraint):
    """Lower triangular matrices with a positive diagonal."""

    event_dim = 2

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {
            "lower triangular": every_entry(value.tril() == value),
            "positive on the diagonal": (linalg.diagonal(value) > 0).all(-1),
        }

    def surely_holds(self, value: Tensor) -> bool:
        return torch.equal(value.tril(), value) and linalg.diagonal(value).min().item() > 0


class MeanAndCovariance(Constraint):
    """A mean in row 0 above a positive definite matrix, of shape `(d + 1, d)`."""

    event_dim = 2
    rows = 1

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        covariance = positive_definite.conditions(value[..., self.rows :, :], tolerance)
        last = f"row {self.rows - 1}"
        return {
            f"finite down to {last}": every_entry(value[..., : self.rows, :].isfinite()),
            **{f"{phrase} below {last}": met for phrase, met in covariance.items()},
        }


class CoefficientsAndCovariance(MeanAndCovariance):
    """The same with any number of rows above the matrix."""

    def __init__(self, rows: int) -> None:
        self.rows = as_count("rows", rows, 1)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rows={self.rows})"


symmetric = Symmetric()
positive_definite = PositiveDefinite()
lower_cholesky = LowerCholesky()
mean_and_covariance = MeanAndCovariance()


def coefficients_and_covariance(rows: int) -> Constraint:
    """`rows` rows of real numbers above a positive definite matrix, of shape `(rows + d, d)`."""
    return CoefficientsAndCovariance(rows)


def triangle_side(count: int) -> int:
    """The size of the matrix whose triangle has `count` entries."""
    side = round((math.sqrt(8 * count + 1) - 1) / 2)
    if side * (side + 1) != 2 * count:
        raise ValueError(f"the last axis must have d (d + 1) / 2 entries, but got {count}")
    return side


def _strictly_lower(side: int, like: Tensor) -> tuple[Tensor, Tensor]:
    rows, cols = torch.tril_indices(side, side, -1, device=like.device)
    return rows, cols


def row_numbers(side: int, like: Tensor) -> Tensor:
    return torch.arange(side, dtype=like.dtype, device=like.device)


@kept_per_size
def _factor_layout(
    side: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """For each entry of a factor: which number it takes, that number's weight, and an offset."""
    rows = torch.arange(side, device=device)[:, None]
    below = rows > rows.T
    source = (side + rows * (rows - 1) // 2 + rows.T) * below
    weight = below * rows.clamp_min(1).to(dtype).rsqrt()
    return source.flatten(), weight, (rows == rows.T).to(dtype)


class _FromTriangle(Bijection):
    """`d (d + 1) / 2` numbers to a `d x d` matrix: the diagonal, then the rows below it."""

    domain = stock.real_vector

    def forward_shape(self, shape: Shape) -> Size:
        return Size((*shape[:-1], triangle_side(shape[-1]), triangle_side(shape[-1])))

    def inverse_shape(self, shape: Shape) -> Size:
        return Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))


class SymmetricTransform(_FromTriangle):
    """Fills a symmetric matrix from its diagonal and lower triangle."""

    codomain = symmetric

    def _call(self, x: Tensor) -> Tensor:
        side = triangle_side(x.shape[-1])
        lower = linalg.fill_below_diagonal(x[..., side:], side)
        return lower + lower.mT + torch.diag_embed(x[..., :side])

    def _inverse(self, y: Tensor) -> Tensor:
        rows, cols = _strictly_lower(y.shape[-1], y)
        return torch.cat([linalg.diagonal(y), y[..., rows, cols]], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])


class LowerCholeskyTransform(_FromTriangle):
    """`L[i, i] = exp(s_i)` and `L[i, j] = exp(s_i) x_ij / sqrt(i)`, counting rows from 0.

    Scaling whole rows makes the off-diagonal numbers free of units, and `sqrt(i)` keeps the
    factor well conditioned at random starting points in any dimension.
    """

    codomain: stock.Constraint = lower_cholesky

    def _call(self, x: Tensor) -> Tensor:
        side = triangle_side(x.shape[-1])
        source, weight, identity = _factor_layout(side, x)
        entries = x.index_select(-1, source).unflatten(-1, (side, side))
        return torch.addcmul(identity, entries, weight) * x[..., :side, None].exp()

    def _inverse(self, y: Tensor) -> Tensor:
        rows, cols = _strictly_lower(y.shape[-1], y)
        scale = linalg.diagonal(y)
        lower = y[..., rows, cols] / scale[..., rows] * rows.to(y.dtype).sqrt()
        return torch.cat([scale.log(), lower], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        side = triangle_side(x.shape[-1])
        return (x[..., :side] * (row_numbers(side, x) + 1)).sum(-1) - log_shrinkage(side)


def log_shrinkage(side: int) -> float:
    return sum([i * math.log(i) for i in range(2, side)]) / 2


class PositiveDefiniteTransform(LowerCholeskyTransform):
    """`L L'` for the factor of `LowerCholeskyTransform`."""

    codomain = positive_definite

    def _call(self, x: Tensor) -> Tensor:
        return linalg.gram(super()._call(x), exact=True)

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(linalg.cholesky(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        # Squaring contributes 2^d prod L[i, i]^(d - i), which evens out the factor's powers.
        side = triangle_side(x.shape[-1])
        return (side + 1) * x[..., :side].sum(-1) + (side * math.log(2) - log_shrinkage(side))


class MeanAndCovarianceTransform(Bijection):
    """`d` numbers for each row above the covariance, then those of `PositiveDefiniteTransform`."""

    domain = stock.real_vector
    codomain: MeanAndCovariance = mean_and_covariance
    _covariance = PositiveDefiniteTransform()

    def __init__(
        self, cache_size: int = 0, codomain: MeanAndCovariance = mean_and_covariance
    ) -> None:
        super().__init__(cache_size)
        self.codomain = codomain

    def __eq__(self, other: object) -> bool:
        same_kind = isinstance(other, MeanAndCovarianceTransform)
        return same_kind and other.codomain.rows == self.codomain.rows  # type: ignore[attr-defined]

    __hash__ = Bijection.__hash__

    def with_cache(self, cache_size: int = 1) -> "MeanAndCovarianceTransform":
        return self if self._cache_size == cache_size else type(self)(cache_size, self.codomain)

    def _call(self, x: Tensor) -> Tensor:
        rows, side = self.codomain.rows, self.forward_shape(x.shape)[-1]
        above = x[..., : rows * side].unflatten(-1, (rows, side))
        return torch.cat([above, self._covariance._call(x[..., rows * side :])], -2)

    def _inverse(self, y: Tensor) -> Tensor:
        above, covariance = y[..., : -y.shape[-1], :], y[..., -y.shape[-1] :, :]
        return torch.cat([above.flatten(-2), self._covariance._inverse(covariance)], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._covariance.log_abs_det_jacobian(x[..., self.codomain.rows * y.shape[-1] :], y)

    def forward_shape(self, shape: Shape) -> Size:
        rows = self.codomain.rows  # with a triangle of their own, the entries make a larger one
        side = triangle_side(shape[-1] + rows * (rows + 1) // 2) - rows
        return Size((*shape[:-1], rows + side, side))

    def inverse_shape(self, shape: Shape) -> Size:
        return Size((*shape[:-2], shape[-1] * (2 * shape[-2] - shape[-1] + 1) // 2))


register_map(Symmetric, lambda _: SymmetricTransform())
register_map(PositiveDefinite, lambda _: PositiveDefiniteTransform())
register_map(LowerCholesky, lambda _: LowerCholeskyTransform())
register_map(MeanAndCovariance, lambda _: MeanAndCovarianceTransform())
register_map(CoefficientsAndCovariance, lambda support: MeanAndCovarianceTransform(0, support))
