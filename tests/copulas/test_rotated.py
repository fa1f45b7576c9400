"""Rotations of any copula, and the independence copula."""

import math

import pytest
import torch
from scipy import stats
from torch.distributions import kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import correlation, seeded
from tests.support.values import assert_right

SIGNS = torch.tensor([1.0, -1.0, 1.0, -1.0], dtype=torch.float64)
U = torch.tensor([[0.3, 0.9, 0.15, 0.6], [0.5, 0.2, 0.7, 0.99]], dtype=torch.float64)


def test_a_rotated_t_copula_is_the_one_with_those_signs_changed():
    rotated = rv.RotatedCopula(rv.TCopula(3.0, correlation(4)), [-1, 1])
    direct = rv.TCopula(3.0, correlation(4) * SIGNS * SIGNS[:, None])
    rows = torch.where(torch.tensor([True, False, True, True]), U, math.nan)

    def results(law):
        pair, again = law.marginal([3, 0]), rv.RotatedCopula(law, [0, 1])
        return [
            *(law.log_prob(U), law.rosenblatt(U), law.inverse_rosenblatt(U), law.entropy()),
            *(law.kendall_tau(), *law.tail_dependence(), *again.tail_dependence()),
            *(pair.cdf(U[:, :2]), rv.SurvivalCopula(pair).cdf(U[:, :2]), again.log_prob(U)),
            *(
                law.condition([3, 0], [0.1, 0.8]).log_prob(U[:, :2]),
                rv.NanMasked(law).log_prob(rows),
            ),
        ]

    assert rotated.flip == (1, 3)
    for got, expected in zip(results(rotated), results(direct)):
        assert_right(got, expected)


def test_one_flip_of_a_pair_against_the_formulas(dtype):
    clayton = rv.ClaytonCopula(torch.tensor(2.0, dtype=dtype))
    law, (u, v) = rv.RotatedCopula(clayton, 0), (0.2, 0.6)
    chance = ((1 - u) ** -2 + v**-2 - 1) ** -0.5
    assert_right(law.cdf([u, v]), v - chance)
    assert_right(law.log_prob([u, v]), math.log(3 * chance**5 / ((1 - u) * v) ** 3))
    assert_right(law.rosenblatt([u, v]), [u, (chance / (1 - u)) ** 3])
    assert_right(torch.stack(law.tail_dependence()), torch.eye(2).expand(2, 2, 2))
    undone = rv.RotatedCopula(law, 1).tail_dependence()
    assert_right(torch.stack(undone)[:, 0, 1], [0, 2**-0.5])


def test_conditional_draws_follow_the_rotated_law():
    law = rv.RotatedCopula(rv.JoeCopula(torch.tensor(3.0, dtype=torch.float64), 3), [0, 2])
    rest = law.condition(2, 0.05).sample((2000,), generator=seeded())
    w = law.marginal([2, 0, 1]).rosenblatt(
        torch.cat([torch.full_like(rest[:, :1], 0.05), rest], -1)
    )
    assert stats.kstest(w[:, 1:].numpy(), "uniform").pvalue.min() > 1e-4


def test_fit_finds_negative_dependence():
    u = rv.GumbelCopula(torch.tensor(2.0, dtype=torch.float64)).sample((300,), generator=seeded())
    law = rv.RotatedCopula.fit(torch.stack([u[:, 0], 1 - u[:, 1]], -1), rv.GumbelCopula, flip=1)
    assert law.flip == (1,) and law.kendall_tau()[0, 1] < -0.4
    assert_close(law.copula.theta, rv.GumbelCopula.fit(u).theta)


def test_divergence_needs_the_same_rotation():
    p, q = rv.GaussianCopula(correlation(3)), rv.GaussianCopula(correlation(3, 1))
    everything = rv.RotatedCopula(q, slice(None))
    assert_right(kl_divergence(rv.SurvivalCopula(p), everything), kl_divergence(p, q))
    with pytest.raises(NotImplementedError, match="same coordinates"):
        kl_divergence(rv.RotatedCopula(p, 0), everything)


@pytest.mark.parametrize(
    ("flip", "message"),
    [(2, "flip must lie between"), ([0, 0], "at most once"), (0.5, "flip must")],
)
def test_refusals(flip, message):
    with pytest.raises(ValueError, match=message):
        rv.RotatedCopula(rv.ClaytonCopula(1.0), flip)


def test_independence_is_the_product_of_its_coordinates():
    law = rv.IndependenceCopula.fit(U.expand(3, 2, 4))
    assert (law.batch_shape, law.event_shape) == ((3,), (4,))
    u = U[:, None].expand(2, 3, 4)
    assert_right(law.cdf(u), u.prod(-1))
    assert_right(rv.RotatedCopula(law, 1).cdf(u), u.prod(-1))
    assert_right(law.log_prob(u), torch.zeros(2, 3))
    assert_right(law.inverse_rosenblatt(law.rosenblatt(u)), u)
    assert_right(
        torch.stack([law.kendall_tau(), *law.tail_dependence()]), torch.eye(4).expand(3, 3, 4, 4)
    )
    rest = law.condition([0, 2], [0.01, 0.99]).sample((1000,), generator=seeded())
    assert stats.kstest(rest.flatten(1).numpy(), "uniform").pvalue.min() > 1e-4
