"""Rejection sampling: textbook rates, batches, broken bounds and giving up."""

import contextlib
import math

import pytest
import torch
from pyro import distributions as dist
from scipy import stats

import torchrandvec as rv
from benchmarks.costs import Meter
from tests.support.cases import seeded
from tests.support.laws import THRESHOLD, assert_mean
from torchrandvec.core.backend.device import accelerator_path


def ball(d, dtype=torch.float64, **options):
    cube = dist.Uniform(-torch.ones(d, dtype=dtype), 1).to_event(1)
    return rv.RejectionSampler(
        lambda x: (x.norm(dim=-1) <= 1).log(), cube, d * math.log(2), **options
    )


def assert_rate(sampler, rate):
    error = (rate * (1 - rate) / sampler.num_proposals) ** 0.5
    assert ((sampler.acceptance_rate - rate).abs() <= THRESHOLD * error + 1e-7).all()


@pytest.mark.parametrize(("d", "count"), [(2, 200_000), (9, 2000)])
def test_the_unit_ball_from_the_cube(d, count, dtype):
    sampler = ball(d, dtype)
    assert sampler.acceptance_rate.isnan()
    x = sampler.sample((count,), generator=seeded())
    assert (x.shape, x.dtype) == ((count, d), dtype)
    assert stats.kstest(x.norm(dim=-1) ** d, "uniform").pvalue > 1e-4
    assert_rate(sampler, math.pi ** (d / 2) / math.gamma(d / 2 + 1) / 2**d)
    assert sampler.acceptance_rate < (0.01 if d == 9 else 1)


def test_it_gives_up_promptly_on_the_ball_in_23_dimensions():
    sampler = ball(23, torch.float32)
    with pytest.raises(ValueError, match=r"acceptance rate is too low to finish: 0 of \d+"):
        sampler.sample((10,))
    assert sampler.num_proposals < 2e6


def test_it_gives_up_early_on_a_call_beyond_its_budget():
    sampler = ball(12, max_proposals=10**7)  # a rate of 3e-4
    with pytest.raises(ValueError, match="too low to finish.*max_proposals"):
        sampler.sample((100_000,))
    assert sampler.num_proposals < 2e5
    assert sampler.sample((5,)).shape == (5, 12)


@pytest.mark.parametrize("validate", [True, False])
def test_a_target_above_the_bound_is_an_error(validate):
    target, proposal = dist.Normal(0.0, 1.0), dist.Normal(0.0, 2.0)
    rv.RejectionSampler(target.log_prob, proposal, math.log(2)).sample((10_000,))
    sampler = rv.RejectionSampler(target.log_prob, proposal, 0.69, validate_args=validate)
    with pytest.raises(ValueError, match=r"exceeds the bound: log_bound must be at least 0\.69"):
        sampler.sample((10_000,))


@pytest.mark.parametrize(("value", "message"), [(math.nan, "NaN"), (math.inf, "exceeds the bound")])
def test_a_target_that_is_not_a_density_is_an_error(value, message):
    sampler = rv.RejectionSampler(lambda x: torch.where(x > 0, value, -x * x), dist.Normal(0, 1), 1)
    with pytest.raises(ValueError, match=message):
        sampler.sample((100,))


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
def test_each_member_of_a_batch_has_its_own_law_and_rate(path):
    power = torch.tensor([[0.0], [1.0], [9.0]], dtype=torch.float64)
    proposal = dist.Uniform(torch.zeros_like(power), 1)
    sampler = rv.RejectionSampler(lambda x: power * x.log(), proposal, 0)
    with path():
        x = sampler.expand([2, 3, 3]).sample((5000,), generator=seeded())
    assert x.shape == (5000, 2, 3, 3)
    assert_mean(x, (power + 1) / (power + 2), "mean")
    assert len(x.unique()) == x.numel()
    assert_rate(sampler, 1 / (power + 1))


def test_the_accelerator_path_draws_the_same_and_waits_once_a_round():
    rounds = []

    def log_target(x):
        rounds.append(len(x))
        return -x.square()

    proposal = dist.Normal(0.0, 1.0, validate_args=False)
    sampler = rv.RejectionSampler(log_target, proposal, 1.0, validate_args=False)
    torch.manual_seed(1)
    with accelerator_path(), Meter() as log:
        plain = sampler.sample((500,))
    assert log.waits.total() <= len(rounds) <= 5
    torch.manual_seed(1)
    assert torch.equal(sampler.sample((500,)), plain)


def test_a_discrete_proposal():
    weights = torch.tensor([1.0, 0.0, 3.0])
    proposal = dist.Categorical(torch.ones(3))
    x = rv.RejectionSampler(lambda k: weights[k].log(), proposal, math.log(9)).sample((50_000,))
    assert_mean((x[:, None] == torch.arange(3)).double(), weights / 4, "shares")


def test_a_proposal_rounded_onto_its_open_edge_is_rejected():
    proposal = dist.Uniform(1000.0, 1001.0)
    x = rv.RejectionSampler(torch.zeros_like, proposal, 0).sample((200_000,))
    assert x.max() < 1001


def test_the_unnormalised_density_is_offered_instead_of_log_prob():
    sampler = ball(2)
    assert sampler.unnormalized_log_prob([[0, 0], [1, 1]]).tolist() == [0, -math.inf]
    with pytest.raises(NotImplementedError, match="unnormalized_log_prob"):
        sampler.log_prob([0, 0])


def test_refusals():
    normal = dist.Normal(torch.zeros(2), 1)
    for arguments, options, message in [
        ((normal, normal, 0), {}, "log_target must be a function"),
        ((torch.neg, "normal", 0), {}, "proposal must be a torch distribution"),
        ((torch.neg, normal, math.inf), {}, "log_bound must be finite"),
        ((torch.neg, normal, [0, 0, 0]), {}, "batch shapes must broadcast"),
        ((torch.neg, normal, 0), {"min_acceptance_rate": 2}, "min_acceptance_rate must be"),
        ((torch.neg, normal, 0), {"max_proposals": 0}, "max_proposals must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            rv.RejectionSampler(*arguments, **options)
    with pytest.raises(ValueError, match="log_target must map points of shape.*to_event"):
        rv.RejectionSampler(lambda x: -x.square().sum(-1), normal, 3).sample()
