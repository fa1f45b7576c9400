"""The Gaussian, t and Clayton copulas."""

from functools import partial

import numpy as np
import pyvinecopulib as pv
from statsmodels.distributions.copula import api as sm

import torchrandvec as rv
from torchrandvec.core import noise
from torchrandvec.core.noise import gamma

from ..row import Row, Work, same_law, same_values
from .matrix import covariance

DF, THETA = 4.5, 2.0


def correlation(d):
    matrix = covariance(d)
    size = np.sqrt(np.diag(matrix))
    matrix = matrix / np.outer(size, size)
    np.fill_diagonal(matrix, 1)
    return matrix


def gaussian(d, setting):
    """Our constructor, statsmodels' copula, pyvinecopulib's or None, and the sampler's noise."""
    matrix = correlation(d)
    ours = partial(rv.GaussianCopula, setting.tensor(matrix), validate_args=setting.validate)
    return ours, sm.GaussianCopula(matrix, d), None, lambda n: noise.normal((n, d), setting.like)


def student(d, setting):
    matrix = correlation(d)
    ours = partial(rv.TCopula, DF, setting.tensor(matrix), validate_args=setting.validate)
    parameters = np.array([[matrix[0, 1]], [DF]])
    pair = pv.Bicop(family=pv.BicopFamily.student, parameters=parameters) if d == 2 else None

    def raw(n):
        gamma.gamma(setting.tensor(DF / 2), (n,))
        return noise.normal((n, d), setting.like)

    return ours, sm.StudentTCopula(matrix, DF, d), pair, raw


def clayton(d, setting):
    ours = partial(rv.ClaytonCopula, setting.tensor(THETA), d, validate_args=setting.validate)
    return ours, sm.ClaytonCopula(THETA, d), None, lambda n: noise.exponential((n, d), setting.like)


def draws(family, d, n, setting):
    build, peer, pair, raw = family(d, setting)
    n, rng = n * setting.scale, np.random.default_rng(0)
    peers = {"statsmodels": lambda: peer.rvs(n, rng=rng)}
    if pair is not None:
        peers["pyvinecopulib"] = lambda: pair.simulate(n, seeds=[1])
    return Work(lambda: build().sample((n,)), peers, same_law, partial(raw, n))


def density(family, d, n, setting):
    build, peer, pair, _ = family(d, setting)
    u = build().sample((n * setting.scale,))
    array = u.cpu().double().numpy()
    peers = {"statsmodels": lambda: peer.logpdf(array)}
    if pair is not None:
        columns = np.asfortranarray(array)
        peers["pyvinecopulib"] = lambda: np.log(pair.pdf(columns))
    return Work(lambda: build().log_prob(u), peers, same_values)


ROWS = [
    Row("Gaussian copula draws, d 10, n 1e5", 2.5, partial(draws, gaussian, 10, 100_000)),
    Row("Gaussian copula density, d 10, n 1e5", 4, partial(density, gaussian, 10, 100_000)),
    Row("t copula draws, df 4.5, d 10, n 1e5", 8, partial(draws, student, 10, 100_000)),
    Row("t copula density, df 4.5, d 10, n 1e5", 10, partial(density, student, 10, 100_000)),
    Row("t copula draws, df 4.5, d 2, n 5e5", 5, partial(draws, student, 2, 500_000)),
    Row("t copula density, df 4.5, d 2, n 5e5", 10, partial(density, student, 2, 500_000)),
    Row("Clayton copula draws, d 10, n 1e5", 1.5, partial(draws, clayton, 10, 100_000)),
    Row("Clayton copula density, d 10, n 1e5", 2.5, partial(density, clayton, 10, 100_000)),
]
