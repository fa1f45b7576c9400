"""Copula CDFs: exact in two dimensions, and within their stated error above."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.testing import assert_close

import torchrandvec as rv
from tests.copulas import oracles
from tests.support.cases import correlation, seeded
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.cpu import blocks


def double(values, requires_grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=requires_grad)


def elliptical(df, matrix):
    return rv.GaussianCopula(matrix) if df is None else rv.TCopula(df, matrix)


def pair(rho):
    rho = torch.as_tensor(rho, dtype=torch.float64)
    return torch.where(torch.eye(2, dtype=torch.bool), 1.0, rho[..., None, None])


def laws(d, value=None):
    value = double(2.5) if value is None else value
    clayton = rv.ClaytonCopula(value, d)
    matrix = correlation(d).to(value.dtype)
    return [
        elliptical(None, matrix),
        elliptical(value, matrix),
        clayton,
        rv.SurvivalCopula(clayton),
    ]


@pytest.mark.parametrize(
    ("df", "rho", "u", "v"),
    [
        (None, 0.5, 0.3, 0.8),
        (None, 0.5, 1e-20, 1e-20),
        (None, -0.9, 0.01, 0.02),
        (None, 0.999999, 0.2, 0.2001),
        (None, -0.3, 0.3, 0.7000001),
        (4.5, 0.6, 0.3, 0.9),
        (4.5, -0.6, 1e-12, 1e-11),
        (0.7, 0.2, 0.1, 0.9001),
        (0.1, 0.8, 1e-35, 1e-35),
    ],
)
def test_bivariate_cdf_keeps_relative_accuracy(df, rho, u, v):
    expected = float(oracles.elliptical_cdf(u, v, rho, mp.inf if df is None else df))
    value, error = elliptical(df, pair(rho)).cdf_with_error([u, v])
    assert value.item() == pytest.approx(expected, rel=1e-9, abs=0) and error == 0


@pytest.mark.parametrize("df", [None, 0.02, 3, math.inf])
def test_orthant_probabilities_at_the_medians(df, dtype):
    rho = double([-0.999, -0.4, 0, 0.5, 0.999])
    got = elliptical(df, pair(rho).to(dtype)).cdf([0.5, 0.5])
    assert got.dtype == dtype
    assert_right(got, 1 / 4 + rho.asin() / (2 * math.pi))
    matrix = correlation(3)
    value, error = elliptical(df, matrix.to(dtype)).cdf_with_error([0.5] * 3)
    expected = 1 / 8 + matrix.triu(1).asin().sum() / (4 * math.pi)
    assert 0 < error < 1e-4 and (value - expected).abs() < 5 * error + 1e-7


@pytest.mark.parametrize("point", [[0.5, 0.5], [0.25, 0.75], [0.02, 0.4]])
def test_bivariate_derivatives_give_the_conditional_cdf_and_the_density(point):
    for law in laws(2):
        u = double(point, requires_grad=True)
        (slopes,) = torch.autograd.grad(law.cdf(u), u, create_graph=True)
        assert_right(slopes[0], law.rosenblatt(point)[1])
        assert_right(slopes[1], law.rosenblatt(point[::-1])[1])
        assert_right(torch.autograd.grad(slopes[0], u)[0][1], law.log_prob(point).exp())


@pytest.mark.parametrize("d", [2, 3])
def test_gradients_agree_with_differences(d):
    to_matrix = torch.distributions.transform_to(rv.constraints.correlation_matrix)

    def cdfs(value, entries, u):
        matrix = to_matrix(entries)
        family = [rv.GaussianCopula(matrix), rv.TCopula(value, matrix), *laws(d, value)[2:]]
        return torch.stack([law.cdf(u, num_points=64) for law in family])

    inputs = 2.5, [0.8, -0.3, 0.5][: d * (d - 1) // 2], [0.3, 0.7, 0.55][:d]
    assert torch.autograd.gradcheck(cdfs, [double(each, requires_grad=True) for each in inputs])


@pytest.mark.parametrize("d", [2, 3])
def test_faces_of_the_cube(d, dtype):
    value = torch.tensor(0.7, dtype=dtype, requires_grad=True)
    u = torch.ones(4, d, dtype=dtype)
    u[1, 0], u[2, -1], u[3] = 0.3, 0, 0
    u.requires_grad_()
    for law in laws(d, value):
        got = law.cdf(u)
        assert_right(got, [1, 0.3, 0, 0])
        assert (got[2:] == 0).all()
        gradients = torch.autograd.grad(got.sum(), [u, value], materialize_grads=True)
        assert all(each.isfinite().all() for each in gradients)


def equicorrelated_cdf(u, rho, df):
    """Given a common normal factor and the chi-square, the coordinates are independent."""
    factor, weights = np.polynomial.hermite_e.hermegauss(150)

    def normal(x):
        given = stats.norm.cdf((x - math.sqrt(rho) * factor[:, None]) / math.sqrt(1 - rho))
        return given.prod(1) @ weights / weights.sum()

    if df is None:
        return normal(stats.norm.ppf(u))
    x, log_square = stats.t.ppf(u, df), np.linspace(-30, 5, 351)
    chances = [normal(x * math.sqrt(math.exp(s) / df)) for s in log_square]
    density = stats.chi2.pdf(np.exp(log_square), df) * np.exp(log_square)
    return integrate.trapezoid(density * chances, log_square)


@pytest.mark.parametrize("df", [None, 3.5])
@pytest.mark.parametrize("u", [np.linspace(0.95, 0.4, 10), np.array([0.3, 1e-6, 0.9, 1e-5])])
def test_quasi_monte_carlo_is_reproducible_and_within_its_error(df, u):
    law = elliptical(df, 0.5 + 0.5 * torch.eye(len(u), dtype=torch.float64))
    state = torch.get_rng_state()
    value, error = law.cdf_with_error(u)
    assert torch.equal(torch.get_rng_state(), state) and law.cdf(u) == value
    assert abs(value - equicorrelated_cdf(u, 0.5, df)) < 5 * error < 5e-3 * value
    assert law.cdf_with_error(u, num_points=256).error > 2 * error


def test_coordinates_are_reordered_together_with_the_matrix():
    matrix, u = correlation(4), np.array([[0.9, 0.2, 0.6, 0.4], [0.3, 0.8, 0.7, 0.5]])
    normal = stats.multivariate_normal.cdf(
        stats.norm.ppf(u), cov=matrix.numpy(), abseps=1e-6, releps=0
    )
    assert_close(rv.GaussianCopula(matrix).cdf(u), double(normal), rtol=0, atol=2e-5)
    student = stats.multivariate_t(shape=matrix.numpy(), df=3, seed=0)
    expected = student.cdf(stats.t.ppf(u, 3), maxpts=100_000, random_state=0)
    assert_close(rv.TCopula(3, matrix).cdf(u), double(expected), rtol=0, atol=5e-5)


def survival_cdf(u, theta):
    subsets = (s for k in range(1, len(u) + 1) for s in itertools.combinations(u, k))
    terms = (
        (-1) ** len(s) * oracles.clayton_cdf([1 - mp.mpf(p) for p in s], theta) for s in subsets
    )
    return float(1 + mp.fsum(terms))


@pytest.mark.parametrize("theta", [0, 1e-9, 2, 1000])
@pytest.mark.parametrize("u", [[0.3, 0.8], [1e-5, 3e-5], [0.7, 0.71, 0.999, 0.2, 0.5]])
def test_clayton_cdf_and_its_survival_form(theta, u):
    law = rv.ClaytonCopula(double(theta), len(u))
    with mp.workdps(40):
        assert law.cdf(u).item() == pytest.approx(oracles.clayton_cdf(u, theta), rel=1e-12, abs=0)
        expected = pytest.approx(survival_cdf(u, theta), rel=1e-9, abs=0)
    assert rv.SurvivalCopula(law).cdf(u).item() == expected
    assert rv.SurvivalCopula(rv.SurvivalCopula(law)).cdf(u) == law.cdf(u)


def test_survival_clayton_in_many_dimensions():
    """Given the gamma frailty `v`, the coordinates are independent."""
    u = np.linspace(0.2, 0.95, 30)

    def given(v):
        return stats.gamma.pdf(v, 1 / 2) * np.prod(-np.expm1(-v * ((1 - u) ** -2 - 1)))

    value, error = rv.SurvivalCopula(rv.ClaytonCopula(2, 30)).cdf_with_error(u)
    assert abs(value - integrate.quad(given, 0, np.inf)[0]) < 5 * error < 1e-3


@pytest.mark.parametrize("d", [2, 3])
def test_batches_blocks_and_the_accelerator_path_agree(d, monkeypatch):
    u = torch.rand(d, 1, d, dtype=torch.float64, generator=seeded())
    values = double([0.5, 2.0, 9.0][:d])
    members = [[law.cdf(u[:, 0], num_points=64) for law in laws(d, value)] for value in values]
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 2048)
    for law, columns in zip(laws(d, values), zip(*members)):
        law, expected = law.expand([d]), torch.stack(columns, 1)
        assert_close(law.cdf(u.repeat(4 if d > 2 else 30, 1, 1), num_points=64)[-d:], expected)
        assert law.cdf(u[:0]).shape == (0, d)
    monkeypatch.undo()
    for law, columns in zip(laws(d, values), zip(*members)):
        with accelerator_path(), torch.device("meta"):
            got = law.expand([d]).cdf(u, num_points=64)
        assert_close(got, torch.stack(columns, 1))


def test_refusals():
    law = rv.GaussianCopula(correlation(3))
    with pytest.raises(ValueError, match="value must be between 0.0 and 1.0"):
        law.cdf([0.5, 1.5, 0.5])
    with pytest.raises(ValueError, match="value must have shape"):
        law.cdf([0.5, 0.5])
    with pytest.raises(ValueError, match="num_points"):
        law.cdf([0.5] * 3, num_points=2)
