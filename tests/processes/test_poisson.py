"""Poisson processes: counts, times, likelihood and the bound."""

import math

import pyro
import pytest
import torch
from scipy import stats
from torch.distributions import kl_divergence

import torchrandvec as rv
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path


def step(t):
    return torch.where(t < 0.3, 10.0, 1.0)


@pytest.mark.parametrize(
    ("process", "cdf"),
    [
        (rv.PoissonProcess(1.5, 2.0), lambda t: t / 2),
        (rv.PoissonProcess(lambda t: 1.5 * t, 2.0, bound=3.5), lambda t: t**2 / 4),
    ],
    ids=["constant", "thinned"],
)
def test_counts_are_poisson_and_times_follow_the_rate(process, cdf):
    x = process.sample((50_000,), generator=seeded())
    assert process.support.check(x).all()
    hits = (process.count(x)[:, None] == torch.arange(9)).double()
    assert_mean(hits, torch.tensor(stats.poisson.pmf(range(9), 3)), "counts")
    assert stats.kstest(x[x >= 0], cdf).pvalue > 1e-3


def test_likelihoods(dtype):
    events = torch.tensor([0.25, 0.5, 2.0], dtype=dtype)
    duration = torch.tensor(2.0, dtype=dtype)
    wave = rv.PoissonProcess(lambda t: 2 + torch.sin(40 * t), duration)
    expected = (
        sum(math.log(2 + math.sin(40 * t)) for t in (0.25, 0.5, 2)) - 4 - (1 - math.cos(80)) / 40
    )
    padded = torch.cat([events, -torch.ones(2)])
    for value in (events, padded):
        assert_right(wave.log_prob(value), expected)
        assert_right(rv.PoissonProcess(3, duration).log_prob(value), 3 * math.log(3) - 6)
    assert_right(rv.PoissonProcess(3, duration).log_prob([]), -6)
    assert_right(wave.log_prob([]), -4 - (1 - math.cos(80)) / 40)
    exact = rv.PoissonProcess(step, duration, integral=4.7)
    assert_right(exact.log_prob(events), math.log(10) - 4.7)


def test_a_rate_function_with_batched_parameters_as_a_likelihood():
    slope = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64, requires_grad=True)

    def model():
        with pyro.plate("sources", 3):
            law = rv.PoissonProcess(lambda t: slope * t, 2.0)
            pyro.sample("events", law, obs=torch.tensor([[0.5, 1.0], [2.0, -1], [-1, -1]]))

    total = pyro.poutine.trace(model).get_trace().log_prob_sum()
    assert_right(total, math.log(0.5 * 4) - 12)
    assert_right(torch.autograd.grad(total, slope)[0], [0, -1.5, -2])


def test_a_zero_rate_has_no_events():
    rate = torch.zeros((), requires_grad=True)
    process = rv.PoissonProcess(rate, 2.0)
    x = process.sample((3,))
    assert (x == -1).all()
    assert (process.log_prob(x) == 0).all()
    assert torch.autograd.grad(process.log_prob(x[0]), rate)[0] == -2


def test_a_million_events_in_float32():
    process = rv.PoissonProcess(1e6)
    x = process.sample(generator=seeded())
    assert abs(process.count(x) - 10**6) < 4500
    assert process.log_prob(x).item() == pytest.approx(int(process.count(x)) * math.log(1e6) - 1e6)


def test_divergence():
    p, q = rv.PoissonProcess(2.0, 3.0), rv.PoissonProcess(0.5, 3.0)
    counts = range(60)
    expected = stats.entropy(stats.poisson.pmf(counts, 6), stats.poisson.pmf(counts, 1.5))
    assert_right(kl_divergence(p, q), expected)
    assert kl_divergence(p, rv.PoissonProcess(2.0, 1.0)) == math.inf


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("bound", [5, 1e-9])
def test_a_violated_bound_is_an_error(bound, validate):
    with pytest.raises(
        ValueError, match=r"rate must lie between 0 and bound = .* but got 10 at time"
    ):
        rv.PoissonProcess(step, bound=bound, validate_args=validate).sample()


def test_a_draw_is_never_cut_short():
    for process in (rv.PoissonProcess(50, 1, 3, False), rv.PoissonProcess(step, 50, 3, bound=10)):
        with pytest.raises(ValueError, match="max_events must hold every event"):
            process.sample()
    with accelerator_path():
        assert rv.PoissonProcess(50, 1, 3, validate_args=False).sample().isnan().all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rv.PoissonProcess(-1), "rate must be non-negative"),
        (lambda: rv.PoissonProcess(1, 0), "duration must be positive"),
        (lambda: rv.PoissonProcess(1, bound=2), "go with a rate function"),
        (lambda: rv.PoissonProcess(torch.neg), r"rate\(t\) must be non-negative"),
        (lambda: rv.PoissonProcess(torch.exp).sample(), "bound must be given"),
        (lambda: rv.PoissonProcess(step).log_prob([0.5]), "pass its exact integral"),
        (lambda: rv.PoissonProcess(1e30).sample(), "must be finite and below"),
        (lambda: rv.PoissonProcess(math.nan, validate_args=False).sample(), "must be finite"),
        (lambda: rv.PoissonProcess(1).log_prob([0.5, 1.5]), "between 0 and duration"),
        (lambda: rv.PoissonProcess(1).log_prob([0.5, 0.2]), "in rising order"),
        (lambda: rv.PoissonProcess(1).log_prob([-1, 0.2]), "empty slots last"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_expected_count_is_the_integral_of_the_rate():
    assert_right(rv.PoissonProcess([2.0, 3.0], 4.0).expected_count, [8, 12])
    assert_right(rv.PoissonProcess(lambda t: t * t, 3.0, bound=9.0).expected_count, 9)
