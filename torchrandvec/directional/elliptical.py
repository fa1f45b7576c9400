"""Laws made of a radius and an independent uniform direction."""

import math
from typing import Any

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints, linalg
from ..core.constraints import Shell
from ..core.distribution import Distribution, Parameter, once_per_call
from ..core.parameters import TensorLike, as_count, as_tensors
from ..core.stock.casting import moved
from ..core.stock.inspection import is_discrete
from ..core.stock.sampling import draw_from
from ..core.validation import require_shape, validating
from .radius import check_radius, radius_bounds, radius_like
from .sphere import log_sphere_area, uniform_directions


class _Radial(Distribution):
    """The law of `m + R L u`, where a missing `m` is zero and a missing `L` the identity."""

    _loc: Tensor | None = None
    _scale_tril: Tensor | None = None

    def __init__(
        self, arguments: dict[str, Any], dim: int, like: Tensor, validate_args: bool | None
    ) -> None:
        self._radius = moved(arguments["radius"], like.dtype)
        if validating(validate_args):
            check_radius(self._radius)
        shapes = {"radius": self._radius.batch_shape}
        super().__init__(arguments, (dim,), validate_args, batch_shapes=shapes, like=like)
        self.has_rsample = self._radius.has_rsample

    @property
    def radius(self) -> torch.distributions.Distribution:
        """The law of the radius, over this law's batch."""
        return self._radius_over(self._batch_shape)

    @stock.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> stock.Constraint:
        return stock.real_vector if self._fills_space else self._shell

    @property
    def mean(self) -> Tensor:
        mean = self._like.new_zeros(self._event_shape) if self._loc is None else self._loc
        if not self._shell.is_bounded:
            mean = torch.where(self._radius.mean.isfinite()[..., None], mean, torch.nan)
        return self._expanded(mean, 1)

    @property
    def variance(self) -> Tensor:
        tril = self._scale_tril
        shape = self._like.new_ones(self._event_shape) if tril is None else tril.square().sum(-1)
        return self._expanded(self._mean_square[..., None] * shape, 1)

    @property
    def covariance_matrix(self) -> Tensor:
        tril = self._scale_tril
        shape = (
            torch.diag(self._like.new_ones(self._event_shape)) if tril is None else tril @ tril.mT
        )
        return self._expanded(self._mean_square[..., None, None] * shape, 2)

    @property
    def _mean_square(self) -> Tensor:
        """The variance of one coordinate of `R u`."""
        return (self._radius.variance + self._radius.mean.square()) / self._event_shape[0]

    @once_per_call
    def _shell(self) -> Shell:
        return Shell(*radius_bounds(self._radius), self._loc, self._scale_tril)

    @property
    def _fills_space(self) -> bool:
        bounds = self._shell.lower_bound, self._shell.upper_bound
        return not any(isinstance(each, Tensor) for each in bounds) and bounds == (0, math.inf)

    def _radius_over(self, shape: Size) -> torch.distributions.Distribution:
        return self._radius if self._radius.batch_shape == shape else self._radius.expand(shape)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        outer = len(shape) - len(self._radius.batch_shape)
        radius = draw_from(self._radius_over(shape[outer:]), shape[:outer], generator)
        directions = uniform_directions(shape, self._event_shape[0], self._like, generator)
        return self._shell.place(directions * radius[..., None])

    def _log_prob(self, value: Tensor) -> Tensor:
        if is_discrete(self._radius):
            raise NotImplementedError(
                f"this {type(self).__name__} has no density, since its radius is discrete"
            )
        shell, dim, info = self._shell, self._event_shape[0], torch.finfo(value.dtype)
        measured = shell.radii(value)
        # At the centre the density is a limit, 0/0 as written; the stand-in can still be squared.
        radius = torch.where(measured == 0, info.tiny ** (1 / 3), measured)
        if not self._fills_space:
            # Rounding can put a draw on or past a bound, where the radius has no density.
            inward = 4 * torch.finfo(self._like.dtype).eps
            radius = radius.clamp(min=shell.lower_bound * (1 + inward))
            radius = radius.clamp(max=shell.upper_bound * (1 - inward))
        law = self._radius if value.dtype == self._like.dtype else moved(self._radius, value.dtype)
        result = law.log_prob(radius) - (dim - 1) * radius.log() - log_sphere_area(dim)
        if self._scale_tril is not None:
            result = result - linalg.half_log_det(self._scale_tril)
        if self._validate_args or self._fills_space:
            return result
        return torch.where(shell.admits(measured), result, result - math.inf)


class SphericallySymmetric(_Radial):
    """The law of `R u`, for a radius `R` and an independent uniform direction `u`.

    With `r = |x|`, the density is `p_R(r) Gamma(d/2) / (2 pi^(d/2) r^(d - 1))`. There is `rsample`
    if the radius has it.

    Args:
        radius: the law of `R`, any scalar distribution on the non-negative numbers.
        dim: the number of coordinates `d`.

    Example:
        >>> law = rv.SphericallySymmetric(torch.distributions.Gamma(3.0, 1.0), 3)  # exp(-|x|)
        >>> law.log_prob([[0.0, 0.0, 1.0], [0.0, 3.0, 4.0]])
        tensor([-4.2242, -8.2242])
    """

    def __init__(
        self, radius: torch.distributions.Distribution, dim: int, validate_args: bool | None = None
    ) -> None:
        self.dim = as_count("dim", dim, 1)
        (like,) = as_tensors(radius=radius_like(radius))
        super().__init__({"radius": radius, "dim": self.dim}, self.dim, like, validate_args)


class Elliptical(_Radial):
    """The law of `m + R L u`, for a radius `R` and an independent uniform direction `u`.

    The density is that of `SphericallySymmetric` at `inverse(L) (x - m)`, over `det L`. The
    covariance is `L L' E[R^2] / d`.

    Args:
        radius: the law of `R`, any scalar distribution on the non-negative numbers.
        loc: the centre `m`, of shape `(..., d)`.
        scale_tril: the lower triangular `L`, of shape `(..., d, d)`.

    Example:
        >>> radius = torch.distributions.Exponential(1.0)
        >>> rv.Elliptical(radius, [1.0, 2.0], [[2.0, 0.0], [1.0, 1.0]]).variance
        tensor([4., 2.])
    """

    arg_constraints = {"loc": stock.real_vector, "scale_tril": constraints.lower_cholesky}
    _traces_one_size = True

    loc = Parameter(1)
    scale_tril = Parameter(2)

    def __init__(
        self,
        radius: torch.distributions.Distribution,
        loc: TensorLike,
        scale_tril: TensorLike,
        validate_args: bool | None = None,
    ) -> None:
        like, loc, tril = as_tensors(radius=radius_like(radius), loc=loc, scale_tril=scale_tril)
        require_shape("loc", loc, "d")
        dim = loc.shape[-1]
        require_shape("scale_tril", tril, dim, dim)
        self._loc, self._scale_tril = loc, tril
        super().__init__(
            {"radius": radius, "loc": loc, "scale_tril": tril}, dim, like, validate_args
        )
