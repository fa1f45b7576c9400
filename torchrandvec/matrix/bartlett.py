"""What the Wishart, the inverse Wishart and the laws of their factors have in common.

With the scale `S = L L'`, a draw's lower factor is `C = L A` (Wishart) or `C = L inverse(A)`
(inverse Wishart), where Bartlett's triangle `A` has independent chi draws on its diagonal and
standard normals below. Densities, entropies and divergences are all written in terms of `A`.
"""

import math
from typing import ClassVar

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints, linalg
from ..core.distribution import Distribution, Parameter, comparable
from ..core.linalg import triangular
from ..core.linalg.pairwise import score_pairs, side_by_side
from ..core.parameters import TensorLike, as_tensors, broadcast_shapes, exactly_one
from ..core.validation import require, require_shape, require_that, validating
from ..special.multigamma import multigamma_remainder, multigamma_remainder_slope


def require_degrees(df: Tensor, dim: int) -> None:
    """Refuse degrees of freedom at which a `dim x dim` Wishart matrix has no density."""
    require_that("df", df, df > dim - 1, f"greater than d - 1 = {dim - 1}")


class BartlettLaw(Distribution):
    """A law made from Bartlett's triangle; a subclass says whether it is the inverse one."""

    arg_constraints = {
        "df": stock.positive,
        "scale_matrix": constraints.positive_definite,
        "covariance_matrix": constraints.positive_definite,
        "precision_matrix": constraints.positive_definite,
        "scale_tril": constraints.lower_cholesky,
    }
    has_rsample = True
    _inverse: ClassVar[bool]

    df = Parameter()
    scale_tril = Parameter(2)

    def __init__(
        self, df: TensorLike, validate_args: bool | None, **scales: TensorLike | None
    ) -> None:
        name, given = exactly_one(**scales)
        self._df, scale = as_tensors(**{"df": df, name: given})
        require_shape(name, scale, "d", "d")
        self._dim = scale.shape[-1]
        if validating(validate_args):
            require_degrees(self._df, self._dim)
        self._scale_tril = linalg.scale_factor(name, scale)
        factors = None if name == "precision_matrix" else {name: self._scale_tril}
        super().__init__(
            {"df": self._df, name: scale}, scale.shape[-2:], validate_args, factors=factors
        )

    @property
    def scale_matrix(self) -> Tensor:
        return self._expanded(self._scale_matrix, 2)

    def entropy(self) -> Tensor:
        return self._expanded(self._entropy().to(self._df.dtype))

    @property
    def _scale_matrix(self) -> Tensor:
        return linalg.outer_square(self._scale_tril)

    @property
    def _temporaries(self) -> int:  # type: ignore[override]
        return triangular.temporaries(self._dim)

    @property
    def _numbers_per_draw(self) -> int:
        return self._parameter_shape.numel() * triangular.work_per_matrix(self._dim)

    @property
    def _degrees(self) -> Tensor:
        """The degrees of freedom of the diagonal of `A`: falling, or rising for the inverse."""
        columns = (self._dim - 1, -1, -1) if self._inverse else (self._dim,)
        return self._df[..., None] - torch.arange(*columns, device=self._df.device)

    def _draw_factor(self, shape: Size, generator: Generator | None) -> Tensor:
        bartlett = triangular.bartlett(self._degrees, shape, generator)
        if self._inverse:
            return triangular.solve_right(self._scale_tril, bartlett)
        return triangular.multiply(self._scale_tril, bartlett)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return triangular.gram(self._draw_factor(shape, generator))

    def _log_prob(self, value: Tensor) -> Tensor:
        tensors = value, self._df, self._scale_tril
        shapes = value.shape[:-2], self._parameter_shape
        if not linalg.crossed(*shapes):
            return self._score(*tensors)
        return score_pairs(
            self._score_terms, self._score, *tensors, shapes=shapes, cost=self._dim**2
        )

    @classmethod
    def _score(cls, value: Tensor, df: Tensor, scale_tril: Tensor) -> Tensor:
        """The log density."""
        return cls._factor_score(triangular.cholesky(value), df, scale_tril, value.shape[-1] + 1)

    @classmethod
    def _score_terms(cls, value: Tensor, df: Tensor, scale_tril: Tensor) -> tuple[Tensor, Tensor]:
        """Features of the value and coefficients, whose inner product is the log density."""
        factor = triangular.cholesky(value)
        features = side_by_side(*cls._features(factor))
        return features, cls._coefficients(df, scale_tril, value.shape[-1] + 1)

    @classmethod
    def _features(cls, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The entries of `X = factor factor'` or of its inverse, `log det(X) / 2`, and 1."""
        statistic = triangular.inverse_gram(factor) if cls._inverse else triangular.square(factor)
        return statistic.flatten(-2), linalg.half_log_det(factor)[..., None], factor.new_ones(1)

    @classmethod
    def _factor_score(cls, factor: Tensor, df: Tensor, scale_tril: Tensor, power: int) -> Tensor:
        """The log density of `X = factor factor'` against `det(X)^((power - d - 1)/2) dX`."""
        dim, sign = factor.shape[-1], -1 if cls._inverse else 1
        divisor, dividend = (factor, scale_tril) if cls._inverse else (scale_tril, factor)
        bartlett = triangular.solve_left(divisor, dividend)
        ratio = linalg.diagonal(bartlett) * df.rsqrt()[..., None]
        log_ratio = ratio.log()
        below = triangular.squares_below_diagonal(bartlett)
        squares = torch.addcmul(below, df, _mismatch(ratio, log_ratio))
        cost = torch.add(multigamma_remainder(df / 2, dim).to(df.dtype), squares, alpha=0.5)
        if power:  # `A` gives the factor's determinant with no further logarithm for each matrix
            typical = linalg.half_log_det(scale_tril).add(df.log(), alpha=sign * dim / 2)
            cost = cost.add(typical.add(log_ratio.sum(-1), alpha=sign), alpha=power)
        return -cost

    @classmethod
    def _coefficients(cls, df: Tensor, scale_tril: Tensor, power: int) -> Tensor:
        """The coefficients of `_features` in `_factor_score`."""
        dim, sign = scale_tril.shape[-1], -1 if cls._inverse else 1
        root = scale_tril if cls._inverse else linalg.invert_lower(scale_tril).mT
        constant = -log_normalizer(df, sign * linalg.half_log_det(scale_tril), dim)
        slopes = (root @ root.mT).flatten(-2) / -2, (sign * df - power)[..., None]
        return side_by_side(*slopes, constant[..., None])

    @classmethod
    def _read_sample(
        cls, matrices: TensorLike, df: TensorLike, validate_args: bool | None
    ) -> tuple[Tensor, Tensor]:
        """The arguments of `fit`."""
        matrices, df = as_tensors(matrices=matrices, df=df)
        require_shape("matrices", matrices, "n", "d", "d")
        broadcast_shapes({"matrices": matrices.shape[:-3], "df": df.shape})
        if validating(validate_args):
            require_degrees(df, matrices.shape[-1])
            require("matrices", matrices, constraints.positive_definite)
        return matrices, df

    def _mean_log_diagonal(self) -> Tensor:
        """`E log C[i, i]`, in float64."""
        log_chi = ((self._degrees.double() / 2).digamma() + math.log(2)) / 2
        log_scale = linalg.diagonal(self._scale_tril).double().log()
        return log_scale - log_chi if self._inverse else log_scale + log_chi

    def _invariant_entropy(self) -> Tensor:
        half = self._df / 2
        slope = multigamma_remainder_slope(half, self._dim)
        return multigamma_remainder(half, self._dim) - half * slope

    def _entropy(self) -> Tensor:
        """The entropy in float64; here, that of the matrix `X`."""
        return self._invariant_entropy() + (self._dim + 1) * self._mean_log_diagonal().sum(-1)


def log_normalizer(df: Tensor, half_log_det: Tensor, dim: int) -> Tensor:
    """The log of `2^(df d/2) Gamma_d(df/2) det(S)^(df/2)`, from float64 arguments."""
    return df * (dim / 2 * (df.log() - 1) + half_log_det) + multigamma_remainder(df / 2, dim)


def _mismatch(ratio: Tensor, log_ratio: Tensor) -> Tensor:
    """The sum of `r^2 - 1 - 2 log r`, which at large df is far smaller than its terms."""
    return torch.add((ratio - 1) * (ratio + 1), log_ratio, alpha=-2).sum(-1)


def bartlett_kl(p: BartlettLaw, q: BartlettLaw) -> Tensor:
    """KL(p || q) within one family. A matrix and its factor have the same divergence."""
    p, q, shape = comparable(p, q)
    a, b = p._df.double() / 2, q._df.double() / 2
    first, second = p._scale_tril.double(), q._scale_tril.double()
    if p._inverse:
        first, second = second, first
    relative = triangular.solve_left(second, first)
    ratio = linalg.diagonal(relative) * (a / b).sqrt()[..., None]
    mismatch = _mismatch(ratio, ratio.log())
    shapes = multigamma_remainder(b, p._dim) - multigamma_remainder(a, p._dim)
    shapes = shapes + (a - b) * multigamma_remainder_slope(a, p._dim)
    divergence = b * mismatch + a * triangular.squares_below_diagonal(relative) + shapes
    return divergence.to(p._df.dtype).expand(shape)
