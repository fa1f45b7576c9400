"""A copula joined to stock marginals."""

import contextlib
import itertools
import math

import mpmath
import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import measure
from tests.copulas import oracles
from tests.support.cases import correlation, seeded
from tests.support.laws import assert_mean
from tests.support.mock_device import second_device
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path

HALF = [[1, 0.5], [0.5, 1]]
EIGHT = [[1, 0.8], [0.8, 1]]
LOC, SCALE = [1.0, -2.0, 0.5], [2.0, 0.5, 4.0]


def double(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def gaussian(dtype, listed):
    """A Gaussian copula with normal marginals, and SciPy's version of the same law."""
    loc, scale = (torch.tensor(each, dtype=dtype) for each in (LOC, SCALE))
    marginals = list(map(dist.Normal, loc, scale)) if listed else dist.Normal(loc, scale)
    law = rv.CopulaDistribution(rv.GaussianCopula(correlation(3).to(dtype)), marginals)
    return law, stats.multivariate_normal(LOC, correlation(3).numpy() * np.outer(SCALE, SCALE))


def clayton_cdf(u, v, theta):
    with np.errstate(divide="ignore"):
        return (u**-theta + v**-theta - 1) ** (-1 / theta)


@pytest.mark.parametrize("listed", [True, False])
def test_normal_marginals_ten_deviations_out_on_either_side(listed, dtype):
    law, oracle = gaussian(dtype, listed)
    z = np.array([[10, 10, 10], [-10, -10, -10], [10, -10, 0], [0.5, 0, -1], [40, -40, 3]])
    x = LOC + z * SCALE
    assert_right(law.log_prob(torch.tensor(x, dtype=dtype)), oracle.logpdf(x))
    assert_right(law.entropy(), oracle.entropy())


def test_t_marginals_give_the_multivariate_t(dtype):
    df, matrix = torch.tensor(3.5, dtype=dtype), correlation(3)
    law = rv.CopulaDistribution(rv.TCopula(df, matrix.to(dtype)), dist.StudentT(df))
    x = np.array([[0, 0, 0], [0.25, -1, 2], [2.0**30, -(2.0**20), 5]])
    expected = stats.multivariate_t(shape=matrix.numpy(), df=3.5).logpdf(x)
    assert_right(law.log_prob(torch.tensor(x, dtype=dtype)), expected)


def test_marginals_that_torch_cannot_invert():
    a, b = double(2.5), double(0.7)
    pairs = [
        (dist.Gamma(a, b), stats.gamma(2.5, scale=1 / 0.7)),
        (dist.Chi2(a), stats.chi2(2.5)),
        (dist.InverseGamma(a, b), stats.invgamma(2.5, scale=0.7)),
        (dist.Beta(a, b), stats.beta(2.5, 0.7)),
        (dist.StudentT(a, b, a), stats.t(2.5, 0.7, 2.5)),
    ]
    matrix = correlation(5)
    law = rv.CopulaDistribution(rv.GaussianCopula(matrix), [ours for ours, _ in pairs])
    x = law.sample((100_000,), generator=seeded())
    assert law.support.check(x).all()
    assert not law.support.check(double([1, 1, 1, 1.5, -1]))
    columns = list(zip(x.T.numpy(), pairs))
    z = np.stack([stats.norm.ppf(oracle.cdf(column)) for column, (_, oracle) in columns], 1)
    assert_mean(double(z), 0.0, "normal scores")
    assert_mean(double(z[:, :, None] * z[:, None, :]), matrix, "their products")
    joint = stats.multivariate_normal(cov=matrix.numpy()).logpdf(z[:9])
    own = sum(oracle.logpdf(column[:9]) for column, (_, oracle) in columns)
    assert_right(law.log_prob(x[:9]), joint - stats.norm.logpdf(z[:9]).sum(1) + own)


def test_exponential_and_gamma_have_their_textbook_correlations():
    marginals = [dist.Exponential(double(1.0)), dist.Gamma(double(4.0), 4.0)]
    law = rv.CopulaDistribution(rv.GaussianCopula(HALF), marginals)
    x = law.sample((40, 10_000), generator=seeded())
    assert_mean(rv.pearson(x)[:, 0, 1], 0.4638, "Pearson", slack=5e-5)
    assert_mean(rv.kendall_tau(x)[:, 0, 1], 1 / 3, "Kendall")


def test_clayton_with_normal_marginals_falls_together():
    law = rv.CopulaDistribution(rv.ClaytonCopula(double(2.0)), dist.Normal(0.0, 1.0))
    x = law.sample((40, 10_000), generator=seeded())
    assert_mean(rv.kendall_tau(x)[:, 0, 1], 0.5, "Kendall")
    edge = stats.norm.ppf(0.01)
    assert_mean((x < edge).all(-1).double().mean(1) / 0.01, 2**-0.5, "lower tail", slack=1e-4)
    both_high = 1 - 2 * 0.99 + clayton_cdf(0.99, 0.99, 2)
    assert_mean((x > -edge).all(-1).double().mean(1), both_high, "upper tail")
    assert_right(law.cdf([0.3, -1]), clayton_cdf(*stats.norm.cdf([0.3, -1]), 2))


def test_gradients_of_draws_reach_the_marginals():
    """The exact means are `a / 2`, `a / (a + b)` and, for the square of a t, `df / (df - 2)`."""
    a, b, df = (double([each] * 40, requires_grad=True) for each in (2.5, 4.0, 12.0))
    marginals = [dist.Gamma(a, 2.0), dist.Beta(a.detach(), b), dist.StudentT(df)]
    law = rv.CopulaDistribution(rv.ClaytonCopula(double(1.5), 3), marginals)
    x = law.rsample((4000,), generator=seeded())
    total = (x[..., 0] + x[..., 1] + x[..., 2].square()).mean(0).sum()
    slopes = torch.stack(torch.autograd.grad(total, [a, b, df]), 1)
    assert_mean(slopes, double([0.5, -2.5 / 6.5**2, -2 / 100]), "slopes")


@pytest.mark.parametrize("listed", [True, False])
def test_conditioning_gives_the_conditional_normal(listed, dtype):
    law, oracle = gaussian(dtype, listed)
    given = np.array([[-1.5], [3.0]])  # the second is ten standard deviations out
    rest = law.condition(1, torch.tensor(given, dtype=dtype))
    assert (rest.batch_shape, rest.event_shape) == ((2,), (2,))
    x = rest.sample((50_000,), generator=seeded()).double()
    slope = oracle.cov[[0, 2], 1] / oracle.cov[1, 1]
    assert_mean(x, double(np.array(LOC)[[0, 2]] + (given - LOC[1]) * slope), "mean")
    whole = np.insert(x[0].numpy(), 1, given[:, 0], 1)
    expected = oracle.logpdf(whole) - stats.norm(LOC[1], SCALE[1]).logpdf(given[:, 0])
    assert_right(rest.log_prob(x[0].to(dtype)), expected)


@pytest.mark.parametrize(
    ("build", "oracle"),
    [
        (lambda: dist.Poisson(double(3.0)), stats.poisson(3)),
        (lambda: dist.Binomial(6, double(0.3)), stats.binom(6, 0.3)),
        (lambda: dist.Bernoulli(double(0.4)), stats.bernoulli(0.4)),
        (lambda: dist.NegativeBinomial(double(2.5), double(0.4)), stats.nbinom(2.5, 0.6)),
    ],
    ids=["Poisson", "Binomial", "Bernoulli", "NegativeBinomial"],
)
def test_two_discrete_marginals_have_the_probability_of_a_rectangle(build, oracle):
    other = stats.poisson(1.5)
    law = rv.CopulaDistribution(rv.ClaytonCopula(1.5), [build(), dist.Poisson(double(1.5))])
    assert not law.has_rsample
    first, second = np.arange(-1, min(3, oracle.support()[1]) + 1), np.arange(-1, 4)
    corners = clayton_cdf(oracle.cdf(first)[:, None], other.cdf(second), 1.5)
    expected = double(np.diff(np.diff(corners, axis=0), axis=1)).flatten()
    cells = torch.cartesian_prod(double(first[1:]), double(second[1:]))
    assert_right(law.log_prob(cells), expected.log())
    x = law.sample((200_000,), generator=seeded())
    assert_mean((x[:, None] == cells).all(-1).double(), expected, "frequencies")


@pytest.mark.parametrize("family", ["Clayton", "survival", "Gaussian"])
@pytest.mark.parametrize("cell", [(2, 20), (20, 2), (0, 25), (30, 30), (1, 0)], ids=str)
def test_cells_far_from_the_diagonal_keep_their_digits(family, cell):
    theta = double(8.0, requires_grad=True)
    copula = rv.ClaytonCopula(theta) if family != "Gaussian" else rv.GaussianCopula(double(EIGHT))
    copula = rv.SurvivalCopula(copula) if family == "survival" else copula
    got = rv.CopulaDistribution(copula, dist.Poisson(double(10.0))).log_prob(cell)
    with mpmath.workdps(30 if family == "Gaussian" else 150):
        below = [
            [mpmath.gammainc(k + 1, 10, regularized=True) if k >= 0 else 0 for k in (n - 1, n)]
            for n in cell
        ]
        if family == "Gaussian":
            expected = gaussian_rectangle(*below)
        else:
            sides = [[1 - p for p in side] for side in below] if family == "survival" else below
            terms = [oracles.clayton_cdf(u, 8) if min(u) else 0 for u in itertools.product(*sides)]
            expected = terms[0] - terms[1] - terms[2] + terms[3]
            assert torch.autograd.grad(got, theta)[0].isfinite()
        assert_right(got, float(mpmath.log(expected)))


def gaussian_rectangle(first, second):
    (a, b), (c, d) = (
        [oracles.normal_quantile(p) if p else -mpmath.inf for p in side] for side in (first, second)
    )

    def strip(x):
        ends = [(y - 0.8 * x) / mpmath.mpf(0.6) for y in (c, d)]
        side = -1 if ends[0] > 0 else 1
        return mpmath.npdf(x) * side * (mpmath.ncdf(side * ends[1]) - mpmath.ncdf(side * ends[0]))

    return strip(b) * mpmath.quad(lambda x: strip(x) / strip(b), [max(a, b - 10), b - 0.1, b])


def test_summing_over_one_discrete_marginal_leaves_the_others():
    matrix = correlation(3)
    marginals = [dist.Normal(double(0.0), 1), dist.Poisson(double(3.0)), dist.Normal(0.0, 1)]
    law = rv.CopulaDistribution(rv.GaussianCopula(matrix), marginals)
    x = double([[0.4, count, -1.3] for count in range(40)])
    pair = stats.multivariate_normal(cov=matrix[::2, ::2].numpy())
    assert_right(law.log_prob(x).logsumexp(0), pair.logpdf([0.4, -1.3]))
    given = law.condition([0, 2], [0.4, -1.3])
    slope = np.linalg.solve(pair.cov, matrix[::2, 1].numpy())
    score = stats.norm(slope @ [0.4, -1.3], math.sqrt(1 - slope @ matrix[::2, 1].numpy()))
    edges = score.cdf(stats.norm.ppf(stats.poisson(3).cdf(np.arange(-1, 8))))
    assert_right(given.log_prob(x[:8, 1:2]), np.log(np.diff(edges)))


def test_many_discrete_marginals_are_drawn_but_not_scored():
    law = rv.CopulaDistribution(rv.ClaytonCopula(2.0, 3), dist.Poisson(torch.tensor([1.0, 2, 9])))
    x = law.sample((100_000,), generator=seeded())
    assert_mean(x.double(), double([1, 2, 9]), "mean")
    with pytest.raises(NotImplementedError, match="probability of a rectangle"):
        law.log_prob(x[0])


@pytest.mark.parametrize("second", [lambda r: dist.Beta(r, r), dist.Poisson], ids=["Beta", "count"])
@pytest.mark.parametrize("method", ["log_prob", "cdf"])
def test_a_masked_value_on_the_edge_spoils_no_gradient(second, method):
    parameters = double([2.0, 1.5], requires_grad=True)
    theta, rate = parameters
    law = rv.CopulaDistribution(rv.ClaytonCopula(theta), [dist.Exponential(rate), second(rate)])
    x = double([[0, 1], [0, 2] if second is dist.Poisson else [1, 0], [1, 1]])
    x[2, 1] = 1 if second is dist.Poisson else 0.5
    results = getattr(law, method)(x)
    assert (results[:2] == (0 if method == "cdf" else -math.inf)).all()
    alone = getattr(law, method)(x[2])
    slopes = [torch.autograd.grad(y, parameters, retain_graph=True) for y in (results[2], alone)]
    assert_close(*slopes)


def frank_on_a_face(v, theta=3.0):
    """The Frank density at `(0, v)`."""
    return theta * math.exp(-theta * v) / -math.expm1(-theta)


V = -math.expm1(-1)  # the probability of 1 under Exponential(1)


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
@pytest.mark.parametrize(
    ("copula", "first", "point", "expected"),
    [
        (rv.GaussianCopula(np.eye(2).tolist()), dist.Exponential(1.0), [0, 1], -1),
        (rv.GaussianCopula(np.eye(2).tolist()), dist.Exponential(2.0), [0, 0], math.log(2)),
        (rv.ClaytonCopula(0.0), dist.Gamma(1.0, 2.0), [0, 1], math.log(2) - 1),
        (rv.FrankCopula(3.0), dist.Exponential(1.0), [0, 1], math.log(frank_on_a_face(V)) - 1),
        (rv.FrankCopula(3.0), dist.Exponential(1.0), [0, 0], math.log(frank_on_a_face(0))),
        (rv.ClaytonCopula(2.0), dist.Beta(2.0, 1.0), [1, 1], math.log(2 * 3 * V**2) - 1),
        (rv.GaussianCopula(HALF), dist.Exponential(1.0), [0, 1], -math.inf),
        (rv.GaussianCopula(HALF), dist.Beta(2.0, 1.0), [1, 0], -math.inf),
        (rv.TCopula(4.0, np.eye(2).tolist()), dist.Exponential(1.0), [0, 1], -math.inf),
        (rv.GumbelCopula(1.5), dist.Exponential(1.0), [0, 1], -math.inf),
        (rv.FrankCopula(3.0), dist.Gamma(2.0, 1.0), [0, 1], -math.inf),
        (rv.FrankCopula(3.0), dist.Gamma(0.5, 1.0), [0, 1], math.inf),
    ],
)
def test_the_density_on_an_edge_is_its_limit(copula, first, point, expected, path, dtype):
    law = rv.CopulaDistribution(copula, [first, dist.Exponential(1.0)])
    rows = torch.tensor([point, [0.5, 1]], dtype=dtype)
    with path():
        on_edge, inside = law.log_prob(rows)
    assert on_edge.item() == pytest.approx(expected, rel=1e-5)
    assert_close(inside, law.log_prob(rows[1]))


def test_the_density_on_an_edge_has_its_gradient():
    rate = double(1.5, requires_grad=True)
    law = rv.CopulaDistribution(rv.GaussianCopula(torch.eye(2)), dist.Exponential(rate))
    assert_right(torch.autograd.grad(law.log_prob([0, 1]), rate)[0], 2 / 1.5 - 1)


@pytest.mark.parametrize(
    ("marginal", "point"), [(dist.Exponential(1.0), [0, 0]), (dist.Gamma(0.5, 1.0), [0, 1])]
)
def test_an_edge_without_a_limit_is_refused_with_its_row(marginal, point):
    copula, rows = rv.GaussianCopula(HALF), [[1, 1], point, [-1, 0]]
    with pytest.raises(ValueError, match=r"has a limit.* at index \(1,\)"):
        rv.CopulaDistribution(copula, marginal).log_prob(rows[:2])
    unchecked = rv.CopulaDistribution(copula, marginal, validate_args=False).log_prob(rows)
    assert unchecked[1].isnan()
    assert unchecked[2] == -math.inf


@pytest.mark.parametrize("listed", [True, False])
def test_a_marginal_of_normal_coordinates_is_normal(listed):
    law, oracle = gaussian(torch.float64, listed)
    part = law.expand([2]).marginal([2, 0])
    expected = stats.multivariate_normal(oracle.mean[[2, 0]], oracle.cov[[2, 0]][:, [2, 0]])
    assert_right(part.log_prob([3, -1]), [expected.logpdf([3, -1])] * 2)
    assert_right(part.entropy(), [expected.entropy()] * 2)
    assert_right(part.variance[0], np.diag(expected.cov).copy())
    assert_mean(part.sample((20_000,), generator=seeded())[:, 0], part.mean[0], "mean")
    masked = law.marginal(pd.Series([True, False, True], index=list("abc")))
    assert_right(masked.log_prob([-1, 3]), expected.logpdf([3, -1]))
    single = law.condition(1, 0.0).marginal(1).log_prob([3])
    pair = stats.multivariate_normal(oracle.mean[1:], oracle.cov[1:, 1:])
    assert_right(single, pair.logpdf([0, 3]) - stats.norm(LOC[1], SCALE[1]).logpdf(0))
    with pytest.raises(ValueError, match="at least one coordinate"):
        law.marginal([])


def test_cells_of_a_copula_that_is_not_exchangeable():
    copula = rv.RotatedCopula(rv.ClaytonCopula(double(2.0)), 0)
    law = rv.CopulaDistribution(copula, dist.Poisson(double([3.0, 1.5])))
    u, v = stats.poisson(3).cdf(np.arange(-1, 7))[:, None], stats.poisson(1.5).cdf(np.arange(-1, 4))
    expected = np.diff(np.diff(v - clayton_cdf(1 - u, v, 2), axis=0), axis=1)
    cells = torch.cartesian_prod(torch.arange(7.0), torch.arange(4.0))
    assert_right(law.log_prob(cells), np.log(expected).ravel())


def test_marginals_of_plain_numbers_follow_their_copula():
    def build(matrix):
        marginals = [dist.Gamma(4.0, 4.0), dist.Beta(2.0, 3.0)]
        return rv.CopulaDistribution(rv.GaussianCopula(matrix), marginals)

    x = double([0.5, 0.25])
    expected = build(double(HALF)).log_prob(x)
    with second_device() as device:
        there = build(double(HALF).to(device))
        assert (there.mean.device, there.mean.dtype) == (device, torch.float64)
        for law in (there, build(HALF)):
            assert_close(law.log_prob(x.to(device)).cpu(), expected)
        placed = dist.Exponential(torch.ones(2).to(device))
        assert rv.CopulaDistribution(rv.ClaytonCopula(2.0), placed).sample().device == device
        with pytest.raises(ValueError, match="one device"):
            rv.CopulaDistribution(there.copula, dist.Exponential(torch.ones(2)))


def test_a_mixture_works_on_its_shared_marginals_once():
    """What gamma marginals add to normal ones, in bytes moved, must not grow like `n K d`."""
    n, d = 400, 30
    x = torch.rand(n, 1, d, generator=seeded()) + 0.1

    def traffic(family, components):
        factors = torch.linalg.cholesky(correlation(d).float()).repeat(components, 1, 1)
        marginals = family(torch.tensor(2.5, requires_grad=True), 1.0)
        law = rv.CopulaDistribution(rv.GaussianCopula(scale_tril=factors), marginals)
        return measure(lambda: law.log_prob(x).sum().backward(), warm_up=False).bytes

    few, many = (traffic(dist.Gamma, k) - traffic(dist.Normal, k) for k in (2, 100))
    assert many < 3 * few


def test_saturated_probabilities_keep_their_density_and_finite_gradients():
    logit, independent = torch.tensor(20.0, requires_grad=True), rv.ClaytonCopula(0.0)
    for law, count in [
        (dist.Bernoulli(logit.sigmoid()), 1),
        (dist.Binomial(5, logit.sigmoid()), 5),
        (dist.ZeroInflatedPoisson(logit, gate=1 - logit.sigmoid()), 20),
    ]:
        joint = rv.CopulaDistribution(rv.ClaytonCopula(2.0), [law, dist.Normal(0.0, 1.0)])
        assert torch.autograd.grad(joint.log_prob([count, 1]), logit)[0].isfinite()
    binomial = dist.Binomial(5, logits=logit)
    assert binomial.mean == 5  # which leaves a rounded `probs` behind
    law = rv.CopulaDistribution(independent, binomial.expand([2]))
    assert_right(law.log_prob([4, 5]), math.log(5) - 20)


def test_an_inverse_gamma_point_whose_square_overflows():
    law = rv.CopulaDistribution(rv.ClaytonCopula(0.0, 1), dist.InverseGamma(0.2, 1.0))
    assert_right(law.log_prob([1e25]), stats.invgamma(0.2).logpdf(1e25))


def test_refusals():
    copula, normal = rv.GaussianCopula(HALF), dist.Normal(0.0, 1.0)
    mixed = rv.CopulaDistribution(copula, [dist.Poisson(2.0), dist.Exponential(1.0)])
    for call, message in [
        (lambda: rv.CopulaDistribution(normal, normal), "copula must be a copula"),
        (lambda: rv.CopulaDistribution(copula, [normal] * 3), "list of 2 distributions"),
        (lambda: rv.CopulaDistribution(copula, normal.expand([3])), r"batch shape \(..., 2\)"),
        (lambda: rv.CopulaDistribution(copula, [normal, 1.0]), r"marginals\[1\] must be a torch"),
        (lambda: mixed.log_prob([1.5, 1.0]), "at coordinate 0"),
        (lambda: mixed.condition(0, 2.0), "continuous coordinates"),
        (lambda: mixed.condition(1, 0.0), "strictly inside the support"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
