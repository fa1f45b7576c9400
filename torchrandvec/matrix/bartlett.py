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
from ..core.backend.device import on_host
from ..core.calls import public_call
from ..core.distribution import Distribution, Parameter, comparable, once_per_call
from ..core.linalg import triangular
from ..core.parameters import TensorLike, as_tensors, exactly_one
from ..core.validation import require_shape, require_that, validating
from ..special.multigamma import multigamma_remainder, multigamma_remainder_slope


def require_degrees(df: Tensor, dim: int) -> None:
    """Refuse degrees of freedom at which a `dim x dim` Wishart matrix has no density."""
    if df.dim() or not (on_host(df) and df.item() > dim - 1):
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
        return linalg.symmetrize(self._scale_tril @ self._scale_tril.mT)

    @property
    def _numbers_per_draw(self) -> int:
        return self._parameter_shape.numel() * triangular.work_per_matrix(self._dim)

    @property
    def _columns(self) -> Tensor:
        return torch.arange(self._dim, dtype=self._df.dtype, device=self._df.device)

    @property
    def _degrees(self) -> Tensor:
        """The degrees of freedom of the diagonal of `A`: falling, or rising for the inverse."""
        return self._df[..., None] - (self._columns.flip(0) if self._inverse else self._columns)

    @once_per_call
    def _log_constant(self) -> Tensor:
        return -multigamma_remainder(self._df / 2, self._dim).to(self._df.dtype)

    def _draw_factor(self, shape: Size, generator: Generator | None) -> Tensor:
        bartlett = triangular.bartlett(self._degrees, shape, generator)
        if self._inverse:
            return triangular.solve_right(self._scale_tril, bartlett)
        return triangular.multiply(self._scale_tril, bartlett)

    def _bartlett_of(self, factor: Tensor) -> Tensor:
        """The triangle `A` that gives this factor."""
        if self._inverse:
            return triangular.solve_left(factor, self._scale_tril)
        return triangular.solve_left(self._scale_tril, factor)

    def _invariant_log_prob(self, factor: Tensor, power: int = 0) -> Tensor:
        """The log density of `X = factor factor'` against `det(X)^((power - d - 1)/2) dX`."""
        bartlett = self._bartlett_of(factor)
        ratio = linalg.diagonal(bartlett) * self._df.rsqrt()[..., None]
        log_ratio = ratio.log()
        below = triangular.squares_below_diagonal(bartlett)
        squares = torch.addcmul(below, self._df, _mismatch(ratio, log_ratio))
        if not power:
            return self._log_constant - 0.5 * squares
        # `A` gives the factor's determinant with no further logarithm for each matrix.
        sign = -1 if self._inverse else 1
        typical = torch.add(
            linalg.half_log_det(self._scale_tril), self._df.log(), alpha=sign * self._dim / 2
        )
        result = torch.sub(self._log_constant.sub(typical, alpha=power), squares, alpha=0.5)
        return result.sub(log_ratio.sum(-1), alpha=sign * power)

    def _matrix_log_prob(self, factor: Tensor) -> Tensor:
        return self._invariant_log_prob(factor, self._dim + 1)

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


def _mismatch(ratio: Tensor, log_ratio: Tensor) -> Tensor:
    """The sum of `r^2 - 1 - 2 log r`, which at large df is far smaller than its terms."""
    return torch.add((ratio - 1) * (ratio + 1), log_ratio, alpha=-2).sum(-1)


@public_call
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
