"""The multivariate normal and t against SciPy, mpmath and the block formulas."""

import contextlib
import math

import mpmath
import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro import distributions as dist
from scipy import stats
from torch.distributions import kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import covariance, seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path

LOC, SCALE = torch.linspace(-1, 2, 5, dtype=torch.float64), covariance(5)
POINTS = 2 * torch.randn(3, 5, dtype=torch.float64, generator=seeded())


def normal(loc=LOC, scale=SCALE):
    return rv.MultivariateNormal(loc, scale)


def student(loc=LOC, scale=SCALE, df=3.5):
    return rv.MultivariateStudentT(df, loc, scale_matrix=scale)


each_family = pytest.mark.parametrize("family", [normal, student])


@pytest.mark.parametrize("name", ["covariance_matrix", "precision_matrix", "scale_tril"])
def test_the_normal_against_scipy_and_torch(name, dtype):
    stock = dist.MultivariateNormal(LOC, SCALE)
    law = rv.MultivariateNormal(LOC.to(dtype), **{name: getattr(stock, name).to(dtype)})
    oracle = stats.multivariate_normal(LOC, SCALE)
    assert_right(law.log_prob(POINTS.to(dtype)), oracle.logpdf(POINTS))
    assert_right(law.entropy(), oracle.entropy())
    for attribute in ["covariance_matrix", "precision_matrix", "scale_tril", "variance", "mode"]:
        assert_right(getattr(law, attribute), getattr(stock, attribute))


def test_the_normal_goes_where_torchs_does():
    locs, scales = (
        torch.stack([LOC, -LOC])[:, None],
        torch.stack([covariance(5, s) for s in (1, 2)]),
    )
    p, q = normal(), normal(locs, scales)
    stock_p, stock_q = dist.MultivariateNormal(LOC, SCALE), dist.MultivariateNormal(locs, scales)
    for pair in [(p, q), (p, stock_q), (stock_p, q)]:
        assert_close(kl_divergence(*pair), kl_divergence(stock_p, stock_q))
    low_rank = dist.LowRankMultivariateNormal(LOC, SCALE[:, :2], SCALE.diagonal())
    assert_close(kl_divergence(q, low_rank), kl_divergence(stock_q, low_rank))
    for other in [low_rank, dist.Normal(LOC, 2.0).to_event(1)]:
        assert_close(kl_divergence(other, q), kl_divergence(other, stock_q))
    identity = torch.eye(5, dtype=torch.float64)
    ours, stock = (dist.GaussianHMM(each, identity, each, identity, each) for each in (p, stock_p))
    assert_close(ours.log_prob(POINTS), stock.log_prob(POINTS))
    assert rv.MultivariateNormal([1.0], identity).mean.tolist() == [1] * 5


@pytest.mark.parametrize("df", [0.3, 1, 3.5, 200])
def test_the_t_against_scipy(df, dtype):
    law, oracle = student(LOC.to(dtype), SCALE.to(dtype), df), stats.multivariate_t(LOC, SCALE, df)
    assert isinstance(law, pyro.distributions.MultivariateStudentT)
    assert_right(law.log_prob(POINTS.to(dtype)), oracle.logpdf(POINTS))
    assert_right(law.entropy(), oracle.entropy())


@pytest.mark.parametrize("df", [1e15, math.inf])
def test_the_one_dimensional_t_in_its_normal_limit(df, dtype):
    law = rv.MultivariateStudentT(torch.tensor(df, dtype=dtype), [0], [[1]])
    assert_right(law.log_prob([1]), -1.4189385332046727)
    assert_right(law.entropy(), stats.norm.entropy())
    assert_right(law.variance, [1])


@pytest.mark.parametrize("df", [0.01, 3999, 4001, 1e6, 1e10])
def test_density_and_entropy_keep_their_digits_at_any_df(df):
    with mpmath.workdps(50):
        a, b = mpmath.mpf(df) / 2, mpmath.mpf(3) / 2
        constant = mpmath.loggamma(a + b) - mpmath.loggamma(a) - b * mpmath.log(2 * a * mpmath.pi)
        density = constant - (a + b) * mpmath.log1p(7 / a)
        entropy = (a + b) * (mpmath.digamma(a + b) - mpmath.digamma(a)) - constant
    law = rv.MultivariateStudentT(df, np.zeros(3), np.eye(3))
    assert_right(law.log_prob([1, 2, 3]), float(density))
    assert_right(law.entropy(), float(entropy))


def test_infinite_df_is_the_normal_law_with_finite_gradients(dtype):
    df = torch.tensor([math.inf, 4], dtype=dtype, requires_grad=True)
    law = student(LOC.to(dtype), SCALE.to(dtype), df)
    x = law.rsample((20_000,), generator=seeded())
    assert (
        stats.kstest(x[:, 0, 0].detach(), stats.norm(LOC[0], SCALE[0, 0] ** 0.5).cdf).pvalue > 1e-4
    )
    rest = law.condition([1], [3.0])
    assert_right(rest.scale_matrix[0], normal().condition([1], [3.0]).covariance_matrix)
    total = law.log_prob(x).mean() + law.entropy().sum() + law.variance.sum() + rest.entropy().sum()
    (slope,) = torch.autograd.grad(total, df)
    assert slope[0] == 0
    assert slope[1].isfinite()


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
def test_a_point_whose_square_overflows_keeps_its_density(path):
    x = torch.tensor([[3e30, 4e30], [3, 4]], requires_grad=True)
    with path():
        log_prob = rv.MultivariateStudentT(0.5, [0, 0], torch.eye(2)).log_prob(x)
    wide = x.detach().double()
    assert_right(log_prob, stats.multivariate_t([0, 0], df=0.5).logpdf(wide))
    slope = -2.5 * wide / (0.5 + wide.square().sum(-1, keepdim=True))
    assert_right(torch.autograd.grad(log_prob.sum(), x)[0] * x, slope * wide)


def test_draws_of_a_heavy_tail_and_the_gradient_in_df():
    x = student(df=0.2).sample((50_000,), generator=seeded()) - LOC
    form = (x * torch.linalg.solve(SCALE, x.T).T).sum(-1)
    # The form is F(5, 0.2), whose CDF in older releases of SciPy rounds to 1 in this tail.
    assert stats.kstest(0.2 / (0.2 + form), stats.beta(0.1, 2.5).cdf).pvalue > 1e-4
    df = torch.full((50_000,), 1.5, dtype=torch.float64, requires_grad=True)
    x = rv.MultivariateStudentT(df, [0], [[1]]).rsample(generator=seeded())
    slopes = torch.autograd.grad(x.abs().log().sum(), df)[0]
    assert_mean(slopes, 1 / 3 - float(mpmath.polygamma(1, 0.75)) / 4, "slope of E log|x|")


def test_moments_that_do_not_exist():
    df = torch.tensor([0.5, 1, 1.5, 2, 3])
    law, stock = rv.MultivariateStudentT(df, [1], [[2]]), dist.StudentT(df, 1, 2)
    got = law.mean[:, 0], law.variance[:, 0]
    assert_close(got, (stock.mean, stock.variance), equal_nan=True)


@each_family
@pytest.mark.parametrize("index", [[3, 0], [0, 1], [4], [2, 4, 1, 0]], ids=str)
def test_marginal_times_conditional_is_the_joint_law(family, index):
    rest = [j for j in range(5) if j not in index]
    law = family(scale=torch.stack([SCALE, covariance(5, 1), 3 * SCALE]))
    marginal, conditional = law.marginal(index), law.condition(index, POINTS[:, None, index])
    assert type(marginal) is type(conditional) is type(law)
    assert_close(marginal.loc[0], LOC[index])
    assert_close(marginal.covariance_matrix[0], SCALE[index][:, index])
    parts = marginal.log_prob(POINTS[:, None, index]) + conditional.log_prob(POINTS[:, None, rest])
    assert_close(parts, law.log_prob(POINTS[:, None]))


def test_the_t_conditional_by_the_block_formula():
    offset = POINTS[0, 3:] - LOC[3:]
    gain = SCALE[:3, 3:] @ SCALE[3:, 3:].inverse()
    inflation = (3.5 + offset @ SCALE[3:, 3:].inverse() @ offset) / 5.5
    rest = student().condition([3, 4], POINTS[0, 3:])
    assert rest.df == 5.5
    assert_close(rest.loc, LOC[:3] + gain @ offset)
    assert_close(rest.scale_matrix, inflation * (SCALE[:3, :3] - gain @ SCALE[3:, :3]))


def test_a_nearly_singular_conditional_in_float32():
    factor = torch.tensor([[1, 0], [1, 1e-5]])  # its covariance rounds to a singular matrix
    rest = rv.MultivariateNormal([0, 0], scale_tril=factor).condition(1, 2.0)
    assert_right(rest.stddev * 1e5, [1])
    assert_right(rest.mean, [2])


@each_family
def test_affine_maps_and_their_gradients(family):
    A, b = POINTS[:2].clone().requires_grad_(), torch.tensor([1.0, -1.0])
    image = family().expand([4]).affine(A, b)
    assert (type(image), image.batch_shape) == (type(family()), (4,))
    assert_close(image.loc[0], A @ LOC + b)
    assert_close(image.covariance_matrix[0], A @ SCALE @ A.T)

    def density(A, factor):
        law = family(scale=factor @ factor.T).condition([4], [1.0]).marginal([3, 0, 1])
        return law.affine(A[:, :3]).log_prob(b)

    assert torch.autograd.gradcheck(density, (A, SCALE.clone().requires_grad_()))


@each_family
def test_index_forms(family):
    law, mask = family(), [False, False, False, True, True]
    for index in [(3, -1), slice(3, None), np.array([3, 4]), torch.tensor(mask), mask, range(3, 5)]:
        assert_close(law.marginal(index).covariance_matrix, SCALE[3:, 3:])
    assert_close(law.marginal(-1).loc, LOC[4:])
    assert_close(law.condition([], []).log_prob(POINTS), law.log_prob(POINTS))


@each_family
def test_refusals(family):
    law = family()
    for call, message in [
        (lambda: family([0, 0], [[0.8, 0.2], [0.1, 1.4]]), "matrix must be symmetric"),
        (lambda: family([0, 0], [[1, 2], [2, 1]]), "matrix must be positive definite"),
        (lambda: family([0, 0], SCALE), r"loc must have shape \(..., 5\)"),
        (lambda: family(scale=None), "exactly one of"),
        (lambda: family(LOC.to("meta")), "on one device"),
        (lambda: student(df=0), "df must be positive"),
        (lambda: law.marginal([]), "at least one coordinate"),
        (lambda: law.marginal([5]), "index must lie between -5 and 4"),
        (lambda: law.marginal([4, -1]), "at most once"),
        (lambda: law.marginal([0.5]), "index must be an integer"),
        (lambda: law.marginal([True]), "as a mask, must have length 5"),
        (lambda: law.condition(range(5), LOC), "leave a coordinate free"),
        (lambda: law.condition([0, 1], [1.0]), r"value must have shape \(..., 2\)"),
        (lambda: law.condition([0], [math.nan]), "value must be finite"),
        (lambda: law.affine(torch.ones(2, 5)), "A must be of full row rank"),
        (lambda: law.affine(torch.ones(6, 5)), "no more rows than columns"),
        (lambda: law.affine(torch.ones(2, 4)), "A must have shape"),
        (lambda: law.affine(POINTS, [0, 0]), "b must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_plain_numbers_keep_their_digits_beside_a_float64_value():
    x = np.array([5411000.2])
    got = rv.MultivariateNormal([5411000.2], [[0.0025]]).log_prob(x)
    assert_right(got, stats.norm.logpdf(0, scale=0.05))
    got = rv.MultivariateStudentT(3.3, [5411000.2], [[0.05]]).log_prob(x)
    assert_right(got, stats.t.logpdf(0, 3.3, scale=0.05))
    got = rv.MultivariateNormal([5411000.2], [[0.0025, 0], [0, 0.0025]]).log_prob(x.repeat(2))
    assert_right(got, 2 * stats.norm.logpdf(0, scale=0.05))


@pytest.mark.parametrize(
    "index",
    [
        pd.Series([True, False, True], index=[2, 0, 1]),
        pd.Series([True, False, True], dtype="boolean"),
        pd.Series([0, 2], dtype="Int64"),
        pd.Index([0, 2]),
    ],
)
def test_a_series_chooses_coordinates_by_position(index):
    law = rv.MultivariateNormal([1, 2, 3], torch.eye(3))
    assert law.marginal(index).mean.tolist() == [1, 3]
    assert law.condition(index, [0, 0]).mean.tolist() == [2]
