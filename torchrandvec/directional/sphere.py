"""The uniform law on the unit sphere."""

import math

import torch
from torch import Generator, Size, Tensor

from ..core import constraints, noise
from ..core.backend.tables import constant
from ..core.distribution import Distribution, comparable, register_divergence
from ..core.parameters import Device, Shape, as_count, working_dtype
from .vectors import from_coordinates, norm


def log_sphere_area(dim: int) -> float:
    """The logarithm of the surface measure of the unit vectors with `dim` coordinates."""
    return math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)


def uniform_directions(
    shape: Shape, dim: int, like: Tensor, generator: Generator | None = None
) -> Tensor:
    """Uniform unit vectors of shape `(*shape, dim)`, in the dtype and on the device of `like`."""
    if dim <= 3:
        return from_coordinates(uniform_coordinates(shape, dim, like, generator))
    draws = noise.normal((*shape, dim), like, generator)
    return draws.div_(norm(draws))


def uniform_coordinates(
    shape: Shape, dim: int, like: Tensor, generator: Generator | None
) -> list[Tensor]:
    """The coordinates of `uniform_directions`, each of shape `shape`."""
    if dim > 3:
        return list(uniform_directions(shape, dim, like, generator).unbind(-1))
    # So few normal numbers can all be zero in float32, and uniform ones cost less.
    if dim == 1:
        return [constant(1, like).copysign(noise.uniform(shape, like, generator).sub_(0.5))]
    centred = noise.uniform((dim - 1, *shape), like, generator).sub_(0.5)
    angle = centred[0].mul_(2 * math.pi)
    if dim == 2:
        return [angle.cos(), angle.sin()]
    height = centred[1].mul_(2)
    radius = torch.addcmul(constant(1, like), height, height, value=-1).sqrt_()
    return [angle.cos().mul_(radius), angle.sin().mul_(radius), height]


class UniformSphere(Distribution):
    """The uniform law on unit vectors, with density `Gamma(d/2) / (2 pi^(d/2))`.

    The density is against surface measure. For `d = 1` the sphere is the two points -1 and 1.

    Args:
        dim: the number of coordinates `d`.
        dtype: the dtype of draws.
        device: their device.

    Example:
        >>> rv.UniformSphere(3).log_prob([0.6, 0.0, 0.8])
        tensor(-2.5310)
    """

    support = constraints.sphere
    has_rsample = True

    def __init__(
        self,
        dim: int,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
        validate_args: bool | None = None,
    ) -> None:
        self.dim = as_count("dim", dim, 1)
        like = torch.zeros((), dtype=working_dtype(dtype), device=device)
        arguments = {"dim": self.dim, "dtype": like.dtype, "device": like.device}
        super().__init__(arguments, (self.dim,), validate_args, like=like)

    @property
    def mean(self) -> Tensor:
        return self._like.new_zeros(self.shape())

    @property
    def variance(self) -> Tensor:
        return self._like.new_full(self.shape(), 1 / self.dim)

    def entropy(self) -> Tensor:
        return self._like.new_full(self._batch_shape, log_sphere_area(self.dim))

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return uniform_directions(shape, self.dim, self._like, generator)

    def _log_prob(self, value: Tensor) -> Tensor:
        # Tied to the value, so that a sampler that differentiates a lone uniform site gets zero.
        return value[..., 0] * 0 - log_sphere_area(self.dim)


@register_divergence(UniformSphere, UniformSphere)
def _kl_uniform_uniform(p: UniformSphere, q: UniformSphere) -> Tensor:
    p, q, shape = comparable(p, q)
    return p._like.new_zeros(shape)
