"""The Wishart distribution."""

import pyro.distributions
import torch
from torch import Generator, Tensor

from ..core import constraints, linalg
from ..core.distribution import register_divergence
from ..core.linalg.mapped_factor import mapped_factor
from ..core.parameters import Shape, TensorLike
from ..core.validation import require_shape
from .bartlett import BartlettLaw, bartlett_kl


class WishartBase(BartlettLaw):
    """The arguments and matrix attributes of `torch.distributions.Wishart`."""

    _inverse = False

    def __init__(
        self,
        df: TensorLike,
        covariance_matrix: TensorLike | None = None,
        precision_matrix: TensorLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(
            df,
            validate_args,
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )

    @property
    def covariance_matrix(self) -> Tensor:
        return self.scale_matrix

    @property
    def precision_matrix(self) -> Tensor:
        return self._expanded(linalg.outer_square(linalg.invert_lower(self._scale_tril).mT), 2)


class Wishart(WishartBase, pyro.distributions.Wishart):  # type: ignore[override]
    """The law of a sum of `df` outer products of `N(0, S)` vectors, for any real `df > d - 1`.

    The density is proportional to `det(X)^((df - d - 1)/2) exp(-tr(inverse(S) X) / 2)`. It is a
    subclass of torch's and Pyro's class, but never redraws an ill-conditioned matrix.

    Args:
        df: the degrees of freedom.
        covariance_matrix: the scale `S`, of shape `(..., d, d)`.
        precision_matrix: the inverse of `S`, in its place.
        scale_tril: the lower factor of `S`, in its place.

    Example:
        >>> rv.Wishart(4, [[2, 1], [1, 3]]).mean
        tensor([[ 8.0000,  4.0000],
                [ 4.0000, 12.0000]])
    """

    support = constraints.positive_definite

    @property
    def mean(self) -> Tensor:
        return self._expanded(self._df[..., None, None] * self._scale_matrix, 2)

    @property
    def mode(self) -> Tensor:
        """NaN unless `df > d + 1`."""
        excess = (self._df - self._dim - 1)[..., None, None]
        return self._expanded(torch.where(excess > 0, excess * self._scale_matrix, torch.nan), 2)

    @property
    def variance(self) -> Tensor:
        scale = self._scale_matrix
        diagonal = linalg.diagonal(scale)
        spread = scale.square() + diagonal[..., :, None] * diagonal[..., None, :]
        return self._expanded(self._df[..., None, None] * spread, 2)

    def rsample(
        self,
        sample_shape: Shape = (),
        max_try_correction: int | None = None,
        *,
        generator: Generator | None = None,
    ) -> Tensor:
        """Draw with pathwise gradients. torch's `max_try_correction` is accepted and not needed."""
        return super().rsample(sample_shape, generator=generator)

    def affine(self, C: TensorLike) -> "Wishart":
        """The law of `C @ X @ C.mT`, for `C` of shape `(..., m, d)` with independent rows."""
        law, C = self._align_with("C", C)
        require_shape("C", C, "m", self._dim)
        factor = mapped_factor("C", C, law._scale_tril, self._validate_args)
        return self._expand_to_own_batch(
            Wishart(law._df, scale_tril=factor, validate_args=self._validate_args)
        )

    @classmethod
    def fit(
        cls, matrices: TensorLike, df: TensorLike, *, validate_args: bool | None = None
    ) -> "Wishart":
        """The maximum-likelihood scale for `matrices` of shape `(..., n, d, d)` at a known `df`."""
        matrices, df = cls._read_sample(matrices, df, validate_args)
        return cls(df, matrices.mean(-3) / df[..., None, None], validate_args=validate_args)

    def _in_support_if_finite(self, value: Tensor) -> bool:
        return constraints.symmetric.surely_holds(value)


def _from_stock(law: torch.distributions.Wishart) -> Wishart:
    if isinstance(law, Wishart):
        return law
    return Wishart(law.df, scale_tril=law.scale_tril, validate_args=False)


@register_divergence(Wishart, Wishart)
@register_divergence(Wishart, torch.distributions.Wishart)
@register_divergence(torch.distributions.Wishart, Wishart)
def _kl(p: torch.distributions.Wishart, q: torch.distributions.Wishart) -> Tensor:
    return bartlett_kl(_from_stock(p), _from_stock(q))
