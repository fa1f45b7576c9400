"""Stationary covariance functions for Gaussian processes.

Each is `variance` times a function of `r = |x - y| / lengthscale`. A kernel written with a rate
`theta` has the lengthscale `1 / theta` (exponential), `1 / sqrt(2 theta)` (squared exponential) or
`sqrt(2 nu) / theta` (Matern).
"""

import numbers

import torch
from torch import Tensor
from torch.distributions import constraints as stock

from ...core.backend.memory import require_memory
from ...core.cpu.blocks import fill_rows
from ...core.linalg.point_distances import squared_distances
from ...core.parameters import TensorLike, as_tensors, broadcast_shapes
from ...core.validation import require, require_finite, require_shape, validating
from ...special.bessel.second_kind import matern_correlation
from .recipe import Recipe, as_doubles, brief, in_float64, snapshot

__all__ = ["Exponential", "Kernel", "Matern", "SquaredExponential"]


class Kernel(Recipe):
    """`variance * correlation(r^2)`. For a new kernel, subclass this and write `correlation`.

    Args:
        variance: the variance at one point. Its axes are batch axes.
        lengthscale: the unit of distance. Its axes are batch axes, except as `ard` says.
        ard: whether the last axis of `lengthscale` holds one unit for each input dimension.
        validate_args: whether to check values.
    """

    def __init__(
        self,
        variance: TensorLike = 1.0,
        lengthscale: TensorLike = 1.0,
        *,
        ard: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self.variance, self.lengthscale, self.ard = snapshot(variance), snapshot(lengthscale), ard
        self.validate_args = validate_args
        if validating(validate_args):
            given = self._hyperparameters()
            for name, value in zip(given, as_doubles(**given)):
                require(name, value, stock.positive)

    def correlation(self, squared_distance: Tensor) -> Tensor:
        """The correlation at `r^2`, elementwise on a float64 tensor of shape `(..., m, n)`."""
        raise NotImplementedError

    def __call__(self, x: TensorLike, y: TensorLike | None = None) -> Tensor:
        """The covariances of the points `x` with `y`, or with themselves, of shape `(..., m, n)`.

        Points on a line have the shape `(m,)`, and any others `(..., m, p)`.
        """
        given = {"x": x, "y": x if y is None else y, **self._hyperparameters()}
        x, y, *rest = as_tensors(**given)
        if validating(self.validate_args):
            require_finite("x", x)
            require_finite("y", y)
        points = {"x": as_points("x", in_float64(x)), "y": as_points("y", in_float64(y))}
        require_shape("y", points["y"], points["x"].shape[-1])
        shapes = {name: each.shape[:-2] for name, each in points.items()}
        broadcast_shapes({**shapes, **self._batch_shapes(points["x"], *rest)})
        variance, lengthscale = map(in_float64, rest[:2])
        return self._covariances(points["x"], points["y"], variance, lengthscale).to(x.dtype)

    def __repr__(self) -> str:
        shown = (f"{name}={brief(value)}" for name, value in self._hyperparameters().items())
        return f"{type(self).__name__}({', '.join(shown)}{', ard=True' if self.ard else ''})"

    @property
    def _is_exponential(self) -> bool:
        return False

    def _hyperparameters(self) -> dict[str, TensorLike]:
        """The variance, the lengthscale and then any others, as they were given."""
        return {"variance": self.variance, "lengthscale": self.lengthscale}

    def _batch_shapes(self, points: Tensor, *hyperparameters: Tensor) -> dict[str, torch.Size]:
        shapes = {name: each.shape for name, each in zip(self._hyperparameters(), hyperparameters)}
        if self.ard:
            require_shape("lengthscale", hyperparameters[1], points.shape[-1])
            shapes["lengthscale"] = shapes["lengthscale"][:-1]
        return shapes

    def _covariances(self, x: Tensor, y: Tensor, variance: Tensor, lengthscale: Tensor) -> Tensor:
        """For float64 tensors, a block of rows at a time."""
        m, n = x.shape[-2], y.shape[-2]
        units = lengthscale.shape[:-1] if self.ard else lengthscale.shape
        shapes = {"x": x.shape[:-2], "y": y.shape[:-2], "variance": variance.shape, "units": units}
        row = broadcast_shapes(shapes).numel() * n
        require_memory(f"the covariances of {m} with {n} points", 8 * m * row, x, "use fewer")

        def rows(start: int, stop: int) -> Tensor:
            block = x[..., start:stop, :]
            if self.ard:
                squares = squared_distances(block, y, lengthscale)
            else:
                squares = squared_distances(block, y) / lengthscale.square()[..., None, None]
            return (variance[..., None, None] * self.correlation(squares)).movedim(-2, 0)

        return fill_rows(rows, m, row, x).movedim(0, -2)


class SquaredExponential(Kernel):
    """`variance * exp(-r^2 / 2)`, whose paths are infinitely smooth.

    Example:
        >>> rv.kernels.SquaredExponential(variance=2.0, lengthscale=0.5)([0.0], [0.0, 0.5])
        tensor([[2.0000, 1.2131]])
    """

    def correlation(self, squared_distance: Tensor) -> Tensor:
        return (-0.5 * squared_distance).exp()


class Exponential(Kernel):
    """`variance * exp(-r)`. On a line it gives the Ornstein-Uhlenbeck process, which is Markov.

    Example:
        >>> rv.kernels.Exponential(lengthscale=5.0)([[0.0, 0.0]], [[3.0, 4.0]])
        tensor([[0.3679]])
    """

    def correlation(self, squared_distance: Tensor) -> Tensor:
        return matern_correlation(0.5, squared_distance)

    @property
    def _is_exponential(self) -> bool:
        return type(self).correlation is Exponential.correlation


class Matern(Kernel):
    """`variance * 2^(1 - nu) z^nu K_nu(z) / Gamma(nu)` with `z = sqrt(2 nu) r`.

    Paths have `ceil(nu) - 1` derivatives. `nu = 1/2` is the exponential kernel, and the limit of
    large `nu` is the squared exponential.

    Args:
        nu: the smoothness, positive. The numbers 0.5, 1.5, 2.5, ... take the closed form. A tensor
            may have batch axes and a gradient.

    Example:
        >>> rv.kernels.Matern(1.5)([0.0], [1.0]), rv.kernels.Matern(1.0)([0.0], [1.0])
        (tensor([[0.4834]]), tensor([[0.4443]]))
    """

    def __init__(
        self,
        nu: TensorLike,
        variance: TensorLike = 1.0,
        lengthscale: TensorLike = 1.0,
        *,
        ard: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self.nu = float(nu) if isinstance(nu, numbers.Real) else snapshot(nu)
        super().__init__(variance, lengthscale, ard=ard, validate_args=validate_args)

    def correlation(self, squared_distance: Tensor) -> Tensor:
        if isinstance(self.nu, float):
            return matern_correlation(self.nu, squared_distance)
        nu, _ = as_tensors(nu=self.nu, distances=squared_distance)
        return matern_correlation(nu[..., None, None], squared_distance)

    @property
    def _is_exponential(self) -> bool:
        closed_form = isinstance(self.nu, float) and self.nu == 0.5
        return closed_form and type(self).correlation is Matern.correlation

    def _hyperparameters(self) -> dict[str, TensorLike]:
        return {**super()._hyperparameters(), "nu": self.nu}


def as_points(name: str, inputs: Tensor) -> Tensor:
    """Inputs of shape `(m,)` or `(..., m, p)`, in the second form."""
    if inputs.dim() == 0 or (inputs.dim() > 1 and inputs.shape[-1] == 0):
        raise ValueError(
            f"{name} must have shape (m,) or (..., m, p), but got {tuple(inputs.shape)}"
        )
    return inputs[:, None] if inputs.dim() == 1 else inputs
