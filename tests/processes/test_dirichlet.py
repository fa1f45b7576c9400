"""Stick breaking and the Chinese restaurant against their definitions."""

import itertools
import math

import mpmath
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats
from torch.distributions import biject_to, kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right

NORMAL = dist.Normal(torch.tensor(0.0, dtype=torch.float64), 1.0)
SEATINGS = [
    tables
    for tables in itertools.product(range(4), repeat=4)
    if all(t <= max(tables[:i], default=-1) + 1 for i, t in enumerate(tables))
]


def chances(alpha):
    def chance(tables):
        return math.prod((tables[:i].count(t) or alpha) / (alpha + i) for i, t in enumerate(tables))

    return np.array([chance(tables) for tables in SEATINGS])


def test_every_partition_of_four_has_its_probability():
    law, expected = rv.ChineseRestaurant(np.array(1.7), 4), torch.tensor(chances(1.7))
    assert_right(law.log_prob(SEATINGS), expected.log())
    x = law.sample((100_000,), generator=seeded())
    assert_mean((x[:, None] == torch.tensor(SEATINGS)).all(-1).double(), expected, "partitions")
    assert_right(law.expected_num_tables, chances(1.7) @ (np.max(SEATINGS, 1) + 1))
    other = rv.ChineseRestaurant(np.array(0.4), 4)
    assert_right(kl_divergence(law, other), stats.entropy(chances(1.7), chances(0.4)))


def test_a_large_restaurant():
    law = rv.ChineseRestaurant(3.0, 2000)
    x = law.sample((1000,), generator=seeded())
    assert law.support.check(x).all()
    assert_mean(x.amax(-1) + 1, 3 * (special.digamma(2003) - special.digamma(3)), "tables")


def test_weights_and_the_truncated_mass():
    process = rv.DirichletProcess(4.0, NORMAL, 5)
    measure = process.unpack(process.sample((100_000,), generator=seeded()))
    assert_right(measure.weights.sum(-1) + measure.truncated_mass, torch.ones(100_000))
    assert_mean(measure.weights, 0.2 * 0.8 ** torch.arange(5.0).double(), "weights")
    assert_mean(measure.truncated_mass, 0.8**5, "truncated mass")
    assert_right(process.expected_truncated_mass, 0.8**5)


def test_the_mass_of_a_set_is_beta():
    process = rv.DirichletProcess(2.0, NORMAL, 50)
    measure = process.unpack(process.sample((20_000,), generator=seeded()))
    share = stats.norm.cdf(0.5)
    mass = (measure.weights * (measure.atoms < 0.5)).sum(-1)
    assert stats.kstest(mass, stats.beta(2 * share, 2 * (1 - share)).cdf).pvalue > 1e-3
    below = (process.sample_observations(5, (100_000,), generator=seeded()) < 0.5).sum(-1)
    expected = torch.tensor(stats.betabinom.pmf(range(6), 5, 2 * share, 2 * (1 - share)))
    assert_mean((below[:, None] == torch.arange(6)).double(), expected, "observations below 0.5")


def test_density_and_divergence():
    value = np.array([[0.3, -1.0], [-2.0, 0.5]])
    v = special.expit(value[:, 0])
    expected = stats.beta.logpdf(v, 1, 2.5) + np.log(v * (1 - v)) + stats.norm.logpdf(value[:, 1])
    p = rv.DirichletProcess(2.5, NORMAL, 2)
    assert_right(p.log_prob(value), expected.sum())
    one = torch.ones((), dtype=torch.float64)
    sticks = kl_divergence(dist.Beta(one, 2.5 * one), dist.Beta(one, 0.5 * one))
    assert_right(kl_divergence(p, rv.DirichletProcess(0.5, dist.Normal(one, 1), 2)), 2 * sticks + 1)


def test_weights_that_underflow_keep_their_logarithm_and_density():
    process = rv.DirichletProcess(1e-3, dist.Normal(0.0, 1.0), 100)
    x = process.sample((10,))
    assert (process.unpack(x).weights[:, -1] == 0).all()
    assert process.unpack(x).log_weights.isfinite().all()
    assert process.log_prob(x).isfinite().all()


def test_matrix_atoms_in_a_batch():
    base = rv.InverseWishart(np.array([5.0, 6, 7]), torch.eye(2))
    process = rv.DirichletProcess(1.0, base, 4)
    assert process.unpack(process.sample((2,))).atoms.shape == (2, 3, 4, 2, 2)
    observations = process.sample_observations(6, (2,))
    assert observations.shape == (2, 3, 6, 2, 2)
    assert base.support.check(observations).all()
    transform, free = biject_to(process.support), torch.randn(3, 4, 4, dtype=torch.float64)
    assert transform.inverse_shape((3, 4, 5)) == free.shape
    assert process.log_prob(transform(free)).isfinite().all()
    assert_close(transform.inv(transform(free)), free)
    jacobian = torch.autograd.functional.jacobian(lambda x: transform(x)[0, :, [0, 1, 3, 4]], free)
    expected = jacobian[:, :, 0].reshape(16, 16).slogdet().logabsdet
    assert_close(transform.log_abs_det_jacobian(free, transform(free))[0], expected)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rv.DirichletProcess(0, NORMAL), "concentration must be positive"),
        (lambda: rv.DirichletProcess(1, None), "base must be a torch distribution"),
        (lambda: rv.DirichletProcess(1, NORMAL, 0), "num_atoms must be an integer"),
        (lambda: rv.DirichletProcess(1, dist.Beta(1, 1), 1).log_prob([[0, 2]]), "whose atoms"),
        (lambda: rv.ChineseRestaurant(1, 3).log_prob([0, 2, 1]), "order of first appearance"),
        (lambda: rv.ChineseRestaurant(1, 2).log_prob([1, 1]), "order of first appearance"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("n", [1, 7, 10**8, 10**15])
@pytest.mark.parametrize("alpha", [1e-12, 1.0, 1e12])
def test_tables_and_divergence_in_closed_form(alpha, n):
    with mpmath.workdps(60):
        a = mpmath.mpf(alpha)
        tables = a * (mpmath.digamma(a + n) - mpmath.digamma(a))
        rise = [mpmath.loggamma(each + n) - mpmath.loggamma(each) for each in (a, 2 * a)]
        divergence = rise[1] - rise[0] - tables * mpmath.log(2)
    p, q = (rv.ChineseRestaurant(np.array(each), n) for each in (alpha, 2 * alpha))
    assert p.expected_num_tables.item() == pytest.approx(float(tables), rel=1e-13)
    assert kl_divergence(p, q).item() == pytest.approx(float(divergence), rel=1e-10, abs=1e-13)
