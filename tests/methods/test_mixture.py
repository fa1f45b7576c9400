"""Mixtures across families and supports."""

import contextlib
import math

import numpy as np
import pytest
import torch
from pyro import distributions as dist
from scipy import stats
from torch.distributions import biject_to
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import covariance, seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path

each_path = pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])


def double(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def shifted_exponential(shift, sign=1.0):
    transform = dist.transforms.AffineTransform(shift, sign)
    return dist.TransformedDistribution(dist.Exponential(double(1.0)), transform)


@each_path
def test_scalar_laws_with_different_supports_against_scipy(path):
    weights = np.array([0.1, 0.2, 0.3, 0.15, 0.25])
    components = [
        dist.Normal(double(-1.0), 0.5),
        dist.Gamma(double(2.5), 2.0),
        dist.Uniform(double(-3.0), -2.0),
        dist.LogNormal(double(0.0), 0.25),
        shifted_exponential(2.0),
    ]
    oracles = [
        stats.norm(-1, 0.5),
        stats.gamma(2.5, scale=0.5),
        stats.uniform(-3, 1),
        stats.lognorm(0.25),
        stats.expon(2),
    ]
    points = np.array([-4, -2.5, -1, 0, 0.5, 2.5, 20])
    terms = weights * np.stack([each.pdf(points) for each in oracles], -1)
    law = rv.Mixture(10 * weights, components)
    with path():
        assert_right(law.log_prob(points), np.log(terms.sum(-1)))
        assert_right(law.responsibilities(points), terms / terms.sum(-1, keepdims=True))
        x = law.sample((100_000,), generator=seeded())
    assert stats.kstest(x, lambda t: weights @ [each.cdf(t) for each in oracles]).pvalue > 1e-4


def test_one_family_agrees_with_torch():
    weights, loc, scale = double([0.3, 0.7]), double([[0, 1, 2], [3, -1, 0]]), covariance(3)
    law = rv.Mixture(weights, [dist.MultivariateNormal(each, scale) for each in loc])
    stock = dist.MixtureSameFamily(dist.Categorical(weights), dist.MultivariateNormal(loc, scale))
    x = stock.sample((5,))
    assert_close(
        (law.log_prob(x), law.mean, law.variance), (stock.log_prob(x), stock.mean, stock.variance)
    )


@each_path
def test_batched_weights_and_components_draw_independently(path):
    weights = double([[[1, 0]], [[1, 3]]])
    law = rv.Mixture(weights, [dist.Normal(double([0, 10, 20]), 1), dist.Exponential(1.0)])
    with path():
        x = law.sample((20_000,), generator=seeded())
    assert_mean(x, double([[0, 10, 20], [0.75, 3.25, 5.75]]), "mean")
    assert_mean((x[:, 1, 1] > 7).double() * (x[:, 1, 2] > 17), 1 / 16, "independence", 1e-3)


def test_gradients_are_right_at_a_zero_weight_and_off_a_components_support():
    weights = double([1, 0], requires_grad=True)
    shape = double(2.5, requires_grad=True)
    components = [dist.Normal(double(0.0), 1), dist.Gamma(shape, 1)]
    points = np.array([-1, 0, 2.0])
    total = rv.Mixture(weights, components).log_prob(points).sum()
    slope = (stats.gamma.pdf(points, 2.5) / stats.norm.pdf(points) - 1).sum()
    assert_close(torch.autograd.grad(total, (weights, shape)), (double([0, slope]), double(0)))


def test_a_component_of_weight_zero_changes_nothing():
    law = rv.Mixture([1, 0], [dist.Normal(double(0.0), 1), dist.Cauchy(double(0.0), 1)])
    assert_right(law.log_prob(100.0), stats.norm.logpdf(100))
    assert (law.mean, law.variance) == (0, 1)


def test_the_support_encloses_the_components_and_gaps_have_no_density():
    law = rv.Mixture([1, 1], [dist.Uniform(0.0, 1.0), dist.Uniform(2.0, 4.0)])
    assert_close(law.log_prob([0.5, 1.5, 3]).exp(), torch.tensor([0.5, 0, 0.25]))
    assert_close(biject_to(law.support)(torch.tensor([-30.0, 0, 30])), torch.tensor([0.0, 2, 4]))
    with pytest.raises(ValueError, match="value must be between"):
        law.log_prob(5)
    half_line = rv.Mixture([1, 1], [dist.Beta(2.0, 2.0), dist.Pareto(1.0, 3.0)]).support
    assert half_line.check(torch.tensor([-1, 0.5, 9])).tolist() == [False, True, True]


def test_discrete_components():
    components = [dist.Poisson(double(3.0)), dist.Binomial(4, double(0.5)), dist.Delta(double(0.0))]
    law, k = rv.Mixture([0.5, 0.3, 0.2], components), np.arange(8)
    pmf = 0.5 * stats.poisson.pmf(k, 3) + 0.3 * stats.binom.pmf(k, 4, 0.5) + 0.2 * (k == 0)
    assert_right(law.log_prob(k), np.log(pmf))
    x = law.sample((50_000,), generator=seeded())
    assert_mean((x[:, None] == torch.arange(8)).double(), double(pmf), "shares")
    counts = rv.Mixture([1, 1], [rv.Multinomial(2, [1, 1]), rv.Multinomial(3, [1, 1])])
    assert counts.support.is_discrete
    assert_right(counts.log_prob([[1, 1], [3, 0]]).exp(), [1 / 4, 1 / 16])


def test_laws_on_one_surface_mix():
    law = rv.Mixture([1, 1], [rv.UniformSimplex(3), dist.Dirichlet(double([2, 1, 1]))])
    assert_right(law.log_prob([0.5, 0.25, 0.25]), math.log((2 + 6 * 0.5) / 2))


def test_laws_on_the_sphere_mix():
    pole = double([0, 0, 1])
    law = rv.Mixture([1, 3], [rv.UniformSphere(3), rv.VonMisesFisher(pole, 5.0)])
    x = law.sample((5,))
    density = 0.25 / (4 * math.pi) + 0.75 * stats.vonmises_fisher(pole, 5).pdf(x)
    assert_close(law.log_prob(x), double(np.log(density)), atol=1e-6, rtol=0)
    assert law.support is rv.constraints.sphere


@pytest.mark.parametrize(
    "build",
    [
        lambda a: rv.CopulaDistribution(
            rv.ClaytonCopula(a), [dist.Exponential(1.0), dist.Uniform(0.0, a)]
        ),
        lambda a: rv.RandomWalk(dist.Exponential(a), 3),
        lambda a: rv.BrownianMotion([0, 1, 2], a),
        lambda a: rv.UniformOrthogonal(3, special=a == 1),
    ],
    ids=["joint", "walk", "pinned", "frames"],
)
def test_every_point_of_a_shared_support_has_a_density(build):
    law = rv.Mixture([1, 1], [build(1.0), build(2.0)])
    transform = biject_to(law.support)
    x = transform(torch.randn(50, *transform.inverse_shape(law.event_shape)))
    assert law.log_prob(x).isfinite().all()


def test_stock_float32_components_take_float64_values():
    law = rv.Mixture([1], [dist.MultivariateNormal(torch.zeros(2), torch.eye(2))])
    assert_right(law.log_prob(double([0, 0])), -math.log(2 * math.pi))
    law = rv.Mixture([1], [dist.Gamma(2.0, 1.0)])
    assert_right(law.log_prob(double(1e-60)), math.log(1e-60))


@pytest.mark.parametrize(
    "components",
    [
        [dist.Poisson(2.0), dist.Normal(0.0, 1.0)],
        [dist.Delta(torch.tensor(0.0)), dist.Normal(0.0, 1.0)],
        [rv.UniformSimplex(2), rv.MultivariateNormal([0, 0], torch.eye(2))],
        [rv.BrownianMotion([1, 2]), rv.BrownianBridge([1, 2], 0, 0, interval=(0, 2))],
        [rv.RandomWalk(step, 2) for step in (rv.UniformSphere(2), rv.UniformBall(2))],
    ],
)
def test_laws_without_a_common_measure_are_drawn_but_not_scored(components):
    law = rv.Mixture([1, 1], components)
    x = law.sample((20_000,), generator=seeded())
    assert law.support.check(x).all()
    assert_mean(x, (components[0].mean + components[1].mean) / 2, "mean")
    with pytest.raises(NotImplementedError, match="one measure"):
        law.log_prob(x)


def test_refusals():
    normal = dist.Normal(torch.zeros(2), 1)
    for weights, components, message in [
        ([1], [], "components must be a list"),
        ([1], normal, "components must be a list"),
        ([1, 1], [normal, 0], r"components\[1\] must be a torch distribution"),
        ([1, 1], [normal, normal.to_event(1)], "one event shape"),
        ([1, 1, 1], [normal, normal], r"weights must have shape \(..., 2\)"),
        ([2, -1], [normal, normal], "weights must be non-negative"),
        ([0, 0], [normal, normal], "weights must be positive in at least one"),
        ([math.nan, 1], [normal, normal], "weights must be finite"),
        (torch.ones(3, 2), [normal, normal], "batch shapes must broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            rv.Mixture(weights, components)
