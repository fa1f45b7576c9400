"""The matrix normal distribution."""

import math

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints, linalg, noise
from ..core.distribution import comparable, once_per_call, register_divergence
from ..core.linalg import distances
from ..core.linalg.mapped_factor import mapped_factor
from ..core.linalg.pairwise import score_pairs
from ..core.linalg.products import squared
from ..core.parameters import TensorLike, as_data, as_tensors, broadcast_shapes, exactly_one
from ..core.validation import require_finite, require_shape, validating
from ..vector import MultivariateNormal
from .flip_flop import flip_flop
from .separable import Separable


class MatrixNormal(Separable):
    """A Gaussian matrix whose covariance splits into one for rows and one for columns.

    `X = M + A Z B'` for a standard normal `Z`, so `Cov(X[i, j], X[k, l]) = U[i, k] V[j, l]`.

    Args:
        loc: the mean `M`, of shape `(..., n, p)`.
        row_covariance: `U = A A'`, of shape `(..., n, n)`.
        col_covariance: `V = B B'`, of shape `(..., p, p)`.
        row_scale_tril: the lower factor `A`, in place of `row_covariance`.
        col_scale_tril: the lower factor `B`, in place of `col_covariance`.
        row_precision: the inverse of `U`, in its place.
        col_precision: the inverse of `V`, in its place.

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
        "row_precision": constraints.positive_definite,
        "col_precision": constraints.positive_definite,
    }
    _temporaries = 4

    def __init__(
        self,
        loc: TensorLike,
        row_covariance: TensorLike | None = None,
        col_covariance: TensorLike | None = None,
        *,
        row_scale_tril: TensorLike | None = None,
        col_scale_tril: TensorLike | None = None,
        row_precision: TensorLike | None = None,
        col_precision: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        rows = exactly_one(
            row_covariance=row_covariance,
            row_scale_tril=row_scale_tril,
            row_precision=row_precision,
        )
        cols = exactly_one(
            col_covariance=col_covariance,
            col_scale_tril=col_scale_tril,
            col_precision=col_precision,
        )
        super().__init__(dict([("loc", loc), rows, cols]), validate_args)

    @classmethod
    def fit(cls, matrices: TensorLike, *, validate_args: bool | None = None) -> "MatrixNormal":
        """The maximum-likelihood law of `matrices`, of shape `(..., N, n, p)`.

        Only the product of the two covariances' sizes matters, so `trace(row_covariance) = n`.
        `N > 1 + n / p + p / n` matrices in general position are enough.
        """
        (matrices,), dtype = as_data(matrices=matrices)
        require_shape("matrices", matrices, "N", "n", "p")
        if validating(validate_args):
            require_finite("matrices", matrices)
        loc = matrices.double().mean(-3)
        factors = flip_flop(matrices - loc[..., None, :, :], torch.finfo(dtype).eps)
        loc, rows, cols = (each.to(dtype) for each in (loc, *factors))
        return cls(loc, row_scale_tril=rows, col_scale_tril=cols, validate_args=validate_args)

    @property
    def row_covariance(self) -> Tensor:
        return self._expanded(linalg.outer_square(self._row_scale_tril), 2)

    @property
    def col_covariance(self) -> Tensor:
        return self._expanded(linalg.outer_square(self._col_scale_tril), 2)

    @property
    def row_precision(self) -> Tensor:
        return self._expanded(linalg.outer_square(linalg.invert_lower(self._row_scale_tril).mT), 2)

    @property
    def col_precision(self) -> Tensor:
        return self._expanded(linalg.outer_square(linalg.invert_lower(self._col_scale_tril).mT), 2)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self._expanded(self._entry_scales, 2)

    def entropy(self) -> Tensor:
        return self._expanded(self._log_normalizer + math.prod(self.event_shape) / 2)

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
        factor = linalg.kronecker(self._col_scale_tril, self._row_scale_tril)
        loc = self._loc.mT.flatten(-2)
        return self._expand_to_own_batch(
            MultivariateNormal(loc, scale_tril=factor, validate_args=self._validate_args)
        )

    @once_per_call
    def _log_normalizer(self) -> Tensor:
        return self._log_jacobian + math.prod(self.event_shape) / 2 * math.log(2 * math.pi)

    def _squared_distance(self, value: Tensor) -> Tensor:
        shapes, size = (value.shape[:-2], self._parameter_shape), self.event_shape.numel()
        if not linalg.crossed(*shapes):
            return squared(self._whitened(value)).sum((-2, -1))
        rows, cols = self._inverse_factors
        terms = _terms_of_many_scales if distances.expands_well(size, shapes[1]) else None
        if rows.shape[:-2].numel() == cols.shape[:-2].numel() == 1:
            terms = _terms_of_one_scale
        return score_pairs(terms, _distance, value, self._loc, rows, cols, shapes=shapes, cost=size)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        z = noise.normal(shape + self.event_shape, self._loc, generator)
        centred = linalg.sandwich(self._row_scale_tril, z, self._col_scale_tril)
        return linalg.shifted(centred, self._loc)

    def _log_prob(self, value: Tensor) -> Tensor:
        return torch.add(-self._log_normalizer, self._squared_distance(value), alpha=-0.5)


def _distance(value: Tensor, loc: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """The squared distance, given the inverses of the two factors."""
    return linalg.sandwich_squares(rows, value - loc, cols)


def _terms_of_one_scale(
    value: Tensor, loc: Tensor, rows: Tensor, cols: Tensor
) -> tuple[Tensor, Tensor]:
    precisions = rows.square().sum(-2)[..., :, None] * cols.square().sum(-2)[..., None, :]
    centre = distances.centre_of(loc.flatten(-2), precisions.flatten(-2)).view(loc.shape[-2:])
    white = (linalg.sandwich(rows, each - centre, cols).flatten(-2) for each in (value, loc))
    return distances.distance_terms(*white)


def _terms_of_many_scales(
    value: Tensor, loc: Tensor, rows: Tensor, cols: Tensor
) -> tuple[Tensor, Tensor]:
    whitener = linalg.kronecker(rows, cols)
    return distances.quadratic_terms(value.flatten(-2), whitener, loc.flatten(-2))


@register_divergence(MatrixNormal, MatrixNormal)
def _kl(p: MatrixNormal, q: MatrixNormal) -> Tensor:
    p, q, shape = comparable(p, q)
    rows, cols = q._inverse_factors
    of_rows = linalg.sum_of_squares(linalg.matmul(rows, p._row_scale_tril))
    of_cols = linalg.sum_of_squares(linalg.matmul(cols, p._col_scale_tril))
    spread = torch.addcmul(q._squared_distance(p._loc), of_rows, of_cols) - math.prod(p.event_shape)
    return (spread / 2 + q._log_normalizer - p._log_normalizer).expand(shape)
