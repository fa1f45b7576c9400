"""What the laws share whose density depends only on the angle from a mean direction."""

from torch import Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints
from ..core.backend.device import known_true
from ..core.backend.warning import warn
from ..core.constraints.base import all_near_one
from ..core.distribution import Distribution, Parameter, comparable, register_divergence
from ..core.linalg.unit_vectors import squared_norms, takes_a_product
from ..core.parameters import TensorLike, as_tensors
from .sphere import UniformSphere, log_sphere_area
from .vectors import unit


class RotationallySymmetric(Distribution):
    """A law on unit vectors with a mean direction `loc` and a `concentration` about it."""

    arg_constraints = {"loc": constraints.sphere, "concentration": stock.nonnegative}
    support = constraints.sphere
    has_rsample = True
    loc = Parameter(1)
    concentration = Parameter()

    @property
    def _traces_one_size(self) -> bool:  # type: ignore[override]
        return self._concentration.requires_grad  # its slopes keep the dimension

    def __init__(
        self, loc: TensorLike, concentration: TensorLike, validate_args: bool | None = None
    ) -> None:
        self._loc, self._concentration = as_tensors(loc=loc, concentration=concentration)
        require_dimension("loc", self._loc)
        self._dim = self._loc.shape[-1]
        arguments = {"loc": self._loc, "concentration": self._concentration}
        super().__init__(arguments, (self._dim,), validate_args)
        _warn_of_a_column(self._loc, self._concentration, tuple(self._batch_shape))

    @property
    def mean(self) -> Tensor:
        """The mean vector, which lies inside the sphere."""
        length = self._mean_cosine().to(self._loc.dtype)
        return self._expanded(length[..., None] * unit(self._loc), 1)

    @property
    def mode(self) -> Tensor:
        return self._expanded(unit(self._loc), 1)

    @property
    def variance(self) -> Tensor:
        along, across = (each[..., None] for each in self._variances())
        share = unit(self._loc).square()
        return self._expanded(along * share + across * (1 - share), 1)

    def entropy(self) -> Tensor:
        return self._expanded(self._entropy().to(self._loc.dtype))

    @property
    def _numbers_per_draw(self) -> int:
        """A long vector has few temporaries of its size, so its blocks may be twice as large."""
        return self._parameter_shape.numel() * min(self._dim, self._dim // 2 + 8)

    def _splits(self, outer: Size, value: Tensor | None = None) -> bool:
        if outer and value is not None and takes_a_product(value, self._loc, self._concentration):
            return False
        return super()._splits(outer, value)

    def _checked_log_prob(self, value: Tensor) -> Tensor:
        """The norms that show the value to be valid are passed on, which saves a pass over it."""
        if not (self._validate_args and value.numel()):
            return self._log_prob(value)
        squares = squared_norms(value.detach())
        if not known_true(lambda: all_near_one(squares), value):
            self._validate_sample(value)
        return self._log_prob(value, squares)

    def _log_prob(self, value: Tensor, squares: Tensor | None = None) -> Tensor:
        raise NotImplementedError

    def _mean_cosine(self) -> Tensor:
        """The mean of `mu'x`, in float64."""
        raise NotImplementedError

    def _mean_versine(self) -> Tensor:
        """The mean of `1 - mu'x`, in float64 and without cancellation."""
        raise NotImplementedError

    def _variances(self) -> tuple[Tensor, Tensor]:
        """Along the mean direction, and along any direction across it."""
        raise NotImplementedError

    def _entropy(self) -> Tensor:
        """In float64, since a divergence is a small difference of entropies."""
        raise NotImplementedError


def require_dimension(name: str, vectors: Tensor) -> None:
    """Refuse anything but vectors of two coordinates or more."""
    if vectors.dim() == 0 or vectors.shape[-1] < 2:
        raise ValueError(
            f"{name} must have shape (..., d) with d >= 2, but got {tuple(vectors.shape)}"
        )


def _warn_of_a_column(loc: Tensor, concentration: Tensor, batch_shape: tuple[int, ...]) -> None:
    """Other libraries take one concentration for each row as a column."""
    rows = tuple(loc.shape[:-1])
    if concentration.shape == (*rows, 1) and concentration.numel() > 1:
        warn(
            f"loc of shape {tuple(loc.shape)} and concentration of shape {(*rows, 1)} give the "
            f"batch shape {batch_shape}, which pairs different rows. For one concentration to a "
            "row pass concentration.squeeze(-1); for all pairs pass loc.unsqueeze(0)",
            UserWarning,
        )


@register_divergence(RotationallySymmetric, UniformSphere)
def _kl_symmetric_uniform(p: RotationallySymmetric, q: UniformSphere) -> Tensor:
    p, q, shape = comparable(p, q)
    return (log_sphere_area(q.dim) - p._entropy()).to(p._like.dtype).expand(shape)
