import mpmath
import pyro.distributions
import pytest
import torch
from scipy import stats
from torch.distributions import kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import correlation, seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right

PAIRS = [(rv.LKJ, pyro.distributions.LKJ), (rv.LKJCholesky, torch.distributions.LKJCholesky)]


@pytest.mark.parametrize(("d", "concentration"), [(2, 0.3), (3, 1.0), (6, 2.5)])
def test_every_correlation_is_a_beta_variable(d, concentration, dtype):
    x = rv.LKJ(d, torch.tensor(concentration, dtype=dtype)).sample((50_000,), generator=seeded())
    assert (x.diagonal(0, 1, 2) == 1).all()
    assert torch.equal(x, x.mT)
    b = concentration - 1 + d / 2
    for i, j in {(1, 0), (d - 1, 0), (d - 1, d - 2)}:
        assert stats.kstest(x[:, i, j].double(), "beta", (b, b, -1, 2)).pvalue > 1e-4


@pytest.mark.parametrize(("cls", "stock"), PAIRS)
@pytest.mark.parametrize("d", [2, 5, 20])
def test_density_is_the_stock_one(cls, stock, d):
    concentration = torch.tensor([0.4, 1.0, 7.5], dtype=torch.float64)
    law = cls(d, concentration)
    x = cls(d, concentration + 1).sample((4,))
    assert_right(law.log_prob(x), stock(d, concentration).log_prob(x))


def test_density_at_high_concentration(dtype):
    eta = 1e6 if dtype == torch.float32 else 1e12
    x = (torch.eye(4) + (correlation(4) - torch.eye(4)) * 2 / eta**0.5).to(dtype)
    with mpmath.workdps(50):
        a = mpmath.mpf(eta) + 1.5
        expected = (eta - 1) * mpmath.log(mpmath.det(mpmath.matrix(x.tolist())))
        expected -= sum(mpmath.loggamma(a - j / 2) - mpmath.loggamma(a) for j in range(4))
        expected -= 3 * mpmath.log(mpmath.pi)
    assert_right(rv.LKJ(4, x.new_tensor(eta)).log_prob(x), float(expected))


@pytest.mark.parametrize("cls", [rv.LKJ, rv.LKJCholesky])
def test_divergence(cls):
    p, q = (cls(5, torch.tensor(each, dtype=torch.float64)) for each in (3.0, 0.7))
    x = p.sample((50_000,), generator=seeded())
    assert_mean(p.log_prob(x) - q.log_prob(x), kl_divergence(p, q), "KL")
    assert kl_divergence(p.expand([2, 1]), q.expand([3])).shape == (2, 3)


def test_the_two_laws_draw_the_same_matrices():
    factor = rv.LKJCholesky(5, [0.5, 3.0]).sample((300,), generator=seeded())
    assert_close(rv.LKJ(5, [0.5, 3.0]).sample((300,), generator=seeded()), factor @ factor.mT)


def test_refusals():
    with pytest.raises(ValueError, match="dim must be an integer of at least 2"):
        rv.LKJ(1)
    with pytest.raises(ValueError, match="concentration must be positive"):
        rv.LKJCholesky(3, 0.0)
    with pytest.raises(ValueError, match="ones on the diagonal"):
        rv.LKJ(3).log_prob(2 * torch.eye(3))
    with pytest.raises(ValueError, match="rows of norm 1"):
        rv.LKJCholesky(3).log_prob(2 * torch.eye(3))
