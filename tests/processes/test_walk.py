"""Random walks with steps of every kind."""

import math

import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.distributions import biject_to, kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right

STEPS = {
    "tiny gamma": lambda: dist.Gamma(0.05, 1.0),
    "uniform": lambda: dist.Uniform(torch.tensor([-1.0, 0.1]), torch.tensor([1.0, 0.2])),
    "beta": lambda: dist.Beta(0.1, 0.1),
    "poisson": lambda: dist.Poisson(3.0),
    "categorical": lambda: dist.Categorical(torch.tensor([0.2, 0.3, 0.5])),
    "tenths": lambda: rv.DiscreteStep([-0.1, 0.1, 0.3]),
    "mixture": lambda: dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.Gamma(torch.tensor([0.3, 2.0]), 1.0)
    ),
    "copula": lambda: rv.ClaytonCopula(2.0),
    "joint": lambda: rv.CopulaDistribution(
        rv.ClaytonCopula(2.0), [dist.Exponential(1.0), dist.Gamma(0.5, 1.0)]
    ),
    "vector": lambda: dist.MultivariateNormal(torch.zeros(2), torch.tensor([[2, 1.0], [1, 2]])),
    "matrix": lambda: rv.Wishart(9, torch.eye(2)),
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_long_float32_paths_lie_in_the_support_despite_rounding(step):
    walk = rv.RandomWalk(step(), 3000)
    x = walk.sample((4,), generator=seeded())
    assert x.dtype == torch.float32
    assert x.shape == (4, *step().batch_shape, 3000, *step().event_shape)
    assert walk.log_prob(x).isfinite().all()


def test_densities():
    path = torch.tensor([1.0, 4.0, 6.0], dtype=torch.float64)
    gamma, poisson = (rv.RandomWalk(step, 3) for step in (dist.Gamma(2.0, 0.5), dist.Poisson(2.0)))
    assert_right(gamma.log_prob(path), stats.gamma.logpdf([1, 3, 2], 2, scale=2).sum())
    assert_right(poisson.log_prob(path), stats.poisson.logpmf([1, 3, 2], 2).sum())
    plane = rv.RandomWalk(rv.DiscreteStep([[1, 0], [0, 1], [1, 0]], [1, 5, 2]), 2)
    assert_right(plane.log_prob([[1, 0], [1, 1]]), math.log(3 / 8 * 5 / 8))
    assert_right(plane.entropy(), 2 * stats.entropy([3, 5]))


def test_the_simple_walk_ends_at_a_binomial_position():
    x = rv.RandomWalk(rv.DiscreteStep([-1, 1], [0.3, 0.7]), 6).sample(
        (100_000,), generator=seeded()
    )
    hits = (x[:, -1:] == torch.arange(-6, 7, 2)).double()
    assert_mean(hits, torch.tensor(stats.binom.pmf(range(7), 6, 0.7)), "final position")


def test_divergence():
    p, q = (rv.RandomWalk(dist.Normal(loc, 2.0), 5) for loc in (0.0, 1.0))
    assert_right(kl_divergence(p, q), 5 / 8)


def test_the_log_jacobian_of_the_bijection():
    step = dist.Uniform(torch.tensor([0.0, 1.0]), torch.tensor([2.0, 5.0])).to_event(1)
    transform, x = biject_to(rv.RandomWalk(step, 3).support), torch.randn(3, 2).double()
    jacobian = torch.autograd.functional.jacobian(transform, x).view(6, 6)
    assert_close(transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet().logabsdet)
    assert_close(transform.inv(transform(x)), x)
    matrices = biject_to(rv.RandomWalk(rv.Wishart(9, torch.eye(2)), 4).support)
    assert matrices.inverse_shape((5, 4, 2, 2)) == (5, 4, 3)
    assert matrices(torch.zeros(5, 4, 3)).shape == matrices.forward_shape((5, 4, 3)) == (5, 4, 2, 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rv.RandomWalk(1.0, 3), "step must be a torch distribution"),
        (lambda: rv.RandomWalk(dist.Normal(0, 1), 0), "num_steps must be an integer"),
        (lambda: rv.RandomWalk(dist.Exponential(1), 2).log_prob([1, 0.99]), "whose steps are in"),
        (lambda: rv.RandomWalk(rv.DiscreteStep([-1, 1]), 2).log_prob([1, 1]), "whose steps are in"),
        (lambda: rv.DiscreteStep(1), "moves must have shape"),
        (lambda: rv.DiscreteStep([0, 1], [1, 1, 1]), "probs must have shape"),
        (lambda: rv.DiscreteStep([0, 1], [0, 0]), "probs must be positive somewhere"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_moves_are_told_apart_near_zero_and_recognised_far_out():
    step = rv.DiscreteStep([-1, 1, -1000], [0.5, 0.49, 0.01], validate_args=False)
    assert step.log_prob(0.0) == -math.inf
    walk = rv.RandomWalk(rv.DiscreteStep([0.1, 0.2]), 100_000)
    assert_right(walk.log_prob(walk.sample()), 100_000 * math.log(0.5))


def test_a_step_law_keeps_its_float64_caches_to_itself():
    """torch's `VonMises` makes them at its first draw, and would never accept without them."""
    step = dist.VonMises(0.0, 1e5)
    for _ in range(2):
        x = rv.RandomWalk(step, 1).sample((10_000,))
        assert x.dtype == torch.float32
        assert len(x.unique()) > 9900
