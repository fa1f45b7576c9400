"""The multinomial law against SciPy and mpmath, from single trials to the largest counts."""

import contextlib
import itertools
import math

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import Meter
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.noise import binomial, poisson_tables

PROBS = np.array([0.2, 0.05, 0.45, 0.3])
each_path = pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])


def outcomes(n, d):
    return np.array([x for x in itertools.product(range(n + 1), repeat=d) if sum(x) == n])


@each_path
def test_probabilities_against_scipy(path, dtype):
    x, probs = outcomes(6, 4), torch.tensor(PROBS, dtype=dtype)
    for weights in [{"probs": 3 * probs}, {"logits": probs.log() + 2}]:
        with path():
            law = rv.Multinomial(6, **weights)
            assert_right(law.log_prob(x), stats.multinomial.logpmf(x, 6, PROBS))
        assert_right(law.probs, PROBS)
        assert_right(law.logits, np.log(PROBS))


@pytest.mark.parametrize("route", ["kernel", "window", "bracket", "tables"])
def test_every_outcome_is_drawn_with_its_probability(route, monkeypatch):
    monkeypatch.setattr(poisson_tables, "pays", lambda *_: route == "tables")
    monkeypatch.setattr(binomial, "KERNEL_LIMIT", 0 if route == "bracket" else 100)
    probs, code = np.append(PROBS, 0.25) / 1.25, 5.0 ** np.arange(5)
    with accelerator_path() if route == "window" else contextlib.nullcontext():
        x = rv.Multinomial(4, probs).sample((100_000,), generator=seeded()).numpy()
    possible = outcomes(4, 5)
    seen = np.bincount((x @ code).astype(int), minlength=5**5)[(possible @ code).astype(int)]
    assert stats.chisquare(seen, len(x) * stats.multinomial.pmf(possible, 4, probs)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("count", "p"),
    [(32, 0.5), (33, 0.45), (300, 0.01), (10**6, 0.3), (10**12, 2e-12), (10**15, 0.4)],
)
def test_a_device_draws_exact_binomials_without_the_binomial_kernel(count, p):
    law = rv.Multinomial(count, np.array([p, 1 - p]), validate_args=False)
    with accelerator_path(), Meter() as log:
        x = law.sample((50_000,), generator=seeded())
    assert "binomial" not in log.ops and not log.waits
    assert (x.sum(-1) == count).all() and (x >= 0).all()
    edges = np.floor(count * p + (count * p * (1 - p)) ** 0.5 * np.linspace(-3, 3, 13))
    edges = np.unique(edges.clip(0))
    cdf = (
        stats.binom.cdf(edges, count, p)
        if count < 10**15
        else stats.norm.cdf(np.linspace(-3, 3, 13))
    )
    seen = np.bincount(np.searchsorted(edges, x[:, 0].numpy()), minlength=len(edges) + 1)
    assert stats.chisquare(seen, len(x) * np.diff(cdf, prepend=0, append=1)).pvalue > 1e-4
    if count * p > 10:  # the last digit is random too
        assert_mean(x[:, 0] % 2, 0.5, "parity")


def test_the_bracket_is_exact_where_it_cuts_on_both_sides(monkeypatch):
    monkeypatch.setattr(poisson_tables, "pays", lambda *_: False)
    monkeypatch.setattr(binomial, "KERNEL_LIMIT", 0)
    x = rv.Multinomial(2000, np.array([0.4, 0.6])).sample((200_000,), generator=seeded())[:, 0]
    edges = torch.arange(740.0, 861, 10)
    assert_mean(
        (x[:, None] <= edges).double(), torch.tensor(stats.binom.cdf(edges, 2000, 0.4)), "F"
    )


@pytest.mark.parametrize("rates", [[0, 1e-17, 1e-9, 0.3, 1], [2.5, 106, 107.3, 1818], [1e5, 1.8e5]])
def test_the_tables_hold_the_poisson_probabilities(rates):
    tables = poisson_tables._Tables(rates, rates[-1])
    counts, fractions = (
        each.reshape(len(rates), -1) for each in (tables._counts, tables._fractions)
    )
    for j, (rate, cells) in enumerate(zip(rates, tables._cells.reshape(len(rates), -1))):
        k = counts[j, :-1]
        whole = np.bincount(cells[cells >= 0] - k[0], minlength=len(k))
        spare = (cells == -2 * j - 1).sum() * np.diff(fractions[j, :-1], prepend=2 * j)
        with mpmath.workdps(30):
            right = [
                mpmath.mpf(rate) ** x * mpmath.exp(-rate) / mpmath.factorial(x) for x in k.tolist()
            ]
            assert 1 - sum(right) < 1e-17
        right = np.array(right, float)
        np.testing.assert_allclose((whole + spare) / len(cells), right, rtol=1e-12, atol=3e-16)
    np.testing.assert_allclose(tables.chance(k), right / right.max(), rtol=1e-12, atol=1e-17)
    assert not tables.chance(np.array([k[0] - 1, -(10**6), 10**6])).any()


@pytest.mark.parametrize(("count", "d"), [(1, 2), (30, 40), (10**4, 10), (3 * 10**5, 3)])
def test_draws_from_tables_have_binomial_counts_and_the_right_dependence(count, d, dtype):
    probs, draws = np.roll(np.arange(1, d + 1), 1) / (d * (d + 1) / 2), 200_000
    assert poisson_tables.pays(count, probs.tolist(), draws // 10)
    law = rv.Multinomial(count, torch.tensor(probs[None], dtype=dtype))
    x = law.sample((2, draws // 2), generator=seeded())
    assert (x.shape, x.dtype, x.is_contiguous()) == ((2, draws // 2, 1, d), dtype, True)
    x = x.view(draws, d).double()
    assert (x.sum(-1) == count).all()
    for part in ([0], [1], [d - 1], list(range(0, d, 2))):  # a sum of counts is binomial too
        right = stats.binom(count, probs[part].sum())
        edges = np.unique(right.ppf([1e-4, 0.01, 0.2, 0.5, 0.8, 0.99, 0.9999]).clip(0, count - 1))
        sums = x[:, part].sum(-1)
        for edge in edges:
            assert stats.binomtest(int((sums <= edge).sum()), draws, right.cdf(edge)).pvalue > 1e-5


def test_tables_follow_the_generator():
    law, state = rv.Multinomial(100, PROBS), torch.get_rng_state()
    generator = seeded()
    first, second = (law.sample((5000,), generator=generator) for _ in range(2))
    assert torch.equal(first, law.sample((5000,), generator=seeded()))
    assert not torch.equal(first, second)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("count", [10**4, 2**24, 2**24 + 1, 10**9, 10**12, 2**53 - 1])
def test_huge_counts_are_exact_with_float32_parameters(count):
    probs = torch.tensor([0.5, 0.125, 0.375])
    law = rv.Multinomial(count, probs)
    x = law.sample((30_000,), generator=seeded())
    assert x.dtype == (torch.float32 if count <= 2**24 else torch.float64)
    assert (x.long().sum(-1) == count).all()
    mean = count * probs.double()
    pearson = ((x - mean).square() / mean).sum(-1)
    assert stats.kstest(pearson, stats.chi2(2).cdf).pvalue > 1e-4
    assert_mean(x.double() % 2, 0.5, "parity")
    assert_mean(-law.log_prob(x).double(), law.entropy().double(), "entropy")


def test_large_counts_widen_the_law_in_every_form():
    count = 2**24 + 1
    for form in [float(count), [count], np.array([count]), torch.tensor([count])]:
        assert rv.Multinomial(form, [0.3, 0.7]).sample().sum().item() == count


def test_a_rare_outcome_beside_a_certain_one():
    law = rv.Multinomial(10**15, [1, 2e-15, 3e-17])
    x = law.sample((100_000,), generator=seeded())[:, 1:]
    assert_mean(x, torch.tensor([2, 0.03]), "Poisson means")
    assert_right(law.variance, [2.03, 2, 0.03])


def test_the_work_does_not_grow_with_the_count_and_slowly_with_the_outcomes():
    def operations(count, d):
        with Meter() as log:
            rv.Multinomial(count, np.ones(d)).sample((3,))
        return log.ops.total()

    assert operations(10, 10) >= operations(10**9, 10) - 3
    assert operations(10, 50_000) < 10 * operations(10, 10)


def test_many_outcomes_and_a_count_for_each_member():
    counts = torch.tensor([[0], [1], [5000]])
    probs = torch.rand(2, 300, dtype=torch.float64, generator=seeded()) + 1
    law = rv.Multinomial(counts, probs)
    x = law.sample((300,), generator=seeded())
    assert torch.equal(x.sum(-1), counts.double().expand(300, 3, 2))
    assert_mean(x[:, 2], 5000 * probs / probs.sum(-1, keepdim=True), "mean")
    assert_right(law.log_prob(x[0])[0], [0, 0])
    assert_right(law.log_prob(x[0])[1], (law.logits * x[0]).sum(-1)[1])


@pytest.mark.parametrize("count", [19_999, 20_001, 10**8, 10**12])
def test_log_prob_keeps_its_digits_at_large_counts(count):
    probs = [0.5, 0.125, 0.375 - 2.0**-30, 2.0**-30]
    x = [count // 2 + math.isqrt(count), count // 8, 0, count >> 30]
    x[2] = count - sum(x)
    with mpmath.workdps(50):
        terms = [k * mpmath.log(p) - mpmath.loggamma(k + 1) for k, p in zip(x, probs)]
        right = float(mpmath.loggamma(count + 1) + sum(terms))
    assert_right(rv.Multinomial(count, np.array(probs)).log_prob(x), right)


@each_path
def test_impossible_and_underflowing_outcomes(path):
    probs = torch.tensor([0.25, 0, 0.75], dtype=torch.float64, requires_grad=True)
    with path():
        for law in [rv.Multinomial(4, probs), rv.Multinomial(4, logits=probs.detach().log())]:
            assert (law.sample((1000,))[:, 1] == 0).all()
            assert law.log_prob([1, 1, 2]) == -math.inf
            assert_right(law.entropy(), stats.binom.entropy(4, 0.25))
        (slope,) = torch.autograd.grad(rv.Multinomial(4, probs).log_prob([2, 0, 2]), probs)
        assert_right(rv.Multinomial(2, logits=[0, -2000]).log_prob([1, 1]), math.log(2) - 2000)
    assert_close(slope, torch.tensor([4, -4, -4 / 3], dtype=torch.float64))


@pytest.mark.parametrize("count", [0, 1, 30, 140, 150, 400, 3000])
@pytest.mark.parametrize("probs", [PROBS, np.array([0.99, 0.01]), np.array([1.0, 0.0])])
def test_entropy_against_scipy(count, probs):
    right = stats.multinomial.entropy(count, probs) if count and probs[-1] else 0
    assert_right(rv.Multinomial(count, probs).entropy(), right)


def test_a_count_of_nan_without_validation_returns():
    x = rv.Multinomial([math.nan, math.inf, 3], [1, 1], validate_args=False).sample()
    assert x[:2].isnan().all()
    assert x[2].sum() == 3
    for count, probs in [(math.nan, [1, 1]), (math.inf, [1, 1]), (3, [math.nan, 1]), (3, [0, 0])]:
        assert rv.Multinomial(count, probs, validate_args=False).sample((5000,)).isnan().all()


def test_refusals():
    law = rv.Multinomial(3, [1, 1])
    for call, message in [
        (lambda: rv.Multinomial(2.5, [1, 1]), "total_count must be a whole number"),
        (lambda: rv.Multinomial(-1, [1, 1]), "total_count must be a whole number"),
        (lambda: rv.Multinomial(2**53, [1, 1]), r"total_count must be below 2\^53"),
        (lambda: rv.Multinomial(3), "exactly one of probs or logits"),
        (lambda: rv.Multinomial(3, [1, -0.5]), "probs must be non-negative"),
        (lambda: rv.Multinomial(3, [0, 0]), "probs must be positive in at least one"),
        (lambda: rv.Multinomial(3, np.full(2, 1e308)), "with a finite sum"),
        (lambda: rv.Multinomial(3, 0.5), "probs must have shape"),
        (lambda: rv.Multinomial(3, logits=[0, math.inf]), "logits must be finite"),
        (lambda: rv.Multinomial(3, logits=[-math.inf] * 2), "logits must be finite in some"),
        (lambda: rv.Multinomial([1, 2, 3], torch.ones(2, 2)), "batch shapes must broadcast"),
        (lambda: law.log_prob([1, 1]), "value must be counts that sum to total_count"),
        (lambda: law.log_prob([1.5, 1.5]), "value must be whole numbers"),
        (lambda: law.log_prob([4, -1]), "value must be whole numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
