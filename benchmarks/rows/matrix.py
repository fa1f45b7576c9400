"""Wishart, inverse Wishart, LKJ, matrix normal and t, and the conjugate update."""

from functools import partial

import numpy as np
import torch
from scipy import stats

import torchrandvec as rv
from torchrandvec.core import noise
from torchrandvec.core.noise import gamma

from .. import jax_peers
from ..inputs import covariance
from ..row import Row, Work, same_law, same_values


def bartlett_floor(d, n, setting):
    gamma.gamma(setting.tensor(5.0), (n * d,))
    noise.normal((n * d * (d - 1) // 2,), setting.like)
    return setting.like.new_empty(n, d, d).fill_(1)


def wishart_draws(inverse, d, n, setting):
    df, scale, n = d + 7.0, covariance(d), n * setting.scale
    cls, tensor = rv.InverseWishart if inverse else rv.Wishart, setting.tensor(scale)
    oracle, rng = stats.invwishart if inverse else stats.wishart, np.random.default_rng(0)
    peers = {"SciPy": lambda: oracle.rvs(df, scale, size=n, random_state=rng)}
    builders = jax_peers.INVERSE_WISHART if inverse else jax_peers.WISHART
    peers |= jax_peers.draws(builders, (df, scale), n, setting)
    if not inverse:
        arguments = [torch.tensor(each, dtype=setting.dtype) for each in (df, scale)]
        stock = partial(torch.distributions.Wishart, *arguments, validate_args=False)
        peers["torch"] = lambda: stock().sample((n,))
    return Work(
        lambda: cls(df, tensor, validate_args=setting.validate).sample((n,)),
        peers,
        same_law,
        partial(bartlett_floor, d, n, setting),
    )


def inverse_wishart_density(d, n, setting):
    df, scale = d + 7.0, covariance(d)
    tensor = setting.tensor(scale)
    x = rv.InverseWishart(df, tensor).sample((n * setting.scale,))
    array = np.moveaxis(x.cpu().numpy(), 0, -1)
    arguments = jax_peers.INVERSE_WISHART, (df, scale), x.cpu().numpy(), setting
    return Work(
        lambda: rv.InverseWishart(df, tensor, validate_args=setting.validate).log_prob(x),
        {"SciPy": lambda: stats.invwishart.logpdf(array, df, scale)}
        | jax_peers.with_spare_workers(jax_peers.densities, *arguments),
        same_values,
    )


def matrix_normal(setting):
    arrays = np.linspace(-1, 1, 200).reshape(20, 10), covariance(20), covariance(10)
    tensors = [setting.tensor(each) for each in arrays]
    build = partial(rv.MatrixNormal, *tensors, validate_args=setting.validate)
    return arrays, build, 10_000 * setting.scale


def matrix_normal_draws(setting):
    arrays, build, n = matrix_normal(setting)
    rng = np.random.default_rng(0)
    return Work(
        lambda: build().sample((n,)),
        {"SciPy": lambda: stats.matrix_normal.rvs(*arrays, size=n, random_state=rng)}
        | jax_peers.draws(jax_peers.MATRIX_NORMAL, arrays, n, setting),
        same_law,
        lambda: noise.normal((n, 20, 10), setting.like),
    )


def matrix_normal_density(setting):
    arrays, build, n = matrix_normal(setting)
    x = build().sample((n,))
    array = x.cpu().numpy()
    peers = {"SciPy": lambda: stats.matrix_normal.logpdf(array, *arrays)}
    peers |= jax_peers.densities(jax_peers.MATRIX_NORMAL_DENSITY, arrays, array, setting)
    return Work(lambda: build().log_prob(x), peers, same_values)


def matrix_t(draws, setting):
    arrays, _, n = matrix_normal(setting)
    tensors = [setting.tensor(each) for each in arrays]
    build = partial(rv.MatrixStudentT, 6.0, *tensors, validate_args=setting.validate)
    if draws:
        rng = np.random.default_rng(0)
        peers = {"SciPy": lambda: stats.matrix_t.rvs(*arrays, df=6.0, size=n, random_state=rng)}
        floor = partial(noise.normal, (n, 20 * 10 + 10 * 11 // 2), setting.like)
        return Work(lambda: build().sample((n,)), peers, same_law, floor)
    x = build().sample((n,))
    array = x.cpu().numpy()
    peers = {"SciPy": lambda: stats.matrix_t.logpdf(array, *arrays, df=6.0)}
    return Work(lambda: build().log_prob(x), peers, same_values)


def lkj_draws(setting):
    d, n, concentration = 5, 100_000 * setting.scale, setting.tensor(2.0)
    stock = partial(torch.distributions.LKJCholesky, d, torch.tensor(2.0).double(), False)

    def check(ours, theirs):
        """torch's sampler has the right law only in the first two rows."""
        same_law(ours[:, 1, :2], theirs[:, 1, :2])
        rows, cols = np.tril_indices(d, -1)
        correlations = (ours @ ours.swapaxes(1, 2))[:, rows, cols]
        np.testing.assert_allclose(correlations.var(0), 1 / (2 * 2.0 + d - 1), rtol=0.02)

    return Work(
        lambda: rv.LKJCholesky(d, concentration, setting.validate).sample((n,)),
        {"torch": lambda: stock().sample((n,))},
        check,
        partial(bartlett_floor, d, n, setting),
    )


def niw_posterior(setting):
    n, d = 1_000_000 * setting.scale, 10
    array = np.random.default_rng(0).normal(5.0, 1.0, (n, d))
    data, loc, scale = (setting.tensor(each) for each in (array, np.zeros(d), np.eye(d)))

    def ours():
        prior = rv.NormalInverseWishart(loc, 1, d + 2, scale, validate_args=setting.validate)
        return prior.posterior(data).scale_matrix

    def check(posterior_scale, cov):
        mean = array.mean(0)
        same_values(posterior_scale, np.eye(d) + (n - 1) * cov + n / (n + 1) * np.outer(mean, mean))

    return Work(ours, {"numpy.cov (baseline)": lambda: np.cov(array, rowvar=False)}, check)


ROWS = [
    Row("InverseWishart draws, d 3, n 1e5", 20, partial(wishart_draws, True, 3, 100_000)),
    Row("InverseWishart density, d 3, n 1e5", 200, partial(inverse_wishart_density, 3, 100_000)),
    Row("InverseWishart draws, d 30, n 2000", 1.5, partial(wishart_draws, True, 30, 2000)),
    Row("InverseWishart density, d 30, n 2000", 3, partial(inverse_wishart_density, 30, 2000)),
    Row("Wishart draws, d 3, n 1e5", 10, partial(wishart_draws, False, 3, 100_000)),
    Row("Wishart draws, d 30, n 2000", 1.5, partial(wishart_draws, False, 30, 2000)),
    Row("MatrixNormal draws, 20 x 10, n 1e4", 2, matrix_normal_draws),
    Row("MatrixNormal density, 20 x 10, n 1e4", 5, matrix_normal_density),
    Row("MatrixStudentT draws, 20 x 10, n 1e4", 3, partial(matrix_t, True)),
    Row("MatrixStudentT density, 20 x 10, n 1e4", 3, partial(matrix_t, False)),
    Row("LKJCholesky draws, d 5, n 1e5", 3, lkj_draws),
    Row("NIW posterior, d 10, n 1e6", 1.5, niw_posterior),
]
