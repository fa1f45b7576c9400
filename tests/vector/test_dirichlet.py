"""The Dirichlet law and the uniform simplex, from tiny concentrations to huge ones."""

import contextlib
import math

import mpmath
import numpy as np
import pytest
import torch
from pyro import distributions as dist
from scipy import stats
from torch.distributions import kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.vector.dirichlet_slope import log_odds_slope

A = np.array([0.5, 2, 3.5, 1])
each_path = pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])


def test_against_scipy(dtype):
    law, oracle = rv.Dirichlet(torch.tensor(A, dtype=dtype)), stats.dirichlet(A)
    x = np.array([[0.125, 0.25, 0.5, 0.125], [0.5, 0.25, 0.25, 0]])
    assert_right(law.log_prob(torch.tensor(x, dtype=dtype)), oracle.logpdf(x.T))
    assert_right(law.entropy(), oracle.entropy())
    assert_right(law.mean, oracle.mean())
    assert_right(law.variance, oracle.var())
    assert_right(
        rv.Dirichlet([[2, 3, 6], [0.1, 0.5, 0.2]]).mode, [[1 / 8, 2 / 8, 5 / 8], [0, 1, 0]]
    )


@each_path
@pytest.mark.parametrize("size", [1e-8, 100, 200, 1e4, 1e12])
def test_density_entropy_and_divergence_keep_their_digits(size, path):
    a, b, x = size * A, size * A + math.sqrt(size), A / 7
    x = np.round(x * 2**40) / 2**40
    x[-1] = 1 - x[:-1].sum()

    def log_constant(c):
        return mpmath.loggamma(mpmath.fsum(c)) - mpmath.fsum(map(mpmath.loggamma, c))

    def log_density(c, logs):
        return log_constant(c) + mpmath.fsum((mpmath.mpf(k) - 1) * t for k, t in zip(c, logs))

    with mpmath.workdps(50):
        mean_logs = [mpmath.digamma(k) - mpmath.digamma(mpmath.fsum(a)) for k in a]
        density, entropy = log_density(a, map(mpmath.log, x)), -log_density(a, mean_logs)
        divergence = -entropy - log_density(b, mean_logs)
    with path():
        law = rv.Dirichlet(a)
        assert_right(law.log_prob(x), float(density))
        assert_right(law.entropy(), float(entropy))
        assert_right(kl_divergence(law, rv.Dirichlet(b)), float(divergence))


def test_rounding_of_a_float32_point_does_not_swamp_its_density():
    law = rv.Dirichlet(torch.tensor(1e7 * A, dtype=torch.float32))
    assert_mean(-law.log_prob(law.sample((5000,))), stats.dirichlet(1e7 * A).entropy(), "entropy")


@each_path
@pytest.mark.parametrize("size", [1e-3, 1e-10])
def test_tiny_concentrations_put_the_draws_at_the_vertices(size, dtype, path):
    law = rv.Dirichlet(torch.full((3,), size, dtype=dtype))
    with path():
        x = law.sample((50_000,), generator=seeded())
    largest = x.amax(-1)
    assert (largest > 0.99).double().mean() > 0.985
    assert (largest > 0.34).all()
    assert law.support.check(x).all()
    assert law.log_prob(x).isfinite().all()
    below = torch.tensor([1e-30, 1e-3, 0.5], dtype=torch.float64)
    right = torch.tensor(stats.beta.cdf(below, size, 2 * size))
    assert_mean((x[:, :1] < below).double(), right, "distribution function")


def test_the_gradient_of_a_mean_at_a_small_concentration():
    a = torch.tensor([0.05, 0.1], dtype=torch.float64).repeat(200_000, 1).requires_grad_()
    (slopes,) = torch.autograd.grad(rv.Dirichlet(a).rsample(generator=seeded())[:, 0].sum(), a)
    assert_mean(slopes, torch.tensor([0.1, -0.05]) / 0.15**2, "slope")


def exact_log_odds_slope(x, a, b):
    """`-(dF/da) / f` in the log odds, from the integral of the Beta score."""
    with mpmath.workdps(40):
        x, a, b = map(mpmath.mpf, (x, a, b))
        here, mean = mpmath.log(x / (1 - x)), mpmath.digamma(a) - mpmath.digamma(a + b)
        side = -1 if x < a / (a + b) else 1

        def integrand(distance):
            t = here + side * distance
            up, down = -mpmath.log1p(mpmath.exp(-t)), -mpmath.log1p(mpmath.exp(min(t, 1e9)))
            change = a * (up - mpmath.log(x)) + b * (down - mpmath.log1p(-x))
            return (up - mean) * mpmath.exp(max(change, -1000))

        scale = mpmath.sqrt(1 / a + 1 / b)
        cuts = sorted({0, *(scale * 4**k for k in range(-2, 4)), 50 / min(a, b, 1 / scale)})
        return float(side * mpmath.quad(integrand, cuts))


@pytest.mark.parametrize(
    "pair", [(0.01, 0.02), (0.05, 300), (1, 1), (2, 5), (40, 0.5), (1e4, 3), (1e9, 3e9)]
)
def test_a_draw_moves_with_its_beta_quantile(pair):
    a = torch.tensor(pair, dtype=torch.float64).repeat(3, 1).requires_grad_()
    x = rv.Dirichlet(a).rsample(generator=seeded())
    (slopes,) = torch.autograd.grad((x[:, 0] / x[:, 1]).log().sum(), a)
    for (first, second), slope in zip(x.tolist(), slopes[:, 0].tolist()):
        with mpmath.workdps(400):
            point = mpmath.mpf(first) / (mpmath.mpf(first) + second)
        if second > 1e-25:
            assert slope == pytest.approx(exact_log_odds_slope(point, *pair), rel=1e-9)


@pytest.mark.parametrize("x", [1e-30, 0.3, 0.9])
@pytest.mark.parametrize("a", [1e-12, 1e-6])
def test_the_slope_at_the_rare_inner_draws_of_a_tiny_concentration(a, x):
    # The quantile of Beta(a, 1) is u^(1 / a).
    inputs = torch.tensor([x, 1 - x, a, 1, 1 / (a + 1)], dtype=torch.float64)
    assert log_odds_slope(*inputs).item() == pytest.approx(-math.log(x) / a / (1 - x), rel=1e-9)


def test_gradients_have_the_variance_of_the_stock_class():
    def slopes(cls):
        torch.manual_seed(0)
        a = torch.tensor(A).repeat(40_000, 1).requires_grad_()
        return torch.autograd.grad(cls(a).rsample()[:, 1].sum(), a)[0]

    ours = slopes(rv.Dirichlet)
    assert_mean(ours, torch.tensor((np.eye(4)[1] * 7 - 2) / 49), "slope of the mean")
    assert_close(ours.var(0), slopes(dist.Dirichlet).var(0), rtol=0.08, atol=0)


@each_path
def test_the_gradient_at_a_zero_coordinate(path, dtype):
    a = torch.tensor(2.0, dtype=dtype, requires_grad=True)
    x = torch.tensor([0.4, 0.6, 0], dtype=dtype, requires_grad=True)
    with path():
        law = rv.Dirichlet(a * torch.tensor([1, 1, 0]) + torch.tensor([0, 1, 1]))
        slopes = torch.autograd.grad(law.log_prob(x), (a, x))
    psi = mpmath.digamma
    assert_right(slopes[0], float(math.log(0.24) + 2 * psi(6) - psi(2) - psi(3)))
    assert_right(slopes[1], [2.5, 2 / 0.6, 0])
    edge = rv.Dirichlet([[1, 1, 2], [1, 1, 0.5]]).log_prob(x)
    assert edge.tolist() == [-math.inf, math.inf]


def test_marginals_are_beta_laws():
    marginal = rv.Dirichlet(A).expand([2]).marginal(-2)
    assert isinstance(marginal, dist.Beta)
    assert_right(marginal.log_prob(torch.tensor(0.25)), [stats.beta.logpdf(0.25, 3.5, 3.5)] * 2)
    assert rv.Dirichlet([1e8, 1.0, 0.5]).marginal(0).concentration0 == 1.5
    tiny = rv.Dirichlet([1e-3, 1e-3, 2e-3]).marginal(0).expand([2])
    x = tiny.sample((20_000,), generator=seeded())
    assert_mean((x < 0.25).double(), stats.beta.cdf(0.25, 1e-3, 3e-3), "distribution function")
    assert tiny.log_prob(x).isfinite().all()


def test_it_goes_where_pyros_does():
    ours, stock = rv.Dirichlet(A), dist.Dirichlet(torch.tensor(A))
    other = dist.Dirichlet(torch.tensor(A + 1))
    assert_close(kl_divergence(ours, other), kl_divergence(stock, other))
    assert_close(ours.conjugate_update(other)[1], stock.conjugate_update(other)[1])
    flat = dist.Dirichlet(torch.ones(4, dtype=torch.float64))
    assert_close(kl_divergence(ours, rv.UniformSimplex(4)), kl_divergence(stock, flat))


@pytest.mark.parametrize("method", ["exponential", "spacings"])
def test_the_uniform_simplex(method, dtype):
    law = rv.UniformSimplex(5, method, dtype=dtype)
    x = law.sample((50_000,), generator=seeded())
    for share, count in [(x[:, 0], 1), (x[:, 4], 1), (x[:, 1] + x[:, 3], 2)]:
        assert stats.kstest(share, stats.beta(count, 5 - count).cdf).pvalue > 1e-4
    assert_right(law.log_prob(x[0]), math.log(24))
    assert_right(law.entropy(), -math.log(24))
    assert rv.UniformSimplex(1, method).sample().tolist() == [1]


def test_long_float32_draws_stay_on_the_simplex():
    laws = [rv.UniformSimplex(20_000, method) for method in ("exponential", "spacings")]
    for law in [*laws, rv.Dirichlet(torch.full((20_000,), 0.1))]:
        x = law.sample((20,))
        assert law.support.check(x).all()
        assert (x > 0).all()


def test_a_sum_off_by_rounding_is_accepted():
    assert_right(rv.Dirichlet([1, 1, 1]).log_prob([0.25, 0.25, 0.500003]), math.log(2))


def test_refusals():
    for call, message in [
        (lambda: rv.Dirichlet([1, 0]), "concentration must be positive"),
        (lambda: rv.Dirichlet(1), "concentration must have shape"),
        (lambda: rv.Dirichlet(A).marginal(4), "j must be an integer between -4 and 3"),
        (lambda: rv.Dirichlet(A).marginal([0]), "j must be an integer"),
        (lambda: rv.Dirichlet([1]).marginal(0), "at least 2 coordinates"),
        (lambda: rv.Dirichlet([1, 1]).log_prob([0.5, 0.6]), "value must be non-negative with sum"),
        (lambda: rv.UniformSimplex(2).log_prob([1.5, -0.5]), "value must be non-negative"),
        (lambda: rv.UniformSimplex(0), "dim must be an integer of at least 1"),
        (lambda: rv.UniformSimplex(3, "sorted"), "method must be 'exponential' or 'spacings'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
