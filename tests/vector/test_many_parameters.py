"""Many values under many parameters, as in a mixture: memory, and gradients beside `-inf`."""

import contextlib

import numpy as np
import pytest
import torch
from pyro import distributions as dist
from scipy import stats
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import Meter, measure
from tests.support.cases import covariance, seeded
from tests.support.tf32 import TF32
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.linalg import pairwise

ROWS, SETS, SIZE = 600, 200, 48
each_path = pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])


def noise(*shape):
    return torch.rand(*shape, generator=seeded(), dtype=torch.float64)


TRIL = torch.linalg.cholesky(covariance(SIZE))
TIMES = [i**1.5 / 8 for i in range(1, SIZE + 1)]
LAWS = {
    "normal": (lambda p: rv.MultivariateNormal(p, scale_tril=TRIL.to(p)), 1e3 + noise(SETS, SIZE)),
    "t": (lambda p: rv.MultivariateStudentT(p[..., 0], p, TRIL.to(p)), 3 + noise(SETS, SIZE)),
    "dirichlet": (rv.Dirichlet, 0.5 + noise(SETS, SIZE)),
    "sharp dirichlet": (rv.Dirichlet, 1e6 + 1e3 * noise(SETS, SIZE)),
    "multinomial": (lambda p: rv.Multinomial(60, p), noise(SETS, SIZE)),
    "motion": (lambda p: rv.BrownianMotion(TIMES, p, p), 1 + noise(SETS)),
    "bridge": (lambda p: rv.BrownianBridge(TIMES, 1, 2, p), 1 + noise(SETS)),
    "erdos_renyi": (lambda p: rv.ErdosRenyi(8, p), noise(SETS)),
    "blocks": (lambda p: rv.StochasticBlockModel(range(8), (p + p.mT) / 2), noise(SETS, 8, 8)),
    "labels": (
        lambda p: rv.StochasticBlockModel((6 * p.detach()[..., 0]).long(), (p + p.mT) / 2),
        noise(SETS, 8, 8),
    ),
    "latent": (rv.LatentSpaceGraph, noise(SETS, 8, 2)),
    "dot": (lambda p: rv.LatentSpaceGraph(p, -1, "dot"), noise(SETS, 8, 2)),
}


@each_path
@pytest.mark.parametrize(("build", "parameters"), LAWS.values(), ids=LAWS)
def test_scores_take_the_memory_of_their_table(build, parameters, path):
    narrow = parameters.float().requires_grad_()
    x = build(narrow[0]).sample((ROWS, 1), generator=seeded())
    with path(), TF32() if path is accelerator_path else path(), Meter() as meter:
        scores = build(narrow).log_prob(x)
        (slopes,) = torch.autograd.grad(scores[:, :3].sum(), narrow)
    assert meter.peak < SIZE / 2 * scores.nbytes
    for k in range(3):
        wide = narrow[k].detach().double().requires_grad_()
        expected = build(wide).log_prob(x[:, 0].double())
        assert_close(scores[:, k].double(), expected, rtol=2e-5, atol=2e-5)
        (slope,) = torch.autograd.grad(expected.sum(), wide)
        assert_close(slopes[k].double(), slope, rtol=1e-3, atol=1e-4 * slope.abs().max().item())


@pytest.mark.parametrize("name", ["normal", "dirichlet", "multinomial", "latent", "motion"])
def test_members_with_values_of_their_own_are_scored_in_blocks(name):
    build, parameters = LAWS[name]
    law = build(parameters.float())
    x = law.sample((8,), generator=seeded())
    x = x.repeat((40 << 20) // x.nbytes, *[1] * (x.dim() - 1))
    assert measure(lambda: law.log_prob(x), warm_up=False).peak < 2 * x.nbytes


def process(kernel):
    return lambda p: rv.GaussianProcess(kernel(p[..., 0], p[..., 1]), p[..., 2])(TIMES, 0.1)


IN_BLOCKS = {
    "dirichlet": lambda p: rv.Dirichlet(1e12 + 1e6 * p),
    "multinomial": lambda p: rv.Multinomial(10**12, 1e6 + p),
    "bridge": lambda p: rv.BrownianBridge(TIMES, *p.unbind(-1)[:3], interval=(0, 50)),
    "tight bridge": lambda p: rv.BrownianBridge(
        TIMES, p[..., 0], p[..., 1], 1e-4, interval=(0, 50)
    ),
    "markov": process(rv.kernels.Exponential),
    "dense": process(rv.kernels.SquaredExponential),
}


@pytest.mark.parametrize("build", IN_BLOCKS.values(), ids=IN_BLOCKS)
def test_scores_that_are_no_product_are_exact_in_bounded_memory(build, monkeypatch):
    monkeypatch.setattr(pairwise, "BLOCK_ELEMENTS", 1 << 17)
    parameters = (1 + noise(20, SIZE)).requires_grad_()
    x = build(parameters[0]).sample((1000, 1), generator=seeded())
    law = build(parameters)
    with Meter() as meter:
        scores = law.log_prob(x)
        slopes = torch.autograd.grad(scores[:, 7].sum(), parameters)
    assert meter.peak < SIZE * scores.nbytes
    expected = build(parameters[7]).log_prob(x[:, 0])
    assert_close(scores[:, 7], expected, rtol=1e-9, atol=0)
    assert_close(slopes, torch.autograd.grad(expected.sum(), parameters), rtol=1e-6, atol=1e-7)


def test_far_values_of_a_heavy_tail_under_many_parameters():
    x = torch.logspace(0, 37, 600)[:, None, None] * torch.tensor([1.0, -2, 3])
    loc = noise(8, 3).float().requires_grad_()
    got = rv.MultivariateStudentT(0.5, loc, TRIL[:3, :3].float()).log_prob(x)
    expected = dist.MultivariateStudentT(0.5, loc.double(), TRIL[:3, :3]).log_prob(x.double())
    assert_close(got, expected.float())
    assert_close(*(torch.autograd.grad(each.sum(), loc) for each in (got, expected)))


# At the number 0 the value is impossible, and at any other it is not.
IMPOSSIBLE = {
    "dirichlet": (lambda p: rv.Dirichlet(torch.stack([2 + p, 1.0 + (p == 0)], -1)), [1, 0]),
    "multinomial": (lambda p: rv.Multinomial(3, torch.stack([p, 1 - p], -1)), [1, 2]),
    "votes": (lambda p: rv.Multinomial(10**6, torch.stack([p, 1 - p], -1)), [5e5, 5e5]),
    "erdos_renyi": (lambda p: rv.ErdosRenyi(2, p), [[0, 1], [1, 0]]),
    "blocks": (lambda p: rv.StochasticBlockModel([0, 0], p[..., None, None]), [[0, 1], [1, 0]]),
    "step": (lambda p: rv.DiscreteStep([-1, 1], torch.stack([p, 1 - p], -1)), -1),
    "poisson": (lambda p: rv.PoissonProcess(p, 2.0), [0.5]),
    "thinned": (lambda p: rv.PoissonProcess(lambda t: p * t, 2.0), [0.5]),
    "mixture": (lambda p: rv.Mixture([1], [dist.Gamma(1.0 + (p == 0), 1 + p)]), 0),
}


@each_path
@pytest.mark.parametrize(("build", "value"), IMPOSSIBLE.values(), ids=IMPOSSIBLE)
def test_an_impossible_component_leaves_the_gradient_of_a_mixture_finite(build, value, path):
    p = torch.tensor([0, 0.5], dtype=torch.float64, requires_grad=True)
    with path():
        scores = build(p).log_prob(value)
        (slopes,) = torch.autograd.grad(scores.logsumexp(0), p)
    assert scores[0] == -torch.inf and slopes[0] == 0
    assert_close(slopes, *torch.autograd.grad(build(p[1]).log_prob(value), p))


@each_path
@pytest.mark.parametrize("far", [1e7, 1e10, 1e18])
@pytest.mark.parametrize("factors", [(), (8,)], ids=["one scale", "many"])
def test_a_far_component_does_not_spoil_the_others(path, far, factors):
    x, loc = noise(600, 1, 2).float(), torch.ones(8, 2)
    loc[-1, 0] = far
    eye = torch.eye(2).expand(*factors, 2, 2)
    expected = dist.Normal(1.0, 1.0).log_prob(x).sum(-1).expand(-1, 7)
    with path():
        assert_close(rv.MultivariateNormal(loc, eye).log_prob(x)[:, :-1], expected)
        matrix = rv.MatrixNormal(loc[..., None], eye, torch.eye(1))
        assert_close(matrix.log_prob(x[..., None])[:, :-1], expected)
        values = torch.cat([x[..., None, :], torch.eye(2).expand(600, 1, 2, 2)], -2)
        scores = rv.NormalInverseWishart(loc, 1.0, 4.0, eye).log_prob(values)[:, :-1]
    of_covariance = stats.invwishart.logpdf(np.eye(2), 4, np.eye(2))
    assert_close(scores, expected + of_covariance)
