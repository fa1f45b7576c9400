"""Pyro statements for the two conjugate priors."""

from typing import Any

import pyro
from torch import Tensor

from ..core.parameters import TensorLike
from .mniw import MatrixNormalInverseWishart
from .niw import NormalInverseWishart
from .stats import GaussianStats


def sample_niw(name: str, niw: NormalInverseWishart, **options: Any) -> tuple[Tensor, Tensor]:
    """One Pyro site for a mean and a covariance, in a model or a guide.

    `options`, such as `obs` and `infer`, go to `pyro.sample`; the site's value is packed.

    Example:
        >>> prior = rv.NormalInverseWishart(torch.zeros(2), 1, 4, torch.eye(2))
        >>> mean, covariance = rv.sample_niw("theta", prior)
        >>> mean.shape, covariance.shape
        (torch.Size([2]), torch.Size([2, 2]))
    """
    return NormalInverseWishart.unpack(pyro.sample(name, niw, **options))


def observe_niw(
    name: str,
    prior: NormalInverseWishart,
    data: TensorLike | GaussianStats,
    weights: TensorLike | None = None,
) -> NormalInverseWishart:
    """Observe Gaussian rows with their mean and covariance integrated out; return the posterior.

    The log evidence enters the model as a `pyro.factor`. The rows are not independent once the
    parameters are gone, so they go in no plate; a plate over groups is a batch axis of `data`.

    Example:
        >>> prior = rv.NormalInverseWishart(torch.zeros(2), 1, 4, torch.eye(2))
        >>> with pyro.poutine.trace():
        ...     posterior = rv.observe_niw("x", prior, torch.randn(50, 2))
        >>> posterior.df
        tensor(54.)
    """
    return _observe(name, NormalInverseWishart, prior, data, weights)


def sample_mniw(
    name: str, prior: MatrixNormalInverseWishart, **options: Any
) -> tuple[Tensor, Tensor]:
    """One Pyro site for a regression's coefficients and covariance, like `sample_niw`.

    Example:
        >>> prior = rv.MatrixNormalInverseWishart(torch.zeros(3, 2), torch.eye(3), 4, torch.eye(2))
        >>> coefficients, covariance = rv.sample_mniw("theta", prior)
        >>> coefficients.shape, covariance.shape
        (torch.Size([3, 2]), torch.Size([2, 2]))
    """
    return MatrixNormalInverseWishart.unpack(pyro.sample(name, prior, **options))


def observe_mniw(
    name: str,
    prior: MatrixNormalInverseWishart,
    x: TensorLike | GaussianStats,
    y: TensorLike | None = None,
    weights: TensorLike | None = None,
) -> MatrixNormalInverseWishart:
    """Observe a regression with its parameters integrated out, like `observe_niw`.

    The arguments after `prior` are those of its `posterior`, which is returned.

    Example:
        >>> prior = rv.MatrixNormalInverseWishart(torch.zeros(3, 2), torch.eye(3), 4, torch.eye(2))
        >>> with pyro.poutine.trace():
        ...     posterior = rv.observe_mniw("y", prior, torch.randn(50, 3), torch.randn(50, 2))
        >>> posterior.df
        tensor(54.)
    """
    return _observe(name, MatrixNormalInverseWishart, prior, x, y, weights)


def _observe(name: str, kind: type, prior: Any, *data: Any) -> Any:
    if not isinstance(prior, kind):
        raise ValueError(f"prior must be a {kind.__name__}, but got {type(prior).__name__}")
    posterior, evidence = prior._observe(*data)  # type: ignore[attr-defined]
    pyro.factor(name, evidence)
    return posterior
