"""The LKJ distribution of correlation matrices, and that of their Cholesky factors."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints, linalg
from ..core.distribution import (
    Distribution,
    Parameter,
    comparable,
    once_per_call,
    register_divergence,
)
from ..core.linalg import triangular
from ..core.parameters import TensorLike, as_count, as_tensors
from ..special.multigamma import multigamma_remainder, multigamma_remainder_slope
from ..special.stirling import log_gamma_ratio


class LKJBase(Distribution):
    """The correlations of a Wishart matrix with identity scale and `df = 2 concentration + d - 1`.

    Their factor is Bartlett's triangle with each row scaled to length 1.
    """

    arg_constraints = {"concentration": stock.positive}
    has_rsample = True

    concentration = Parameter()

    def __init__(
        self, dim: int, concentration: TensorLike = 1.0, validate_args: bool | None = None
    ) -> None:
        self.dim = as_count("dim", dim, 2)
        (self._concentration,) = as_tensors(concentration=concentration)
        arguments = {"dim": self.dim, "concentration": self._concentration}
        super().__init__(arguments, (self.dim, self.dim), validate_args)

    @property
    def mode(self) -> Tensor:
        """The identity for `concentration > 1`, and NaN otherwise."""
        peaked = self._concentration[..., None, None] > 1
        return self._expanded(torch.where(peaked, self._identity, torch.nan), 2)

    def entropy(self) -> Tensor:
        return self._expanded(self._entropy().to(self._concentration.dtype))

    def _entropy(self) -> Tensor:
        return self._log_normalizer() - (self._concentration.double() - 1) * self._mean_log_det()

    @property
    def _temporaries(self) -> int:  # type: ignore[override]
        return triangular.temporaries(self.dim)

    @property
    def _numbers_per_draw(self) -> int:
        return self._parameter_shape.numel() * triangular.work_per_matrix(self.dim)

    @property
    def _identity(self) -> Tensor:
        return torch.eye(self.dim, dtype=self._like.dtype, device=self._like.device)

    def _rows_below(self, like: Tensor) -> Tensor:
        return torch.arange(self.dim - 1, -1, -1, dtype=like.dtype, device=like.device)

    def _degrees(self, concentration: Tensor) -> Tensor:
        """The degrees of freedom down the diagonal of Bartlett's triangle."""
        return torch.add(self._rows_below(concentration), concentration[..., None], alpha=2)

    def _half_df(self) -> Tensor:
        return self._concentration.double() + (self.dim - 1) / 2

    def _log_normalizer(self) -> Tensor:
        """`log Gamma_d(df / 2) - d log Gamma(df / 2)`, in float64."""
        half = self._half_df()
        return multigamma_remainder(half, self.dim).sub(
            multigamma_remainder(half, 1), alpha=self.dim
        )

    def _mean_log_det(self) -> Tensor:
        half = self._half_df()
        each = multigamma_remainder_slope(half, 1)
        return multigamma_remainder_slope(half, self.dim).sub(each, alpha=self.dim)

    @once_per_call
    def _log_constant(self) -> Tensor:
        return -self._log_normalizer().to(self._concentration.dtype)

    def _draw_triangle(self, shape: Size, generator: Generator | None) -> Tensor:
        return triangular.bartlett(self._degrees(self._concentration), shape, generator)

    def _factor_log_prob(self, factor: Tensor) -> Tensor:
        # Near the identity the diagonal has rounded to 1, but the rest of its row has not.
        rest = factor.tril(-1).square().sum(-1)
        near_one = torch.log1p(-rest.clamp_max(0.5))
        log_squares = torch.where(rest < 0.25, near_one, 2 * linalg.diagonal(factor).log())
        return self._log_constant + self._log_kernel(log_squares)

    def _log_kernel(self, log_squares: Tensor) -> Tensor:
        return (self._concentration - 1) * log_squares.sum(-1)


class LKJ(LKJBase):
    """Random correlation matrices `R`, with density proportional to `det(R)^(concentration - 1)`.

    The density is against the entries below the diagonal, as in Pyro. Each correlation follows
    `Beta(b, b)` on (-1, 1), with `b = concentration - 1 + dim / 2`.

    Args:
        dim: the size of the matrices, at least 2.
        concentration: 1 is uniform over correlation matrices; more favours the identity.

    Example:
        >>> rv.LKJ(3, 2.0).variance[0]
        tensor([0.0000, 0.1667, 0.1667])
    """

    support = constraints.correlation_matrix

    @property
    def mean(self) -> Tensor:
        return self._expanded(self._identity, 2)

    @property
    def variance(self) -> Tensor:
        df = self._degrees(self._concentration)[..., :1, None]
        return self._expanded((1 - self._identity) / df, 2)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return linalg.unit_diagonal(triangular.gram(self._draw_triangle(shape, generator)))

    def _log_prob(self, value: Tensor) -> Tensor:
        return self._factor_log_prob(triangular.cholesky(value))


class LKJCholesky(LKJBase):
    """The lower factor `L` of an `LKJ` matrix `L L'`, with the same arguments.

    The density is against the entries below the diagonal, as in torch.

    Example:
        >>> factor = rv.LKJCholesky(3, 2.0).rsample()
        >>> rv.GaussianCopula(scale_tril=factor).sample().shape
        torch.Size([3])
    """

    support = constraints.corr_cholesky

    @property
    def mean(self) -> Tensor:
        share, log_ratio = self._diagonal_moments()
        mean = (share.sqrt() * log_ratio.exp()).to(self._like.dtype)
        return self._expanded(torch.diag_embed(mean), 2)

    @property
    def variance(self) -> Tensor:
        share, log_ratio = self._diagonal_moments()
        own = (-share * (2 * log_ratio).expm1()).clamp_min(0).to(self._like.dtype)
        df = self._degrees(self._concentration)[..., :1, None]
        return self._expanded(torch.diag_embed(own) + (1 - self._identity).tril() / df, 2)

    def _diagonal_moments(self) -> tuple[Tensor, Tensor]:
        """`E L[i, i]^2`, and the log of `E L[i, i]` over its square root, in float64."""
        half = self._degrees(self._concentration.double()) / 2
        log_ratio = log_gamma_ratio(half, 0.5)
        return half / half[..., :1], log_ratio - log_ratio[..., :1]

    def _entropy(self) -> Tensor:
        digammas = (self._degrees(self._concentration.double()) / 2).digamma()
        return super()._entropy() - self._log_jacobian(digammas - digammas[..., :1])

    def _log_kernel(self, log_squares: Tensor) -> Tensor:
        return super()._log_kernel(log_squares) + self._log_jacobian(log_squares)

    def _log_jacobian(self, log_squares: Tensor) -> Tensor:
        """That of `L L'` in `L`, from the logarithm of each `L[i, i]^2`."""
        return (log_squares * (self._rows_below(log_squares) / 2)).sum(-1)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return triangular.unit_rows(self._draw_triangle(shape, generator))

    def _log_prob(self, value: Tensor) -> Tensor:
        return self._factor_log_prob(value)


@register_divergence(LKJ, LKJ)
@register_divergence(LKJCholesky, LKJCholesky)
def _kl(p: LKJBase, q: LKJBase) -> Tensor:
    p, q, shape = comparable(p, q)
    gap = p._concentration.double() - q._concentration.double()
    divergence = gap * p._mean_log_det() - p._log_normalizer() + q._log_normalizer()
    return divergence.to(p._concentration.dtype).expand(shape)
