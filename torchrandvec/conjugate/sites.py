"""Pyro statements for the normal-inverse-Wishart."""

from typing import Any

import pyro
from torch import Tensor

from ..core.calls import public_call
from ..core.parameters import TensorLike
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


@public_call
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
    if not isinstance(prior, NormalInverseWishart):
        raise ValueError(f"prior must be a NormalInverseWishart, but got {type(prior).__name__}")
    posterior, evidence = prior._observe(data, weights)
    pyro.factor(name, evidence)
    return posterior
