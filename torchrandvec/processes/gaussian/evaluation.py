"""A Gaussian process met with inputs: one dtype, one batch shape, and the conditional moments."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import torch
from torch import Size, Tensor
from torch.nn import Module

from ...core import linalg, storage
from ...core.backend.device import known_true
from ...core.cpu import tall_sums
from ...core.cpu.blocks import BLOCK_ELEMENTS, fill_rows
from ...core.parameters import TensorLike, as_tensor_like, as_tensors, broadcast_shapes
from ...core.validation import require_all, require_finite, require_shape
from .covariances import add_to_diagonal, require_room_to_factor, whiten
from .kernels import Kernel, as_points
from .recipe import in_float64

Mean: TypeAlias = TensorLike | Callable[[Tensor], Tensor] | None

# For each point, relative to the variance: a few times the rounding that computing and factoring
# a covariance matrix in float64 can cause.
NUGGET_PER_POINT = 16 * torch.finfo(torch.float64).eps
_INTERPOLATION_TOLERANCE = 1e-3
# A block's solve reads the observations' whole factor, which this many columns pay for.
_FEWEST_COLUMNS = 512


class Observation(NamedTuple):
    """The arguments of one call of `condition`."""

    times: Any
    values: Any
    noise: Any
    nugget: Any


class Observed(NamedTuple):
    """All observations, in float64: points `(..., n, p)`, and the rest `(..., n)`."""

    points: Tensor
    residual: Tensor
    noise: Tensor
    nugget: Tensor


class Process(Protocol):
    """What defines a Gaussian process."""

    kernel: Kernel
    mean: Mean
    observations: tuple[Observation, ...]


class Evaluation:
    """The tensors of `process` at `times`; `others` share their dtype and device."""

    def __init__(
        self, process: Process, times: TensorLike, validate: bool, **others: TensorLike
    ) -> None:
        self._kernel, self._mean, self._validate = process.kernel, process.mean, validate
        hyperparameters = self._kernel._hyperparameters()
        given = {"times": times, **hyperparameters, **others}
        if callable(self._mean):
            given |= {f"mean[{i}]": t for i, t in enumerate(storage.tensors_in(self._mean))}
        elif self._mean is not None:
            given["mean"] = self._mean
        for i, observation in enumerate(process.observations):
            parts = zip(observation._fields, observation)
            given |= {f"{name} of observation {i}": v for name, v in parts if v is not None}
        self.tensors = tensors = dict(zip(given, as_tensors(**given)))

        self.times = tensors["times"]
        self.points = as_points("times", in_float64(self.times))
        self.variance, self.lengthscale = (
            in_float64(tensors[k]) for k in ("variance", "lengthscale")
        )
        self.shapes = self._kernel._batch_shapes(
            self.points, *(tensors[k] for k in hyperparameters)
        )
        self.shapes["times"] = self.points.shape[:-2]
        if validate:
            require_finite("times", self.times)
        mean, dtype = self._mean_at(self.times)
        self.shapes["mean"] = mean.shape[:-1]
        self.prior_mean, self.times = mean, self.times.to(dtype)
        self.conditioned = bool(process.observations)
        if self.conditioned:
            self.observed = self._gather(len(process.observations))
        self.batch_shape = broadcast_shapes(self.shapes)

    def covariance(self, x: Tensor, y: Tensor) -> Tensor:
        """The prior covariances of two sets of points."""
        return self._kernel._covariances(x, y, self.variance, self.lengthscale)

    def posterior(self) -> tuple[Tensor, Tensor]:
        """The mean and the covariance matrix."""
        require_room_to_factor(self.variance_shape, self.points)
        matrix = self.covariance(self.points, self.points)
        if not self.conditioned:
            return self.prior_mean, matrix
        shift, explained = self._update(*self._whitened_observations(), self.points)
        return self.prior_mean + shift, matrix - explained.mT @ explained

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance at each point, in time and memory linear in their number."""
        origin = self.points.new_zeros(1, self.points.shape[-1])
        variance = self.covariance(origin, origin)[..., 0]
        if not self.conditioned:
            return self.prior_mean, variance.expand(*variance.shape[:-1], self.points.shape[-2])
        tril, white = self._whitened_observations()

        def block(start: int, stop: int) -> Tensor:
            shift, explained = self._update(tril, white, self.points[..., start:stop, :])
            parts = torch.broadcast_tensors(shift, tall_sums.column_sums(explained.square()))
            return torch.stack(parts).movedim(-1, 0)

        cost = self.batch_shape.numel() * min(white.shape[-1], BLOCK_ELEMENTS // _FEWEST_COLUMNS)
        shift, explained = fill_rows(block, self.points.shape[-2], cost, tril).movedim(0, -1)
        # The difference is known only to rounding, which may leave it below zero.
        return self.prior_mean + shift, (variance - explained).clamp_min(0)

    @property
    def total_count(self) -> int:
        """The number of inputs and observations."""
        return self.points.shape[-2] + (self.observed.points.shape[-2] if self.conditioned else 0)

    @property
    def variance_shape(self) -> Size:
        """That of the variances alone: a batch of means or values shares one covariance."""
        shapes = {k: v for k, v in self.shapes.items() if not k.startswith(("mean", "values"))}
        return broadcast_shapes(shapes) + self.points.shape[-2:-1]

    def _whitened_observations(self) -> tuple[Tensor, Tensor]:
        """The factor `L` of their covariance, and `inverse(L)` times their residuals."""
        points, residual, noise, nugget = self.observed
        require_room_to_factor(points.shape[:-1], points)
        matrix = add_to_diagonal(self.covariance(points, points), noise + nugget)
        tril = factor(matrix, self._validate)
        return tril, whiten(tril, residual)

    def _update(self, tril: Tensor, white: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The change of the mean, and a matrix `V` such that the covariance falls by `V' V`."""
        cross = self.covariance(self.observed.points, points)
        explained = linalg.solve_triangular(tril, cross, upper=False)
        return linalg.matvec(explained.mT, white), explained

    def require_interpolation(self) -> None:
        """Refuse noiseless values that the default nugget would smooth over."""
        _, residual, noise, nugget = self.observed
        rounding = NUGGET_PER_POINT * residual.shape[-1] * self.variance[..., None]
        exact = noise + nugget <= rounding
        if known_true(lambda: ~exact, exact):
            return
        tril, white = self._whitened_observations()
        weights = linalg.solve_triangular(tril.mT, white[..., None], upper=True)
        miss = (nugget * weights[..., 0]).abs() * exact
        size = torch.maximum(residual.abs().amax(-1), self.variance.sqrt())[..., None]
        require_all(
            miss <= _INTERPOLATION_TOLERANCE * size,
            lambda: (
                "values must be smooth enough for this kernel to interpolate them in float64, "
                f"and equal at equal times, but one is missed by {miss.max().item():.3g}; "
                "give a positive noise or a shorter lengthscale"
            ),
        )

    def _mean_at(self, times: Tensor) -> tuple[Tensor, torch.dtype]:
        """The prior mean in float64, of shape `(..., m)`, and the dtype that it came in."""
        count = as_points("times", times).shape[-2]
        if not callable(self._mean):
            given = self.tensors.get("mean", times.new_zeros(()))
            mean = in_float64(given)[..., None]
        else:
            # A float32 module refuses float64 inputs, such as timestamps.
            own = next(self._mean.parameters(), times) if isinstance(self._mean, Module) else times
            inputs = times.float() if own.dtype == torch.float32 else times
            given = as_tensor_like("mean(times)", self._mean(inputs), times)
            mean = given.double()
            if mean.dim():
                require_shape("mean(times)", mean, count)
            if self._validate:
                require_finite("mean(times)", mean)
        return mean.expand(*mean.shape[:-1], count), given.dtype

    def _gather(self, sets: int) -> Observed:
        given = [
            Observation(*(self.tensors.get(f"{k} of observation {i}") for k in Observation._fields))
            for i in range(sets)
        ]
        total = sum(as_points("times", each.times).shape[-2] for each in given)
        parts = []
        for i, (times, values, noise, nugget) in enumerate(given):
            points = as_points("times", in_float64(times))
            count, dim = points.shape[-2:]
            if dim != self.points.shape[-1]:
                raise ValueError(
                    f"times must have the {dim} dimension(s) of the observed inputs, "
                    f"but got {self.points.shape[-1]}"
                )
            require_shape("values", values, count)
            mean, noise = self._mean_at(times)[0], per_point(in_float64(noise), count)
            nugget = (
                NUGGET_PER_POINT * total * self.variance if nugget is None else in_float64(nugget)
            )
            nugget = nugget[..., None].expand(*nugget.shape, count)
            named = {"times": points[..., 0], "values": values, "mean": mean}
            named |= {"noise": noise, "nugget": nugget}
            self.shapes |= {f"{k} of observation {i}": v.shape[:-1] for k, v in named.items()}
            broadcast_shapes(self.shapes)
            parts.append((points, in_float64(values) - mean, noise, nugget))
        return Observed(*(_join(each, axis) for each, axis in zip(zip(*parts), (-2, -1, -1, -1))))


def per_point(noise: Tensor, count: int) -> Tensor:
    """A noise variance, broadcast to `(..., count)`."""
    if noise.shape[-1:] not in ((), (1,)):
        require_shape("noise", noise, count)
    return noise.expand(*noise.shape[:-1], count)


def factor(covariance: Tensor, validate: bool) -> Tensor:
    """The lower factor. Where there is none it is NaN, or with validation an error."""
    tril = linalg.cholesky(covariance)
    if validate:
        require_definite(linalg.diagonal(tril) > 0)
    return tril


def require_definite(holds: Tensor) -> None:
    """Raise `ValueError` unless a test for a positive definite covariance `holds` everywhere."""
    require_all(
        holds,
        lambda: (
            "nugget must make the covariance positive definite, but it is singular to rounding "
            "at these times; raise nugget or noise"
        ),
    )


def _join(parts: tuple[Tensor, ...], axis: int) -> Tensor:
    """Concatenate along `axis`, with the axes before it broadcast."""
    batch = broadcast_shapes({f"set {i}": each.shape[:axis] for i, each in enumerate(parts)})
    return torch.cat([each.expand(batch + each.shape[axis:]) for each in parts], axis)
