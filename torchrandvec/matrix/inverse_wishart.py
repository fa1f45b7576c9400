"""The inverse Wishart distribution."""

import torch
from torch import Tensor

from ..core import constraints, linalg
from ..core.distribution import register_divergence
from ..core.linalg import triangular
from ..core.parameters import TensorLike
from .bartlett import BartlettLaw, bartlett_kl


def ratio_or_divergent(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A moment's ratio where the denominator is positive, and infinity where it is not."""
    exists = denominator > 0
    return torch.where(exists, numerator / torch.where(exists, denominator, 1), torch.inf)


class InverseWishartBase(BartlettLaw):
    """The arguments of the inverse Wishart."""

    _inverse = True

    def __init__(
        self,
        df: TensorLike,
        scale_matrix: TensorLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(df, validate_args, scale_matrix=scale_matrix, scale_tril=scale_tril)


class InverseWishart(InverseWishartBase):
    """The law of a matrix whose inverse is Wishart with scale `inverse(S)`, as in SciPy.

    The density is proportional to `det(X)^(-(df + d + 1)/2) exp(-tr(S inverse(X)) / 2)`.

    Args:
        df: the degrees of freedom, above `d - 1`.
        scale_matrix: `S`, of shape `(..., d, d)`.
        scale_tril: the lower factor of `S`, in its place.

    Example:
        >>> rv.InverseWishart(8, [[2, 1], [1, 3]]).log_prob([[1, 0.5], [0.5, 2]])
        tensor(-7.4647)
    """

    support = constraints.positive_definite

    @property
    def mean(self) -> Tensor:
        """`S / (df - d - 1)`. For `df <= d + 1`, infinity on the diagonal and NaN off it."""
        excess = (self._df - self._dim - 1)[..., None, None]
        mean = ratio_or_divergent(self._scale_matrix, excess)
        defined = (excess > 0) | (linalg.identity_like(mean) == 1)
        return self._expanded(torch.where(defined, mean, torch.nan), 2)

    @property
    def mode(self) -> Tensor:
        return self._expanded(self._scale_matrix / (self._df + self._dim + 1)[..., None, None], 2)

    @property
    def variance(self) -> Tensor:
        """Infinite for `d + 1 < df <= d + 3`, and NaN below that, where there is no mean."""
        k = (self._df - self._dim)[..., None, None]
        scale = self._scale_matrix
        diagonal = linalg.diagonal(scale)
        products = diagonal[..., :, None] * diagonal[..., None, :]
        spread = (k + 1) * scale.square() + (k - 1) * products
        variance = ratio_or_divergent(spread, k * (k - 1).square() * (k - 3))
        return self._expanded(torch.where(k > 1, variance, torch.nan), 2)

    @classmethod
    def fit(
        cls, matrices: TensorLike, df: TensorLike, *, validate_args: bool | None = None
    ) -> "InverseWishart":
        """The maximum-likelihood scale for `matrices` of shape `(..., n, d, d)` at a known `df`.

        It is `df` times their harmonic mean.
        """
        matrices, df = cls._read_sample(matrices, df, validate_args)
        precision = triangular.inverse_gram(triangular.cholesky(matrices.double())).mean(-3)
        factor = linalg.cholesky_of_inverse(precision / df[..., None, None])
        return cls(df, scale_tril=factor.to(df.dtype), validate_args=validate_args)

    def _in_support_if_finite(self, value: Tensor) -> bool:
        return constraints.symmetric.surely_holds(value)


register_divergence(InverseWishart, InverseWishart)(bartlett_kl)
