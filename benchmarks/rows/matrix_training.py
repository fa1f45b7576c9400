"""Matrix laws in a loop: training steps, mixture scores and collapsed Gibbs sampling."""

import math
from functools import partial

import numpy as np
import torch
from scipy.special import gammaln

import torchrandvec as rv

from .. import jax_peers
from ..row import Row, Work


def covariances(count, d, seed=0):
    root = torch.randn(count, d, 2 * d, generator=torch.Generator().manual_seed(seed))
    matrices = root @ root.mT / (2 * d) + torch.eye(d) / 2
    return (matrices + matrices.mT) / 2


def training(cls, builders, make_parameters, setting):
    """Build, `rsample`, `log_prob` and backward. The gradient in a scale is free of noise."""
    parameters = make_parameters(256 * setting.scale)
    peers = jax_peers.steps(builders, [each.numpy() for each in parameters], setting)
    leaves = [setting.tensor(each).requires_grad_() for each in parameters]

    def step():
        law = cls(*leaves, validate_args=setting.validate)
        return torch.autograd.grad(law.log_prob(law.rsample()).sum(), leaves)

    def check(ours, theirs):
        np.testing.assert_allclose(ours[-1], theirs[-1], rtol=1e-3, atol=1e-3)

    return Work(step, peers, check)


def matrix_normals(count):
    return covariances(count, 4, 2), covariances(count, 4), covariances(count, 4, 1)


def inverse_wisharts(count):
    return torch.linspace(8, 9, count), covariances(count, 4)


def one_product(sign, x, df, scale):
    """The log density as one would write it by hand, in float32: `sign` is -1 for the inverse."""
    d = x.shape[-1]
    of_x, of_scale = (torch.linalg.cholesky(each) for each in (x, scale))
    log_x, log_scale = (each.diagonal(0, 1, 2).log().sum(-1) for each in (of_x, of_scale))
    if sign > 0:
        scale = torch.cholesky_inverse(of_scale)
    else:
        x = torch.cholesky_inverse(of_x)
    constant = df * (d / 2 * math.log(2) + sign * log_scale) + (df / 2).mvlgamma(d)
    return (sign * df - d - 1) * log_x[:, None] - x.flatten(1) @ scale.flatten(1).T / 2 - constant


def mixture_scores(cls, sign, setting):
    """4096 matrices under 32 components, with backward."""
    parameters = torch.linspace(8, 20, 32), covariances(32, 6)
    parameters = [each.to(setting.device).requires_grad_() for each in parameters]
    x = covariances(4096 * setting.scale, 6, 1).to(setting.device)
    weights = torch.rand(len(x), 32, generator=torch.Generator().manual_seed(0)).to(x.device)

    def with_backward(score):
        scores = score(*parameters)
        torch.autograd.grad(scores, parameters, weights)
        return scores.detach()

    def ours(df, scale):
        return cls(df, scale, validate_args=setting.validate).log_prob(x[:, None])

    peers = {"one product (baseline)": partial(with_backward, partial(one_product, sign, x))}
    check = partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-3)
    return Work(partial(with_backward, ours), peers, check)


def gibbs_step(setting):
    """Remove a row from its cluster, score it under all five, and add it to the best."""
    d, clusters, k, df = 2, 5, 0.5, 4.0
    labels = np.arange(200) % clusters
    array = np.random.default_rng(0).normal(size=(200, d)) + 3 * labels[:, None]
    data, loc, scale = (setting.tensor(each) for each in (array, np.zeros(d), np.eye(d)))
    prior = rv.NormalInverseWishart(loc, k, df, scale, validate_args=setting.validate)
    stats, row, x = rv.GaussianStats.from_labels(data, labels, clusters), data[7], array[7]
    members = np.eye(clusters)[labels].T
    sums = members.sum(1), members @ array, np.einsum("kn,ni,nj->kij", members, array, array)

    def ours():
        rest = stats.add_at(labels[7], row, -1)
        scores = prior.predictive_log_prob(row, rest)
        rest.add_at(int(scores.argmax()), row)
        return scores

    def by_hand():
        count, first, second = sums
        for total, term in zip(sums, (1, x, np.outer(x, x))):
            total[labels[7]] -= term
        mean, nu = first / (k + count)[:, None], df + count - d + 1
        scatter = np.eye(d) + second - first[:, :, None] * mean[:, None]
        factor = np.linalg.cholesky(scatter * ((1 + 1 / (k + count)) / nu)[:, None, None])
        distance = np.square(np.linalg.solve(factor, (x - mean)[:, :, None])).sum((1, 2))
        scores = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * np.log(nu * np.pi)
        scores -= np.log(factor.diagonal(0, 1, 2)).sum(1) + (nu + d) / 2 * np.log1p(distance / nu)
        for total, term in zip(sums, (1, x, np.outer(x, x))):
            total[scores.argmax()] += term
        return scores

    return Work(ours, {"NumPy (baseline)": by_hand}, partial(np.testing.assert_allclose, rtol=1e-5))


ROWS = [
    Row(
        f"{cls.__name__} mixture scores, 4096 x 32, d 6, float32",
        0.4,
        partial(mixture_scores, cls, sign),
        needs_grad=True,
    )
    for cls, sign in ((rv.Wishart, 1), (rv.InverseWishart, -1))
] + [
    Row(
        "MatrixNormal training step, 256 of 4 x 4",
        1.5,
        partial(training, rv.MatrixNormal, jax_peers.MATRIX_NORMAL, matrix_normals),
        needs_grad=True,
    ),
    Row(
        "InverseWishart training step, 256 of 4 x 4",
        4,
        partial(training, rv.InverseWishart, jax_peers.INVERSE_WISHART, inverse_wisharts),
        needs_grad=True,
    ),
    Row("Collapsed Gibbs step, 5 clusters, d 2", 0.12, gibbs_step),
]
