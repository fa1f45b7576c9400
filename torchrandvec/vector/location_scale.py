"""What the multivariate normal and t share: both are `loc + L z` for a spherical `z`."""

from typing import TypeVar

from torch import Tensor
from torch.distributions import constraints as stock

from ..core import linalg
from ..core.distribution import Distribution, Parameter
from ..core.linalg.mapped_factor import mapped_factor
from ..core.parameters import TensorLike, broadcast_shapes
from ..core.validation import require_finite, require_shape
from .coordinates import Index, as_coordinates

L = TypeVar("L", bound="LocationScale")


class LocationScale(Distribution):
    """A family that is closed under marginals, conditionals and affine maps."""

    support = stock.real_vector
    has_rsample = True

    _loc: Tensor
    _scale_tril: Tensor
    loc = Parameter(1)
    scale_tril = Parameter(2)

    def _in_support_if_finite(self, value: Tensor) -> bool:
        return True

    @property
    def _numbers_per_density(self) -> int:
        sets, dim = self._parameter_shape.numel(), self.event_shape[0]
        return sets * dim if sets < 4 else sets + dim * min(dim, sets)

    def _moved(self: L, loc: Tensor, scale_tril: Tensor) -> L:
        """The same spherical law at another location and scale."""
        raise NotImplementedError

    def _given(self: L, whitened: Tensor, loc: Tensor, scale_tril: Tensor) -> L:
        """The law of `loc + scale_tril @ rest`, where `z = (whitened, rest)`."""
        raise NotImplementedError

    @property
    def covariance_matrix(self) -> Tensor:
        """`L L'`. As in Pyro, for the t law this is the scale matrix and not the covariance."""
        tril = self._scale_tril
        return self._expanded(linalg.symmetrize(linalg.exact_matmul(tril, tril.mT)), 2)

    @property
    def precision_matrix(self) -> Tensor:
        """The inverse of `L L'`."""
        inverse = linalg.invert_lower(self._scale_tril)
        return self._expanded(linalg.symmetrize(linalg.exact_matmul(inverse.mT, inverse)), 2)

    @property
    def mode(self) -> Tensor:
        return self.loc

    @property
    def _unbroadcasted_scale_tril(self) -> Tensor:
        """The name under which torch's divergences read the factor."""
        return self._scale_tril

    def marginal(self: L, index: Index) -> L:
        """The law of the coordinates `index`, in that order. An integer `j` stands for `[j]`."""
        kept = as_coordinates("index", index, self.event_shape[0])
        if not kept:
            raise ValueError("index must name at least one coordinate, but got none")
        return self._expand_to_own_batch(self._moved(self._loc[..., kept], self._factor_of(kept)))

    def condition(self: L, index: Index, value: TensorLike) -> L:
        """The law of the other coordinates, in rising order, given `x[..., index] = value`.

        `value` has shape `(..., len(index))`, and its leading axes join the batch. For one
        coordinate it may also be a single number.
        """
        dim = self.event_shape[0]
        given = as_coordinates("index", index, dim)
        rest, k = sorted(set(range(dim)) - set(given)), len(given)
        if not rest:
            raise ValueError(f"index must leave a coordinate free, but got all {dim}")
        law, known = self._align_with("value", value)
        known = known if known.dim() else known[None]
        require_shape("value", known, k)
        broadcast_shapes({"value": known.shape[:-1], "the distribution": self.batch_shape})
        if self._validate_args:
            require_finite("value", known)
        factor = law._factor_of(given + rest)
        whitened = known - law._loc[..., given]
        if k:
            whitened = linalg.solve_lower(factor[..., :k, :k], whitened)
        loc = law._loc[..., rest] + _mapped(factor[..., k:, :k], whitened)
        return self._expand_to_own_batch(law._given(whitened, loc, factor[..., k:, k:]))

    def affine(self: L, A: TensorLike, b: TensorLike = 0.0) -> L:
        """The law of `A @ x + b`, for `A` of shape `(..., m, d)` with independent rows."""
        law, A = self._align_with("A", A)
        law, b = law._align_with("b", b)
        A = A.to(b.dtype)
        require_shape("A", A, "m", self.event_shape[0])
        if b.dim():
            require_shape("b", b, A.shape[-2])
        batches = {"A": A.shape[:-2], "b": b.shape[:-1], "the distribution": self.batch_shape}
        broadcast_shapes(batches)
        if self._validate_args:
            require_finite("b", b)
        factor = mapped_factor("A", A, law._scale_tril, self._validate_args)
        return self._expand_to_own_batch(law._moved(_mapped(A, law._loc) + b, factor))

    def _factor_of(self, order: list[int]) -> Tensor:
        """The lower factor of the scale matrix of the coordinates `order`."""
        if order == list(range(len(order))):
            return self._scale_tril[..., : len(order), : len(order)]
        selection = linalg.identity_like(self._scale_tril)[order]
        return mapped_factor("index", selection, self._scale_tril, validate=False)


def _mapped(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matvec` in float64: TF32 would move a location by a thousandth of its size."""
    return linalg.matvec(matrix.double(), vectors.double()).to(vectors.dtype)
