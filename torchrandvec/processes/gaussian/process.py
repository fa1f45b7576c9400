"""Gaussian processes."""

import torch
from torch import Tensor
from torch.distributions import constraints as stock

from ...core.parameters import TensorLike
from ...core.validation import require, require_finite, validating
from .evaluation import Evaluation, Mean, Observation
from .kernels import Kernel
from .path import GaussianPath
from .recipe import Recipe, as_doubles, brief, snapshot


class GaussianProcess(Recipe):
    """A random function whose values at any inputs are jointly normal.

    Calling it on inputs gives a distribution. Inputs on a line have the shape `(m,)`, and any
    others `(..., m, p)`. The algebra is exact and dense, except for the exponential kernel on a
    line; sparse approximations are left to GPyTorch.

    Args:
        kernel: the covariance function, from `torchrandvec.kernels`.
        mean: a constant, or a function from the inputs to values of shape `(..., m)`. Default 0.
        validate_args: whether to check values, here and in the distributions that it gives.

    Example:
        >>> prior = rv.GaussianProcess(rv.kernels.Matern(2.5, lengthscale=0.3))
        >>> posterior = prior.condition([0, 0.4, 1], [1, 3, 2])
        >>> law = posterior([0.4, 0.7])
        >>> law.mean, law.variance.round(decimals=4)
        (tensor([3.0000, 2.3012]), tensor([0.0000, 0.5092]))
    """

    def __init__(
        self, kernel: Kernel, mean: Mean = None, validate_args: bool | None = None
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise ValueError(f"kernel must be an instance of kernels.Kernel, but got {kernel!r}")
        self.kernel, self.mean, self.validate_args = kernel, snapshot(mean), validate_args
        self.observations: tuple[Observation, ...] = ()
        if validating(validate_args) and mean is not None and not callable(mean):
            require_finite("mean", *as_doubles(mean=mean))

    def __call__(
        self, times: TensorLike, noise: TensorLike = 0.0, *, nugget: TensorLike | None = None
    ) -> GaussianPath:
        """The law of the values at `times`, each seen through noise of the variance `noise`."""
        return GaussianPath(self, times, noise, self.validate_args, nugget=nugget)

    def condition(
        self,
        times: TensorLike,
        values: TensorLike,
        noise: TensorLike = 0.0,
        *,
        nugget: TensorLike | None = None,
    ) -> "GaussianProcess":
        """The process given that it took `values` at `times`, up to independent normal noise.

        Lists and arrays are copied. Tensors are held as they are, with their gradients.

        Args:
            times: the observed inputs, of shape `(n,)` or `(..., n, p)`.
            values: of shape `(..., n)`.
            noise: the noise's variance, which broadcasts against `values`. At 0 they are
                interpolated.
            nugget: a further variance, as in `GaussianPath`; `observation_nugget` reports it.
        """
        posterior = self.__copy__()
        posterior.observations = (
            *self.observations,
            Observation(*snapshot([times, values, noise, nugget])),
        )
        evaluation = Evaluation(posterior, times, validating(self.validate_args))
        if validating(self.validate_args):
            require_finite("values", *as_doubles(values=values))
            variances = {"noise": noise, "nugget": 0.0 if nugget is None else nugget}
            for name, variance in zip(variances, as_doubles(**variances)):
                require(name, variance, stock.nonnegative)
            with torch.no_grad():
                evaluation.require_interpolation()
        return posterior

    @property
    def observation_nugget(self) -> Tensor:
        """What is added to each observation's noise, of shape `(..., n)`, in float64."""
        if not self.observations:
            raise ValueError("only a conditioned process has an observation_nugget")
        return Evaluation(self, self.observations[0].times, False).observed.nugget

    def mean_and_variance(self, times: TensorLike) -> tuple[Tensor, Tensor]:
        """The moments at each of `times`, without forming their covariance matrix."""
        evaluation = Evaluation(self, times, validating(self.validate_args))
        mean, variance = evaluation.moments()
        shape = (*evaluation.batch_shape, evaluation.points.shape[-2])
        dtype = evaluation.times.dtype
        return mean.to(dtype).expand(shape), variance.to(dtype).expand(shape)

    def __repr__(self) -> str:
        given = f", conditioned on {len(self.observations)} set(s)" if self.observations else ""
        return f"{type(self).__name__}({self.kernel!r}, mean={brief(self.mean)}{given})"
