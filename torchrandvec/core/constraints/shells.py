"""Balls, ellipsoids and the shells between two of them."""

import math
from collections.abc import Callable

import torch
from torch import Size, Tensor
from torch.distributions import biject_to, transforms
from torch.distributions import constraints as stock

from .. import linalg
from ..backend import private_torch
from ..backend.device import on_host
from ..backend.precision import full_precision
from ..linalg.pairwise import crossed, score_pairs
from ..parameters import Shape, broadcast_shapes
from .base import ROUNDING, Constraint, register_map
from .frames import StiefelTransform


class Shell(Constraint):
    """Vectors `x` whose radius `|inverse(scale_tril) (x - loc)|` lies between two bounds.

    Args:
        lower_bound: the least radius; 0 gives a solid ball or ellipsoid.
        upper_bound: the greatest, which may be infinite.
        loc: the centre, by default the origin.
        scale_tril: the lower triangular map from the unit ball, by default the identity.
    """

    event_dim = 1

    def __init__(
        self,
        lower_bound: Tensor | float,
        upper_bound: Tensor | float,
        loc: Tensor | None = None,
        scale_tril: Tensor | None = None,
    ) -> None:
        self.lower_bound, self.upper_bound = lower_bound, upper_bound
        self.loc, self.scale_tril = loc, scale_tril

    @property
    def is_solid(self) -> bool:
        """Whether every member of the batch holds its centre."""
        return everywhere(self.lower_bound == 0)

    @property
    def is_bounded(self) -> bool:
        """Whether every member of the batch has a greatest radius."""
        return everywhere(self.upper_bound < math.inf)

    def whiten(self, value: Tensor) -> Tensor:
        """`inverse(scale_tril) (value - loc)`."""
        value = value if self.loc is None else value - self.loc
        if self.scale_tril is None:
            return value
        return _exactly(linalg.solve_lower, self.scale_tril, value)

    def place(self, white: Tensor) -> Tensor:
        """`loc + scale_tril white`."""
        if self.scale_tril is not None:
            white = _exactly(linalg.matvec, self.scale_tril, white)
        return white if self.loc is None else white + self.loc

    def radii(self, value: Tensor) -> Tensor:
        """The Mahalanobis radii. Those of many values under many shells are found in blocks.

        A matrix product would cancel near a centre, where a density needs the radius's logarithm.
        """
        loc, tril = self.loc, self.scale_tril
        if loc is not None and tril is not None:
            batch = broadcast_shapes({"loc": loc.shape[:-1], "scale_tril": tril.shape[:-2]})
            if crossed(*(shapes := (value.shape[:-1], batch))):
                cost = loc.shape[-1]
                return score_pairs(None, _radii, value, loc, tril, shapes=shapes, cost=cost)
        return length(self.whiten(value))

    def admits(self, radius: Tensor, tolerance: float = ROUNDING) -> Tensor:
        """Whether radii are within the bounds, allowing for what `place` rounds away."""
        absolute: Tensor | float = 0.0
        relative: Tensor | float = tolerance
        if self.scale_tril is not None:
            tril = self.scale_tril.detach()
            spread = 2 * torch.finfo(tril.dtype).eps * linalg.invert_lower(tril).abs()
            relative = tolerance + length(linalg.matvec(spread, length(tril)))
            if self.loc is not None:
                absolute = length(linalg.matvec(spread, self.loc.detach().abs()))
        inside = radius <= self.upper_bound * (1 + relative) + absolute
        return inside & (radius >= self.lower_bound * (1 - relative) - absolute)

    @full_precision
    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        radii = self.radii(value.detach())
        return {f"a point whose {self._phrase()}": self.admits(radii, tolerance)}

    def _phrase(self) -> str:
        measure = "norm" if self.loc is None and self.scale_tril is None else "Mahalanobis radius"
        if isinstance(self.lower_bound, Tensor) or isinstance(self.upper_bound, Tensor):
            return f"{measure} is in the radius law's support"
        return f"{measure} is between {self.lower_bound:g} and {self.upper_bound:g}"

    def __repr__(self) -> str:
        return f"Shell(lower_bound={self.lower_bound}, upper_bound={self.upper_bound})"


unit_ball = Shell(0.0, 1.0)


def _radii(value: Tensor, loc: Tensor, tril: Tensor) -> Tensor:
    return length(Shell(0.0, math.inf, loc, tril).whiten(value))


def _exactly(apply: Callable[[Tensor, Tensor], Tensor], tril: Tensor, vectors: Tensor) -> Tensor:
    """In float64 on a device, where TF32 would move a point across the boundary."""
    dtype = vectors.dtype if on_host(vectors) else torch.float64
    return apply(tril.to(dtype), vectors.to(dtype)).to(vectors.dtype)


def everywhere(condition: Tensor | bool) -> bool:
    """Whether a comparison of bounds, which may be numbers or tensors, always holds."""
    return private_torch.all_true(condition) if isinstance(condition, Tensor) else condition


def length(vectors: Tensor) -> Tensor:
    """The norm over the last axis, also where the squares would overflow or underflow."""
    tiny = torch.finfo(vectors.dtype).tiny
    if on_host(vectors) and vectors.numel():
        norm = torch.linalg.vector_norm(vectors, dim=-1)
        least, greatest = norm.detach().aminmax()
        if least.item() > tiny**0.4 and greatest.item() < math.inf:
            return norm
    size = vectors.detach().abs().amax(-1).clamp_min(tiny)
    return torch.linalg.vector_norm(vectors / size[..., None], dim=-1) * size


class _OntoShell(transforms.Transform):
    """A map onto the shell around the origin, followed by its `loc` and `scale_tril`."""

    domain = stock.real_vector
    bijective = True
    _extra = 0  # unconstrained numbers beyond the shell's dimension

    def __init__(self, shell: Shell, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.codomain = self._shell = shell

    def _to_white(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _from_white(self, white: Tensor) -> Tensor:
        raise NotImplementedError

    def _log_white_jacobian(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def with_cache(self, cache_size: int = 1) -> "_OntoShell":
        return type(self)(self._shell, cache_size)

    @full_precision
    def _call(self, x: Tensor) -> Tensor:
        return self._shell.place(self._to_white(x.float() if x.element_size() < 4 else x))

    @full_precision
    def _inverse(self, y: Tensor) -> Tensor:
        return self._from_white(self._shell.whiten(y))

    @full_precision
    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        result, tril = self._log_white_jacobian(x), self._shell.scale_tril
        return (result if tril is None else result + linalg.half_log_det(tril)).expand(y.shape[:-1])

    def forward_shape(self, shape: Shape) -> Size:
        return Size((*self._batch_shape(shape), shape[-1] - self._extra))

    def inverse_shape(self, shape: Shape) -> Size:
        return Size((*self._batch_shape(shape), shape[-1] + self._extra))

    def _batch_shape(self, shape: Shape) -> Size:
        shapes = {"the value": shape[:-1]}
        for name, axes in [("lower_bound", 0), ("upper_bound", 0), ("loc", 1), ("scale_tril", 2)]:
            if isinstance(part := getattr(self._shell, name), Tensor):
                shapes[name] = part.shape[: part.dim() - axes]
        return broadcast_shapes(shapes)


class BallTransform(_OntoShell):
    """Keeps the direction of `x`, and gives it the radius `upper_bound tanh |x|`."""

    def _to_white(self, x: Tensor) -> Tensor:
        return x * (_tanh_ratio(x) * self._shell.upper_bound)[..., None]

    def _from_white(self, white: Tensor) -> Tensor:
        eps = torch.finfo(white.dtype).eps
        radius = (length(white) / self._shell.upper_bound).clamp_min(eps)
        stretch = radius.clamp_max(1 - eps).atanh() / (radius * self._shell.upper_bound)
        return white * stretch[..., None]

    def _log_white_jacobian(self, x: Tensor) -> Tensor:
        dim, square = x.shape[-1], x.square().sum(-1)
        norm = square.clamp_min(_series_below(x)).sqrt()
        log_cosh = norm + torch.log1p((-2 * norm).exp()) - math.log(2)
        log_cosh = torch.where(square < _series_below(x), square * (0.5 - square / 12), log_cosh)
        log_scale = torch.log(torch.ones_like(square) * self._shell.upper_bound)
        return (dim - 1) * _tanh_ratio(x).log() - 2 * log_cosh + dim * log_scale


def _series_below(x: Tensor) -> float:
    """The squared norm under which three terms are exact; a norm has no derivative at zero."""
    return torch.finfo(x.dtype).eps ** (1 / 3)


def _tanh_ratio(x: Tensor) -> Tensor:
    """`tanh |x| / |x|`."""
    square = x.square().sum(-1)
    norm = square.clamp_min(_series_below(x)).sqrt()
    series = 1 - square * (1 / 3 - square * (2 / 15))
    return torch.where(square < _series_below(x), series, norm.tanh() / norm)


class HollowTransform(_OntoShell):
    """`d` numbers for a direction, as for a frame of one column, then one for the radius."""

    _extra = 1
    _direction = StiefelTransform()

    def __init__(self, shell: Shell, cache_size: int = 0) -> None:
        super().__init__(shell, cache_size)
        lower, upper = shell.lower_bound, shell.upper_bound
        radii = stock.interval(lower, upper) if shell.is_bounded else stock.greater_than(lower)
        self._radius = biject_to(radii)

    def _to_white(self, x: Tensor) -> Tensor:
        return self._direction(x[..., :-1, None])[..., 0] * self._radius(x[..., -1])[..., None]

    def _from_white(self, white: Tensor) -> Tensor:
        radius = length(white)
        # Rounding can leave a radius on or just under its bound, where the inverse is not finite.
        least = torch.ones_like(radius) * self._shell.lower_bound
        last = self._radius.inv(radius.maximum(least * (1 + torch.finfo(radius.dtype).eps)))
        first = self._direction.inv((white / radius[..., None])[..., None])[..., 0]
        return torch.cat([first.expand(*last.shape, -1), last[..., None]], -1)

    def _log_white_jacobian(self, x: Tensor) -> Tensor:
        column, last = x[..., :-1, None], x[..., -1]
        radius = self._radius(last)
        radial = self._radius.log_abs_det_jacobian(last.expand_as(radius), radius)
        radial = radial + (x.shape[-1] - 2) * radius.log()
        return self._direction.log_abs_det_jacobian(column, column) + radial


def _onto_shell(shell: Shell) -> transforms.Transform:
    if not shell.is_solid:
        return HollowTransform(shell)
    return BallTransform(shell) if shell.is_bounded else biject_to(stock.real_vector)


register_map(Shell, _onto_shell)
