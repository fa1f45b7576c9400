"""Uniform laws inside a ball and an ellipsoid."""

import math

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints, linalg, noise
from ..core.constraints import Shell, unit_ball
from ..core.distribution import Distribution, Parameter, comparable, register_divergence
from ..core.parameters import Device, TensorLike, as_count, as_tensors, working_dtype
from ..core.validation import require_shape
from .sphere import log_sphere_area, uniform_directions


def _log_ball_volume(dim: int) -> float:
    return log_sphere_area(dim) - math.log(dim)


def _draw_in_ball(shape: Size, dim: int, like: Tensor, generator: Generator | None) -> Tensor:
    """A uniform direction at radius `U^(1/d)`, less the rounding that could take it outside."""
    radius = noise.uniform(shape, like, generator).log2_().div_(dim).exp2_()
    radius = radius.clamp_max(1 - 4 * torch.finfo(like.dtype).eps)
    return uniform_directions(shape, dim, like, generator).mul_(radius[..., None])


def _constant_inside(law: Distribution, value: Tensor, log_volume: Tensor | float) -> Tensor:
    # Tied to the value, so that a sampler that differentiates a lone uniform site gets zero.
    result = value[..., 0] * 0 - log_volume
    if law._validate_args:
        return result
    inside = law.support.admits(law.support.radii(value.detach()).detach())
    return torch.where(inside, result, result - math.inf)


class UniformBall(Distribution):
    """The uniform law on `|x| <= 1`, with density `Gamma(d/2 + 1) / pi^(d/2)`.

    Args:
        dim: the number of coordinates `d`.
        dtype: the dtype of draws.
        device: their device.

    Example:
        >>> (-rv.UniformBall(2).log_prob([0.3, 0.4])).exp()
        tensor(3.1416)
    """

    support = unit_ball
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
        return self._like.new_full(self.shape(), 1 / (self.dim + 2))

    def entropy(self) -> Tensor:
        return self._like.new_full(self._batch_shape, _log_ball_volume(self.dim))

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return _draw_in_ball(shape, self.dim, self._like, generator)

    def _log_prob(self, value: Tensor) -> Tensor:
        return _constant_inside(self, value, _log_ball_volume(self.dim))


class UniformEllipsoid(Distribution):
    """The law of `m + L z`, for `z` uniform in the unit ball.

    It is uniform on `(x - m)' inverse(L L') (x - m) <= 1`, with covariance `L L' / (d + 2)`.

    Args:
        loc: the centre `m`, of shape `(..., d)`.
        scale_tril: the lower triangular `L`, of shape `(..., d, d)`.

    Example:
        >>> law = rv.UniformEllipsoid([1.0, 2.0], [[2.0, 0.0], [1.0, 1.0]])
        >>> law.variance
        tensor([1.0000, 0.5000])
    """

    arg_constraints = {"loc": stock.real_vector, "scale_tril": constraints.lower_cholesky}
    has_rsample = True
    _traces_one_size = True

    loc = Parameter(1)
    scale_tril = Parameter(2)

    def __init__(
        self, loc: TensorLike, scale_tril: TensorLike, validate_args: bool | None = None
    ) -> None:
        self._loc, self._scale_tril = as_tensors(loc=loc, scale_tril=scale_tril)
        require_shape("loc", self._loc, "d")
        dim = self._loc.shape[-1]
        require_shape("scale_tril", self._scale_tril, dim, dim)
        super().__init__({"loc": self._loc, "scale_tril": self._scale_tril}, (dim,), validate_args)

    @stock.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Shell:
        return Shell(0.0, 1.0, self._loc, self._scale_tril)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self._expanded(self._scale_tril.square().sum(-1) / (self._event_shape[0] + 2), 1)

    @property
    def covariance_matrix(self) -> Tensor:
        return self._expanded(linalg.gram(self._scale_tril) / (self._event_shape[0] + 2), 2)

    def entropy(self) -> Tensor:
        return self._expanded(self._log_volume)

    @property
    def _log_volume(self) -> Tensor:
        return linalg.half_log_det(self._scale_tril) + _log_ball_volume(self._event_shape[0])

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return self.support.place(_draw_in_ball(shape, self._event_shape[0], self._loc, generator))

    def _log_prob(self, value: Tensor) -> Tensor:
        return _constant_inside(self, value, self._log_volume)


@register_divergence(UniformBall, UniformBall)
def _kl_ball_ball(p: UniformBall, q: UniformBall) -> Tensor:
    p, q, shape = comparable(p, q)
    return p._like.new_zeros(shape)
