"""Tails and quantiles of stock scalar laws, against SciPy and against their own densities."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.distributions import transforms
from torch.testing import assert_close

import torchrandvec as rv
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.marginals import lookup
from torchrandvec.special.tails import Tails


def affine(law, loc, scale):
    return dist.TransformedDistribution(law, transforms.AffineTransform(loc, scale))


def two_normals(a, b):
    weights = dist.Categorical(torch.stack([a, b]))
    return dist.MixtureSameFamily(weights, dist.Normal(torch.stack([a, -b]), torch.stack([b, a])))


class Triangle(dist.TorchDistribution):
    """The density `2 x / scale^2` up to `scale`, with a cdf and no icdf."""

    arg_constraints = {}
    support = None

    def __init__(self, scale):
        self.scale, self.support = scale, dist.constraints.interval(0.0, scale)
        super().__init__(scale.shape, validate_args=False)

    def log_prob(self, x):
        return (2 * x / self.scale**2).log()

    def cdf(self, x):
        return (x / self.scale) ** 2


A, B = 2.5, 0.7
# Each maps the tensors (A, B) to a law, beside SciPy's version of it.
CONTINUOUS = {
    "Normal": (dist.Normal, stats.norm(A, B)),
    "LogNormal": (dist.LogNormal, stats.lognorm(B, scale=math.exp(A))),
    "StudentT": (lambda a, b: dist.StudentT(a, b, a), stats.t(A, B, A)),
    "Cauchy": (dist.Cauchy, stats.cauchy(A, B)),
    "Laplace": (dist.Laplace, stats.laplace(A, B)),
    "AsymmetricLaplace": (
        lambda a, b: dist.AsymmetricLaplace(b, b, a),
        stats.laplace_asymmetric(A, B, B),
    ),
    "Logistic": (dist.Logistic, stats.logistic(A, B)),
    "Gumbel": (dist.Gumbel, stats.gumbel_r(A, B)),
    "Uniform": (lambda a, b: dist.Uniform(b, a), stats.uniform(B, A - B)),
    "Exponential": (lambda a, b: dist.Exponential(a), stats.expon(scale=1 / A)),
    "Weibull": (dist.Weibull, stats.weibull_min(B, scale=A)),
    "Pareto": (dist.Pareto, stats.pareto(B, scale=A)),
    "HalfNormal": (lambda a, b: dist.HalfNormal(a), stats.halfnorm(scale=A)),
    "HalfCauchy": (lambda a, b: dist.HalfCauchy(a), stats.halfcauchy(scale=A)),
    "Gamma": (dist.Gamma, stats.gamma(A, scale=1 / B)),
    "Chi2": (lambda a, b: torch.distributions.Chi2(a), stats.chi2(A)),
    "InverseGamma": (dist.InverseGamma, stats.invgamma(A, scale=B)),
    "Beta": (dist.Beta, stats.beta(A, B)),
    "AffineBeta": (lambda a, b: dist.AffineBeta(b, a, -a, a), stats.beta(B, A, -A, A)),
    "FisherSnedecor": (lambda a, b: dist.FisherSnedecor(a, 10 * b), stats.f(A, 10 * B)),
    "reflected": (lambda a, b: affine(dist.Gumbel(0 * a, b), a, -1.0), stats.gumbel_l(A, B)),
    "shifted": (lambda a, b: affine(dist.Gamma(a, a / a), b, b), stats.gamma(A, B, B)),
    "own icdf": (dist.SoftLaplace, stats.hypsecant(A, B)),
    "own cdf": (lambda a, b: Triangle(a), stats.triang(1, scale=A)),
    "Kumaraswamy": (dist.Kumaraswamy, None),
    "mixture": (two_normals, None),
}
if hasattr(dist, "GeneralizedPareto"):
    for name, c in {"heavy": 0.3, "exponential": 0.0, "bounded": -0.4}.items():
        CONTINUOUS[f"{name} GeneralizedPareto"] = (
            lambda a, b, c=c: dist.GeneralizedPareto(a, b, b - B + c),
            stats.genpareto(c, A, B),
        )
DISCRETE = {
    "Poisson": (lambda t: dist.Poisson(t(3.5)), stats.poisson(3.5)),
    "large Poisson": (lambda t: dist.Poisson(t(2e5)), stats.poisson(2e5)),
    "Binomial": (lambda t: dist.Binomial(40, t(0.3)), stats.binom(40, 0.3)),
    "Bernoulli": (lambda t: dist.Bernoulli(logits=t(math.log(3))), stats.bernoulli(0.75)),
    "NegativeBinomial": (lambda t: dist.NegativeBinomial(t(0.4), t(0.9)), stats.nbinom(0.4, 0.1)),
    "GammaPoisson": (lambda t: dist.GammaPoisson(t(2.5), t(0.25)), stats.nbinom(2.5, 0.2)),
    "Geometric": (lambda t: dist.Geometric(t(0.2)), stats.geom(0.2, loc=-1)),
    "BetaBinomial": (lambda t: dist.BetaBinomial(t(2.0), t(3.0), 9), stats.betabinom(9, 2, 3)),
    "Categorical": (
        lambda t: dist.Categorical(t([0.2, 0.0, 0.5, 0.3])),
        stats.rv_discrete(values=([0, 2, 3], [0.2, 0.5, 0.3])),
    ),
}
LOG_ODDS = [-9.0, -2.0, -0.3, 0.0, 0.4, 3.0, 9.0]


def wide(value, **options):
    return torch.tensor(value, dtype=torch.float64, **options)


@pytest.mark.parametrize("name", [name for name in CONTINUOUS if CONTINUOUS[name][1]])
def test_continuous_laws_agree_with_scipy(name, dtype):
    build, oracle = CONTINUOUS[name]
    law, log_odds = build(wide(A).to(dtype), wide(B).to(dtype)), wide(LOG_ODDS)
    lookup.require_quantile("law", law)
    tolerance = 1e-9 if dtype == torch.float64 else 2e-3 if "own" in name else 1e-5
    x = lookup.quantile(law, Tails.of_log_odds(log_odds.to(dtype)))
    assert x.dtype == dtype
    assert_close(x.double(), wide(oracle.ppf(log_odds.sigmoid())), rtol=tolerance, atol=tolerance)
    if dtype == torch.float64:
        expected = wide(oracle.logcdf(x.numpy())), wide(oracle.logsf(x.numpy()))
        assert_close(tuple(lookup.tails(law, x)), expected, rtol=1e-8, atol=1e-10)
        assert_close(lookup.log_prob(law, x), wide(oracle.logpdf(x.numpy())))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_quantile_inverts_the_tails_whose_slope_is_the_density(name):
    a, b, log_odds = (wide(value, requires_grad=True) for value in (A, B, LOG_ODDS[1:-1]))
    build, oracle = CONTINUOUS[name]
    law = build(a, b)
    x = lookup.quantile(law, Tails.of_log_odds(log_odds))
    found = lookup.tails(law, x)
    assert_close(found.log_odds, log_odds)
    (density,) = torch.autograd.grad(found.probability.sum(), x, retain_graph=True)
    assert_close(density, wide(oracle.pdf(x.detach())) if oracle else law.log_prob(x).exp())

    def point(a, b, log_odds):
        return lookup.quantile(build(a, b), Tails.of_log_odds(log_odds))

    assert torch.autograd.gradcheck(point, (a, b, log_odds), fast_mode=True)


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("Normal", [-1e3, 1e3]),
        ("LogNormal", [1e-30, 1e30]),
        ("StudentT", [-1e30, 1e30]),
        ("Cauchy", [-1e30, 1e30]),
        ("Laplace", [-1e4, 1e4]),
        ("Gumbel", [-5.0, 1e4]),
        ("Exponential", [1e-30, 1e4]),
        ("Weibull", [1e-30, 1e8]),
        ("HalfNormal", [1e-30, 1e3]),
        ("HalfCauchy", [1e-30, 1e30]),
        ("Gamma", [1e-30, 1e12]),
        ("InverseGamma", [1e-4, 1e30]),
        ("Beta", [1e-30, 1 - 2**-20]),
        ("Kumaraswamy", [1e-30, 1 - 2**-20]),
        ("mixture", [-1e3, 1e3]),
    ],
)
def test_points_far_out_survive_the_round_trip(name, points, dtype):
    law = CONTINUOUS[name][0](wide(A).to(dtype), wide(B).to(dtype))
    x = wide(points).to(dtype)
    back = lookup.quantile(law, lookup.tails(law, x))
    assert_close(back, x, rtol=300 * torch.finfo(dtype).eps, atol=0)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_quantile_that_rounds_to_an_edge_keeps_finite_tails(name, dtype):
    law = CONTINUOUS[name][0](wide(A).to(dtype), wide(B).to(dtype))
    x = lookup.quantile(law, Tails.of_log_odds(wide([-50.0, 50.0]).to(dtype)))
    assert law.support.check(x).all()
    assert lookup.tails(law, x).log_odds.isfinite().all()


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_missing_value_or_an_edge_leaves_the_marginals_own_density(name):
    a, b = (wide(value, requires_grad=True) for value in (A, B))
    law = CONTINUOUS[name][0](a, b)
    joint = rv.NanMasked(rv.CopulaDistribution(rv.FrankCopula(wide(3.0)), law))
    ends = [wide(0.0) + edge for edge in lookup.edges(law)]
    ends = [x.detach() for x in ends if x.isfinite() and law.support.check(x)]
    for x in [lookup.typical(law, a), *ends]:
        got, own = joint.log_prob([x, math.nan]), lookup.log_prob(law, x)
        assert_close(got, own.nan_to_num(-math.inf, math.inf, -math.inf))
        slopes = torch.autograd.grad(got, [a, b], retain_graph=True, materialize_grads=True)
        assert torch.stack(slopes).isfinite().all()


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_laws_agree_with_scipy(name):
    build, oracle = DISCRETE[name]
    law, log_odds = build(wide), torch.linspace(-14, 14.1, 1000, dtype=torch.float64)
    lookup.require_quantile("law", law)
    expected = wide(oracle.ppf(log_odds.sigmoid()))
    assert_close(lookup.quantile(law, Tails.of_log_odds(log_odds)), expected)
    with accelerator_path():
        assert_close(lookup.quantile(law, Tails.of_log_odds(log_odds[::37])), expected[::37])
    k = torch.cat([wide([-1.0]), expected[::37]])
    with np.errstate(divide="ignore"):
        tails = wide(oracle.cdf(k.numpy())), wide(oracle.sf(k.numpy()))
    assert_close(tuple(t.exp() for t in lookup.tails(law, k)), tails, rtol=1e-9, atol=1e-14)


def test_batched_counts_and_degenerate_laws():
    rates, log_odds = wide([0.0, 0.5, 30.0]), torch.linspace(-9, 9, 200).double()[:, None]
    got = lookup.quantile(dist.Poisson(rates), Tails.of_log_odds(log_odds))
    assert_close(got, wide(stats.poisson(rates).ppf(log_odds.sigmoid())))
    far = Tails.of_log_odds(wide([[-500.0], [500.0]]))
    for law, top in [(dist.Bernoulli(wide([0.0, 1.0])), 1), (dist.Binomial(7, wide([0.0, 1])), 7)]:
        assert lookup.quantile(law, far).tolist() == [[0, top]] * 2


def test_zero_inflation():
    law = dist.ZeroInflatedPoisson(wide(4.0), gate=wide(0.3))
    p = torch.linspace(0.001, 0.999, 50).double()
    expected = stats.poisson(4).ppf(((p - 0.3) / 0.7).clamp_min(1e-9))
    assert_close(lookup.quantile(law, Tails.of(p)), wide(expected))


def test_a_searched_quantile_refuses_its_second_derivative():
    a = wide(A, requires_grad=True)
    x = lookup.quantile(two_normals(a, wide(B)), Tails.of(wide(0.3)))
    (slope,) = torch.autograd.grad(x, a, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        slope.backward()


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (3.0, "torch distribution"),
        (dist.Dirichlet(torch.ones(3)), "scalar distribution"),
        (dist.VonMises(0.0, 1.0), "cdf or an icdf"),
        (dist.FoldedDistribution(dist.Normal(1.0, 1.0)), "monotone"),
        (affine(dist.Poisson(2.0), 0.5, 2.0), "continuous"),
        (dist.ZeroInflatedDistribution(dist.Normal(0.0, 1.0), gate=torch.tensor(0.1)), "counts"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_laws_without_a_quantile_are_refused(law, cause):
    with pytest.raises(ValueError, match=f"the marginal must .*{cause}"):
        lookup.require_quantile("the marginal", law)
