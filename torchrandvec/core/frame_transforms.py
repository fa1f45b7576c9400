"""Maps from unconstrained numbers onto frames, rotations, balls and shells.

Pyro's parameter store holds the unconstrained numbers, so each map is part of the stored format.
"""

import math

import torch
from torch import Size, Tensor
from torch.distributions import biject_to, transform_to, transforms
from torch.distributions import constraints as stock

from . import constraints, linalg
from .frame_constraints import Shell, SpecialOrthogonal, length, special_orthogonal
from .parameters import Shape, broadcast_shapes
from .polar import polar_frame
from .precision import full_precision
from .transforms import Bijection

# The share of the auxiliary law of a square matrix that does not vanish where it is singular.
_CROSSING_SHARE = 0.1


def log_stiefel_volume(n: int, k: int) -> float:
    """The logarithm of `2^k pi^(nk/2) / Gamma_k(n/2)`, the measure of all `n x k` frames."""
    return k * math.log(2) + n * k / 2 * math.log(math.pi) - _log_multigamma(n / 2, k)


def _log_multigamma(a: float, k: int) -> float:
    return k * (k - 1) / 4 * math.log(math.pi) + sum([math.lgamma(a - j / 2) for j in range(k)])


def _first_axes(matrix: Tensor) -> Tensor:
    n, k = matrix.shape[-2:]
    if k > n:
        raise ValueError(f"a frame must have no more columns than rows, but got shape {(n, k)}")
    return torch.eye(n, k, dtype=matrix.dtype, device=matrix.device)


def _log_wishart_root(point: Tensor, extra: int, precision: float) -> Tensor:
    """The density of a uniform frame times the root of `Wishart(n + extra, I / precision)`."""
    n, k = point.shape[-2:]
    normal = n * k * math.log(precision / (2 * math.pi)) - precision * point.square().sum((-2, -1))
    if extra == 0:
        return normal / 2
    if n == k:
        log_det = 2 * torch.linalg.slogdet(point).logabsdet
    else:
        log_det = torch.linalg.slogdet(point.mT @ point).logabsdet
    moment = _log_multigamma((n + extra) / 2, k) - _log_multigamma(n / 2, k)
    return (normal + extra * (log_det + k * math.log(precision / 2))) / 2 - moment


def _log_full_rank(point: Tensor) -> Tensor:
    """An auxiliary law whose root has mean square `I` and stays well clear of singular."""
    n, k = point.shape[-2:]
    return _log_wishart_root(point, k + 4, n + k + 4)


class StiefelTransform(Bijection):
    """The polar factor of `x + I`.

    The other factor is an auxiliary variable. The "log Jacobian" gives its square a proper Wishart
    law, independent of the frame, so a sampler in `x` leaves the frame's law exact.

    A square frame changes its determinant only through a singular matrix. A sampler that never
    gets there misses half of the group, and one that always does keeps meeting a jump in the
    density, so a small share of the auxiliary law reaches the singular matrices.
    """

    domain = stock.independent(stock.real, 2)
    codomain: stock.Constraint = constraints.stiefel

    def _call(self, x: Tensor) -> Tensor:
        return polar_frame(x + _first_axes(x))

    def _inverse(self, y: Tensor) -> Tensor:
        return y - _first_axes(y)

    @full_precision
    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        n, k = x.shape[-2:]
        point = x + _first_axes(x)
        if k < n:
            return _log_full_rank(point) + log_stiefel_volume(n, k)
        crossing = _log_wishart_root(point, 0, n + 2) + math.log(_CROSSING_SHARE)
        staying = _log_wishart_root(point, 2, n + 2) + math.log(1 - _CROSSING_SHARE)
        return torch.logaddexp(crossing, staying) + log_stiefel_volume(n, k)


class SpecialOrthogonalTransform(StiefelTransform):
    """The polar factor of `x + I`, with its last column negated if it is a reflection.

    Each sign of the determinant then covers every rotation, and a sampler need not change sides.
    """

    codomain = special_orthogonal

    def _call(self, x: Tensor) -> Tensor:
        frame = super()._call(x)
        sign = torch.linalg.det(frame.detach()).sign()[..., None, None]
        return torch.cat([frame[..., :-1], frame[..., -1:] * sign], -1)

    @full_precision
    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        n = x.shape[-1]
        return _log_full_rank(x + _first_axes(x)) + (log_stiefel_volume(n, n) - math.log(2))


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


for _registry in (biject_to, transform_to):
    _registry.register(constraints.Stiefel, lambda _: StiefelTransform())
    _registry.register(SpecialOrthogonal, lambda _: SpecialOrthogonalTransform())
    _registry.register(Shell, _onto_shell)
