"""The laws of the lower Cholesky factors of Wishart and inverse Wishart matrices."""

import math

import torch
from torch import Generator, Size, Tensor

from ..core import constraints, linalg
from ..core.distribution import register_divergence
from ..core.linalg.pairwise import side_by_side
from ..special.stirling import log_gamma_ratio
from .bartlett import BartlettLaw, bartlett_kl
from .inverse_wishart import InverseWishartBase, ratio_or_divergent
from .wishart import WishartBase


class FactorLaw(BartlettLaw):
    """The factor `C` in place of `X = C C'`, whose Jacobian is `2^d prod C[i, i]^(d - i)`."""

    support = constraints.lower_cholesky

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return self._draw_factor(shape, generator)

    @classmethod
    def _score(cls, value: Tensor, df: Tensor, scale_tril: Tensor) -> Tensor:
        log_volume = _log_volume(linalg.diagonal(value).log())
        return cls._factor_score(value, df, scale_tril, 0) - log_volume

    @classmethod
    def _score_terms(cls, value: Tensor, df: Tensor, scale_tril: Tensor) -> tuple[Tensor, Tensor]:
        log_volume = _log_volume(linalg.diagonal(value).log())
        features = side_by_side(*cls._features(value.tril()), log_volume[..., None])
        return features, side_by_side(cls._coefficients(df, scale_tril, 0), -df.new_ones(1))

    def _entropy(self) -> Tensor:
        return self._invariant_entropy() + _log_volume(self._mean_log_diagonal())

    def _squares_to_the_right(self) -> Tensor:
        """Entry `(i, j)` is the sum of `L[i, k]^2` over `k > j`."""
        squares = self._scale_tril.square()
        return linalg.exact_matmul(squares, squares.new_ones(squares.shape[-2:]).tril(-1))


def _log_volume(log_diagonal: Tensor) -> Tensor:
    dim = log_diagonal.shape[-1]
    powers = torch.arange(1, dim + 1, device=log_diagonal.device)
    return (log_diagonal * powers).sum(-1) - dim * math.log(2)


def _chi_moments(degrees: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a chi variable."""
    half = degrees.double() / 2
    log_ratio = log_gamma_ratio(half, torch.full_like(half, 0.5))
    mean, variance = (2 * half).sqrt() * log_ratio.exp(), -2 * half * (2 * log_ratio).expm1()
    return mean.to(degrees.dtype), variance.to(degrees.dtype)


class WishartCholesky(FactorLaw, WishartBase):
    """The lower factor `C` of a `Wishart` matrix `C C'`, with the same arguments.

    The density is against the entries of the lower triangle, so it includes the Jacobian.

    Example:
        >>> factor = rv.WishartCholesky(5, torch.eye(3)).rsample()
        >>> torch.equal(factor, factor.tril())
        True
    """

    @property
    def mean(self) -> Tensor:
        return self._expanded(self._scale_tril * _chi_moments(self._degrees)[0][..., None, :], 2)

    @property
    def mode(self) -> Tensor:
        """NaN in the last column for `df < d`."""
        return self._expanded((self._scale_tril * (self._degrees - 1).sqrt()[..., None, :]), 2)

    @property
    def variance(self) -> Tensor:
        own = self._scale_tril.square() * _chi_moments(self._degrees)[1][..., None, :]
        return self._expanded(own + self._squares_to_the_right(), 2)


class InverseWishartCholesky(FactorLaw, InverseWishartBase):
    """The lower factor `C` of an `InverseWishart` matrix `C C'`, with the same arguments.

    It goes straight into the `scale_tril` of a multivariate normal, with no factorisation.

    Example:
        >>> factor = rv.InverseWishartCholesky(5, torch.eye(3)).rsample()
        >>> rv.MultivariateNormal(torch.zeros(3), scale_tril=factor).sample().shape
        torch.Size([3])
    """

    @property
    def mean(self) -> Tensor:
        """Column `j`, counted from 0, is NaN unless `df > d - j`."""
        k = self._degrees[..., None, :]
        mean = torch.where(k > 1, self._scale_tril * self._inverse_chi_moments(k)[0], torch.nan)
        return self._expanded(mean.tril(), 2)

    @property
    def mode(self) -> Tensor:
        shrink = (self._degrees + self._dim).rsqrt()
        return self._expanded(self._scale_tril * shrink[..., None, :], 2)

    @property
    def variance(self) -> Tensor:
        """Column `j` is infinite unless `df > d - j + 1`, and NaN where the mean is."""
        k = self._degrees[..., None, :]
        own = self._scale_tril.square() * self._inverse_chi_moments(k)[1]
        variance = own + ratio_or_divergent(self._squares_to_the_right(), (k - 1) * (k - 2))
        return self._expanded(torch.where(k > 1, variance, torch.nan).tril(), 2)

    @staticmethod
    def _inverse_chi_moments(k: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of `1 / chi_k` where `k > 1`, and its variance where `k > 2`."""
        mean = 1 / _chi_moments(torch.where(k > 1, k - 1, 1))[0]
        excess = torch.where(k > 2, k - 2, 1)
        return mean, _chi_moments(excess)[1] / excess.square()


register_divergence(WishartCholesky, WishartCholesky)(bartlett_kl)
register_divergence(InverseWishartCholesky, InverseWishartCholesky)(bartlett_kl)
