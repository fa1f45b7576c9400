"""The Gaussian, t and Clayton copulas."""

from functools import partial

import numpy as np
import pyvinecopulib as pv
import torch
from statsmodels.distributions.copula import api as sm

import torchrandvec as rv
from torchrandvec.core import noise
from torchrandvec.core.noise import gamma

from .. import jax_peers
from ..inputs import correlation, correlations
from ..row import Row, Work, same_law, same_values
from .directional import training_step

DF, THETA = 4.5, 2.0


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
    if family is gaussian:
        peers |= jax_peers.draws(jax_peers.GAUSSIAN_COPULA, [peer.corr], n, setting)
    if pair is not None:
        peers["pyvinecopulib"] = lambda: pair.simulate(n, seeds=[1])
    return Work(lambda: build().sample((n,)), peers, same_law, partial(raw, n))


def density(family, d, n, setting):
    build, peer, pair, _ = family(d, setting)
    u = build().sample((n * setting.scale,))
    array = u.cpu().double().numpy()
    peers = {"statsmodels": lambda: peer.logpdf(array)}
    if family is gaussian:
        peers |= jax_peers.densities(jax_peers.GAUSSIAN_COPULA, [peer.corr], array, setting)
    if pair is not None:
        columns = np.asfortranarray(array)
        peers["pyvinecopulib"] = lambda: np.log(pair.pdf(columns))
    return Work(lambda: build().log_prob(u), peers, same_values)


def usable(ours, theirs):
    """The baseline is another law, so the gradients of both only have to be usable."""
    assert all(each.isfinite().all() and each.any() for each in (*ours, *theirs))


def beside_gaussian(build, count, d, setting):
    """`build(cls, parameters)` for the t copula, with a `df` for each matrix, and the Gaussian."""
    matrices = correlations(count, d).to(setting.device)
    df = torch.linspace(3, 8, count, device=setting.device)
    baseline = {"our Gaussian copula (baseline)": build(rv.GaussianCopula, [matrices])}
    return Work(build(rv.TCopula, [df, matrices]), baseline, usable)


def training(setting):
    build = partial(training_step, validate=setting.validate)
    return beside_gaussian(build, 256 * setting.scale, 4, setting)


def mixture_scores(setting):
    generator = torch.Generator().manual_seed(0)
    u = rv.TCopula(DF, correlations(1, 10)).sample((4096 * setting.scale,), generator=generator)
    u, weights = (
        u.to(setting.device),
        torch.rand(len(u), 32, generator=generator).to(setting.device),
    )

    def build(cls, parameters):
        parameters = [each.clone().requires_grad_() for each in parameters]

        def score():
            scores = cls(*parameters, validate_args=setting.validate).log_prob(u)
            return torch.autograd.grad(scores, parameters, weights)

        return score

    return beside_gaussian(build, 32, 10, setting)


def fit(setting):
    u = rv.TCopula(DF, setting.tensor(correlation(200))).sample((10_000 * setting.scale,))

    def fitted(df):
        return rv.TCopula.fit(u, df, validate_args=setting.validate).correlation_matrix

    def check(ours, theirs):
        np.testing.assert_allclose(ours, theirs, atol=0.01)

    return Work(partial(fitted, None), {"df held (baseline)": partial(fitted, DF)}, check)


ROWS = [
    Row("Gaussian copula draws, d 10, n 1e5", 3, partial(draws, gaussian, 10, 100_000)),
    Row("Gaussian copula density, d 10, n 1e5", 4, partial(density, gaussian, 10, 100_000)),
    Row("t copula draws, df 4.5, d 10, n 1e5", 8, partial(draws, student, 10, 100_000)),
    Row("t copula density, df 4.5, d 10, n 1e5", 10, partial(density, student, 10, 100_000)),
    Row("t copula draws, df 4.5, d 2, n 5e5", 5, partial(draws, student, 2, 500_000)),
    Row("t copula density, df 4.5, d 2, n 5e5", 10, partial(density, student, 2, 500_000)),
    Row("t copula training step, 256 sets, d 4, float32", 0.3, training, needs_grad=True),
    Row(
        "t copula mixture scores with backward, 4096 x 32, d 10, float32",
        0.05,
        mixture_scores,
        needs_grad=True,
    ),
    Row("t copula fit, d 200, n 1e4", 0.12, fit),
    Row("Clayton copula draws, d 10, n 1e5", 1.5, partial(draws, clayton, 10, 100_000)),
    Row("Clayton copula density, d 10, n 1e5", 2.5, partial(density, clayton, 10, 100_000)),
]
