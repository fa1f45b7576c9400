"""A Gaussian process met with inputs: one dtype, one batch shape, and the conditional moments."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ...core import linalg, storage
from ...core.backend import private_torch
from ...core.parameters import TensorLike, as_tensor_like, as_tensors, broadcast_shapes
from ...core.validation import require_finite, require_shape
from .covariances import add_to_diagonal, whiten
from .kernels import as_points

if TYPE_CHECKING:
    from .process import GaussianProcess

Mean: TypeAlias = TensorLike | Callable[[Tensor], Tensor] | None

# For each point, relative to the variance: a few times the rounding that computing and factoring
# a covariance matrix in float64 can cause.
NUGGET_PER_POINT = 16 * torch.finfo(torch.float64).eps
_INTERPOLATION_TOLERANCE = 1e-3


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


class Evaluation:
    """The tensors of `process` at `times`; `others` share their dtype and device."""

    def __init__(
        self, process: "GaussianProcess", times: TensorLike, validate: bool, **others: TensorLike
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
        self.points = as_points("times", self.times).double()
        self.variance, self.lengthscale = tensors["variance"].double(), tensors["lengthscale"]
        self.shapes = self._kernel._batch_shapes(
            self.points, *(tensors[k] for k in hyperparameters)
        )
        self.shapes["times"] = self.points.shape[:-2]
        if validate:
            require_finite("times", self.times)
        mean = self._mean_at(self.times)
        self.shapes["mean"] = mean.shape[:-1]
        self.prior_mean, self.times = mean.double(), self.times.to(mean.dtype)
        self.conditioned = bool(process.observations)
        if self.conditioned:
            self.observed = self._gather(len(process.observations))
        self.batch_shape = broadcast_shapes(self.shapes)

    def covariance(self, x: Tensor, y: Tensor) -> Tensor:
        """The prior covariances of two sets of points."""
        return self.variance[..., None, None] * self._kernel._correlations(x, y, self.lengthscale)

    def posterior(self) -> tuple[Tensor, Tensor | None]:
        """The mean, and a matrix `V` such that the observations lower the covariance by `V' V`."""
        if not self.conditioned:
            return self.prior_mean, None
        tril = self._observed_factor()
        cross = self.covariance(self.observed.points, self.points)
        explained = torch.linalg.solve_triangular(tril, cross, upper=False)
        shift = linalg.matvec(explained.mT, whiten(tril, self.observed.residual))
        return self.prior_mean + shift, explained

    def require_interpolation(self) -> None:
        """Refuse noiseless values that the default nugget would smooth over."""
        _, residual, noise, nugget = self.observed
        rounding = NUGGET_PER_POINT * residual.shape[-1] * self.variance[..., None]
        exact = noise + nugget <= rounding
        if private_torch.all_true(~exact):
            return
        tril = self._observed_factor()
        weights = torch.linalg.solve_triangular(
            tril.mT, whiten(tril, residual)[..., None], upper=True
        )
        miss = (nugget * weights[..., 0]).abs() * exact
        size = torch.maximum(residual.abs().amax(-1), self.variance.sqrt())[..., None]
        if not private_torch.all_true(miss <= _INTERPOLATION_TOLERANCE * size):
            raise ValueError(
                "values must be smooth enough for this kernel to interpolate them in float64, and "
                f"equal at equal times, but one is missed by {miss.max().item():.3g}; "
                "give a positive noise or a shorter lengthscale"
            )

    def _observed_factor(self) -> Tensor:
        points, _, noise, nugget = self.observed
        matrix = add_to_diagonal(self.covariance(points, points), noise + nugget)
        return factor(matrix, self._validate)

    def _mean_at(self, times: Tensor) -> Tensor:
        """The prior mean, of shape `(..., m)`, in the dtype of `times` or a wider one."""
        count = as_points("times", times).shape[-2]
        if not callable(self._mean):
            mean = self.tensors.get("mean", times.new_zeros(()))[..., None]
        else:
            mean = as_tensor_like("mean(times)", self._mean(times), times)
            if mean.dim():
                require_shape("mean(times)", mean, count)
            if self._validate:
                require_finite("mean(times)", mean)
        return mean.expand(*mean.shape[:-1], count)

    def _gather(self, sets: int) -> Observed:
        given = [
            Observation(*(self.tensors.get(f"{k} of observation {i}") for k in Observation._fields))
            for i in range(sets)
        ]
        total = sum(as_points("times", each.times).shape[-2] for each in given)
        parts = []
        for i, (times, values, noise, nugget) in enumerate(given):
            points = as_points("times", times).double()
            count, dim = points.shape[-2:]
            if dim != self.points.shape[-1]:
                raise ValueError(
                    f"times must have the {dim} dimension(s) of the observed inputs, "
                    f"but got {self.points.shape[-1]}"
                )
            require_shape("values", values, count)
            mean, noise = self._mean_at(times), per_point(noise, count).double()
            nugget = NUGGET_PER_POINT * total * self.variance if nugget is None else nugget.double()
            nugget = nugget[..., None].expand(*nugget.shape, count)
            named = {"times": points[..., 0], "values": values, "mean": mean}
            named |= {"noise": noise, "nugget": nugget}
            self.shapes |= {f"{k} of observation {i}": v.shape[:-1] for k, v in named.items()}
            broadcast_shapes(self.shapes)
            parts.append((points, values.double() - mean, noise, nugget))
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
    if not private_torch.all_true(holds):
        raise ValueError(
            "nugget must make the covariance positive definite, but it is singular to rounding "
            "at these times; raise nugget or noise"
        )


def _join(parts: tuple[Tensor, ...], axis: int) -> Tensor:
    """Concatenate along `axis`, with the axes before it broadcast."""
    batch = broadcast_shapes({f"set {i}": each.shape[:axis] for i, each in enumerate(parts)})
    return torch.cat([each.expand(batch + each.shape[axis:]) for each in parts], axis)
