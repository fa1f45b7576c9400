"""The Rosenblatt transform, marginals and conditional laws of copulas."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchrandvec as rv
from tests.copulas import oracles
from tests.support.cases import correlation, seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.cpu import blocks

FAMILIES = {
    "gaussian": lambda value: rv.GaussianCopula(correlation(4).to(value.dtype)).expand(value.shape),
    "t": lambda value: rv.TCopula(value, correlation(4).to(value.dtype)),
    "clayton": lambda value: rv.ClaytonCopula(value, 4),
    "survival": lambda value: rv.SurvivalCopula(rv.ClaytonCopula(value, 4)),
}
for_families = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
U = [0.3, 0.9, 0.15, 0.6]


def double(values, requires_grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=requires_grad)


@for_families
def test_the_jacobian_is_triangular_and_its_determinant_is_the_density(family):
    law = family(double(1.7))
    for u in (double(U), double([0.5] * 4)):
        jacobian = torch.autograd.functional.jacobian(law.rosenblatt, u)
        assert_close(jacobian, jacobian.tril())
        assert_right(jacobian.diagonal().log().sum(), law.log_prob(u))
        assert_right(law.rosenblatt(u)[0], u[0])


@for_families
def test_draws_become_independent_uniforms_and_come_back(family, dtype):
    law = family(torch.tensor([0.01, 0.3, 2, 60], dtype=dtype))
    u = law.sample((4, 400), generator=seeded())
    w = law.rosenblatt(u)
    assert w.dtype == dtype and w.shape == u.shape
    assert stats.kstest(w.view(-1, 16).numpy(), "uniform").pvalue.min() > 1e-4
    assert_mean(((w - 0.5) * (w.roll(1, -1) - 0.5)).view(-1, 16).double(), 0.0, "covariance")
    tolerance = 1e-9 if dtype == torch.float64 else 1e-3
    assert_close(law.inverse_rosenblatt(w[0]), u[0], rtol=tolerance, atol=0)
    with accelerator_path(), torch.device("meta"):
        plain = law.rosenblatt(u[0, :5]), law.inverse_rosenblatt(w[0, :5])
    assert_close(plain, (w[0, :5], u[0, :5]), rtol=tolerance, atol=0)
    assert law.rosenblatt(u[:0]).shape == law.inverse_rosenblatt(u[:0]).shape == (0, 400, 4, 4)


@for_families
def test_blocks_give_the_same_transform(family, monkeypatch):
    law = family(double([0.5, 3.0])).expand([3, 2])
    u = torch.rand(5, 40, 1, 1, 4, generator=seeded())
    whole = law.rosenblatt(u)
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 512)
    assert_close(law.rosenblatt(u), whole)


@for_families
def test_gradients_of_both_transforms(family):
    def both(value, u):
        return family(value).rosenblatt(u), family(value).inverse_rosenblatt(u)

    inputs = double(1.7, requires_grad=True), double(U, requires_grad=True)
    assert torch.autograd.gradcheck(lambda *x: torch.cat(both(*x)), inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("df", "u"),
    [(math.inf, [1e-30, 1e-40]), (4.5, [0.9, 1e-9]), (0.01, [1e-9, 9e-10]), (0.01, [0.4, 1e-3])],
)
def test_elliptical_conditional_cdf_far_out(df, u):
    law = rv.TCopula(df, double([[1, 0.6], [0.6, 1]]))
    with mp.workdps(40):
        x, y = (oracles.t_quantile(p, df) for p in u)
        expected = double([u[0], float(oracles.elliptical_conditional_cdf(x, y, 0.6, df))])
    assert_close(law.rosenblatt(u), expected, rtol=1e-9, atol=0)
    assert_close(law.inverse_rosenblatt(expected), double(u), rtol=1e-9, atol=0)


@pytest.mark.parametrize("theta", [0, 1e-12, 2, 500])
def test_clayton_conditional_cdf_far_out(theta):
    u = [1e-20, 0.9e-20]
    with mp.workdps(40):
        expected = double([u[0], float((oracles.clayton_cdf(u, theta) / u[0]) ** (1 + theta))])
    law = rv.ClaytonCopula(double(theta))
    assert_close(law.rosenblatt(u), expected, rtol=1e-9, atol=0)
    assert_close(law.inverse_rosenblatt(expected), double(u), rtol=1e-9, atol=0)


def test_clayton_conditional_cdf_has_its_slope_below_the_smallest_normal_number():
    theta, u = double(2.0).requires_grad_(), [1e-315, 2e-315]
    with mp.workdps(60):
        expected = mp.diff(lambda t: (oracles.clayton_cdf(u, t) / u[0]) ** (1 + t), 2)
    (slope,) = torch.autograd.grad(rv.ClaytonCopula(theta).rosenblatt(u)[1], theta)
    assert_right(slope, float(expected))


def test_conditional_t_density_against_scipy():
    matrix, df = correlation(4).numpy(), 2.5
    x, given, free = stats.t.ppf(U, df), [3, 0], [1, 2]
    joint = stats.multivariate_t.logpdf(x, shape=matrix, df=df)
    known = stats.multivariate_t.logpdf(x[given], shape=matrix[np.ix_(given, given)], df=df)
    law = rv.TCopula(df, matrix).condition(given, [U[3], U[0]])
    assert_right(law.log_prob(U[1:3]), joint - known - stats.t.logpdf(x[free], df).sum())


@for_families
@pytest.mark.parametrize("value", [0.02, 3.0])
def test_conditional_draws_follow_the_conditional_cdfs(family, value):
    law, given = family(double(value)), double([0.03, 0.031])
    rest = law.condition([2, 0], given).sample((4000,), generator=seeded())
    w = law.marginal([2, 0, 1, 3]).rosenblatt(torch.cat([given.expand(4000, 2), rest], -1))
    assert stats.kstest(w[:, 2:].numpy(), "uniform").pvalue.min() > 1e-4


@for_families
def test_conditioning_twice_and_in_batches(family):
    law, values = family(double([1.5, 4.0])), double([[[0.2]], [[0.7]], [[1e-12]]])
    twice = law.condition(2, values).condition(-1, 0.4)
    once = law.condition([2, 3], torch.cat([values, torch.full_like(values, 0.4)], -1))
    assert (twice.batch_shape, twice.event_shape, twice.index) == ((3, 2), (2,), (2, 3))
    assert_close((twice.value, twice.log_odds), (once.value, once.log_odds))
    assert_close(pickle.loads(pickle.dumps(twice)).log_prob(U[:2]), once.log_prob(U[:2]))
    member = family(double(4.0)).condition([False, False, True, True], [0.7, 0.4])
    assert_close(twice.log_prob(U[:2])[1, 1], member.log_prob(U[:2]))


def test_log_odds_condition_on_a_value_that_would_round_to_one(dtype):
    law = rv.GaussianCopula(torch.tensor([[1, 0.1], [0.1, 1]], dtype=dtype))
    given = rv.ConditionalCopula(law, 0, log_odds=-stats.norm.logsf(10).item())
    expected = stats.norm.logpdf(0, 1, math.sqrt(0.99)) - stats.norm.logpdf(0)
    assert_right(given.log_prob([0.5]), expected)


@for_families
def test_a_marginal_is_the_cdf_with_the_other_coordinates_at_one(family):
    law = family(double(1.7))
    pair = law.marginal([3, 1])
    assert type(pair) is type(law)
    assert_close(pair.cdf([0.3, 0.8]), law.cdf([1, 0.8, 1, 0.3]), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda law: law.condition([0, 1, 2], [0.5] * 3), "leave one free"),
        (lambda law: law.condition([], []), "at least one"),
        (lambda law: law.condition([0, 0], [0.5] * 2), "at most once"),
        (lambda law: law.condition(3, 0.5), "index must lie between"),
        (lambda law: law.condition([0, 1], [0.5]), "value must have shape"),
        (lambda law: law.condition(0, 1.0), "value must be strictly between"),
        (lambda law: law.condition(0, 0.5).condition(0, 1.0), "value must be strictly between"),
        (lambda law: law.marginal([]), "at least one"),
        (lambda law: law.rosenblatt([0.5, 0.5]), "u must have shape"),
        (lambda law: law.inverse_rosenblatt([0.5, 0, 0.5]), "w must be strictly between"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(rv.ClaytonCopula(2.0, 3))


@for_families
def test_a_conditional_law_integrates_out_and_fills_its_missing_coordinates(family):
    law, row = family(double(1.7)), double([U[0], math.nan, U[3]])
    masked = rv.NanMasked(law.condition(1, U[1]))
    expected = law.marginal([0, 1, 3]).log_prob([U[0], U[1], U[3]])  # one coordinate is uniform
    assert_right(masked.log_prob(row), expected)
    assert_right(masked.distribution._marginal((2, 0)).log_prob([U[3], U[0]]), expected)
    filled = masked.impute(row.expand(1000, 3), generator=seeded())
    whole = torch.cat([double([U[1]]).expand(1000, 1), filled[:, [0, 2, 1]]], -1)
    w = law.marginal([1, 0, 3, 2]).rosenblatt(whole)
    assert stats.kstest(w[:, 3].numpy(), "uniform").pvalue > 1e-4
