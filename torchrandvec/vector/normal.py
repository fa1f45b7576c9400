"""The multivariate normal distribution."""

import math

import pyro.distributions
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints, linalg, noise
from ..core.distribution import comparable, once_per_call, register_divergence
from ..core.linalg import triangular
from ..core.parameters import TensorLike, as_tensors, exactly_one
from ..core.validation import require_shape
from .location_scale import LocationScale


class MultivariateNormal(LocationScale, pyro.distributions.MultivariateNormal):  # type: ignore[override]
    """The Gaussian vector `loc + L z`, with its marginals, conditionals and affine images.

    The density is `exp(-q / 2) / sqrt(det(2 pi S))`, where `S = L L'` and
    `q = (x - loc)' inverse(S) (x - loc)`. It is a subclass of torch's and Pyro's class, and goes
    wherever they do.

    Args:
        loc: the mean, of shape `(..., d)`.
        covariance_matrix: `S`, of shape `(..., d, d)`.
        precision_matrix: the inverse of `S`, in its place.
        scale_tril: the lower factor `L`, in its place.

    Example:
        >>> law = rv.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
        >>> rest = law.condition([0], [2.0])
        >>> rest.mean, rest.variance
        (tensor([1.]), tensor([0.7500]))
    """

    arg_constraints = {
        "loc": stock.real_vector,
        "covariance_matrix": constraints.positive_definite,
        "precision_matrix": constraints.positive_definite,
        "scale_tril": constraints.lower_cholesky,
    }

    def __init__(
        self,
        loc: TensorLike,
        covariance_matrix: TensorLike | None = None,
        precision_matrix: TensorLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        name, given = exactly_one(
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )
        loc, scale = as_tensors(**{"loc": loc, name: given})
        require_shape(name, scale, "d", "d")
        arguments = {"loc": loc, name: scale}
        if loc.shape[-1:] == (1,):  # torch lets one number stand for every coordinate
            loc = loc.expand(*loc.shape[:-1], scale.shape[-1])
        require_shape("loc", loc, scale.shape[-1])
        self._loc, self._scale_tril = loc, linalg.scale_factor(name, scale)
        factors = {"covariance_matrix": self._scale_tril}
        super().__init__(arguments, loc.shape[-1:], validate_args, factors=factors)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self._expanded(self._scale_tril.square().sum(-1), 1)

    def entropy(self) -> Tensor:
        return self._expanded(self._log_normalizer + self.event_shape[0] / 2)

    @once_per_call
    def _log_normalizer(self) -> Tensor:
        constant = self.event_shape[0] / 2 * math.log(2 * math.pi)
        return linalg.half_log_det(self._scale_tril) + constant

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        z = noise.normal(shape + self.event_shape, self._loc, generator)
        return linalg.shifted(linalg.strided_matvec(self._scale_tril, z), self._loc)

    def _log_prob(self, value: Tensor) -> Tensor:
        form = triangular.mahalanobis(self._scale_tril, value, self._loc)
        return -0.5 * form - self._log_normalizer

    def _moved(self, loc: Tensor, scale_tril: Tensor) -> "MultivariateNormal":
        return MultivariateNormal(loc, scale_tril=scale_tril, validate_args=self._validate_args)

    def _given(self, whitened: Tensor, loc: Tensor, scale_tril: Tensor) -> "MultivariateNormal":
        return self._moved(loc, scale_tril)


@register_divergence(MultivariateNormal, MultivariateNormal)
def _normal_kl(p: MultivariateNormal, q: MultivariateNormal) -> Tensor:
    p, q, shape = comparable(p, q)
    ratio = linalg.exact_matmul(linalg.invert_lower(q._scale_tril), p._scale_tril)
    spread = linalg.sum_of_squares(ratio) - p.event_shape[0]
    distance = linalg.mahalanobis(q._scale_tril, p._loc, q._loc)
    return (0.5 * (spread + distance) - linalg.half_log_det(ratio)).expand(shape)
