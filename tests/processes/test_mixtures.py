"""Many paths under many parameters: the scores of one law at a time, as one product."""

import contextlib
import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.autograd import gradgradcheck
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import Meter, measure
from tests.support.cases import seeded
from tests.support.tf32 import TF32
from torchrandvec.core.backend.device import accelerator_path

ROWS, SETS = 300, 8


@contextlib.contextmanager
def device_with_tf32():
    with accelerator_path(), TF32():
        yield


paths = pytest.mark.parametrize("path", [contextlib.nullcontext, device_with_tf32])


def uniform(*shape, seed=0):
    """Multiples of 1/64 from 1/2 to 3/2, whose sums float32 holds."""
    return torch.randint(32, 96, shape, generator=seeded(seed)).double() / 64


def motion(p):
    return rv.BrownianMotion(p[..., 2:].cumsum(-1), p[..., 0], p[..., 1])


def bridge(p):
    times = p[..., 3:].cumsum(-1)
    return rv.BrownianBridge(times, *p.unbind(-1)[:3], interval=(0, times[..., -1] + 1))


def shifted_process(p):
    times = torch.arange(p.shape[-1], dtype=p.dtype) / 3
    return rv.GaussianProcess(rv.kernels.SquaredExponential(), lambda _: p)(times, 0.25)


def urn(p):
    return rv.PolyaUrn(p[..., :3], p.shape[-1])


def step(p):
    return rv.DiscreteStep(list(range(p.shape[-1])), p)


def of_motion(p, x):
    t = p[2:].cumsum()
    return stats.multivariate_normal.logpdf(x, p[0] * t, p[1] ** 2 * np.minimum.outer(t, t))


def of_bridge(p, x):
    t = p[3:].cumsum()
    span = t[-1] + 1
    covariance = p[2] ** 2 * (np.minimum.outer(t, t) - np.outer(t, t) / span)
    return stats.multivariate_normal.logpdf(x, p[0] + (p[1] - p[0]) * t / span, covariance)


def of_process(p, x):
    t = np.arange(len(p)) / 3
    covariance = np.exp(-(np.subtract.outer(t, t) ** 2) / 2) + np.eye(len(p)) / 4
    return stats.multivariate_normal.logpdf(x, p, covariance)


def of_urn(p, x):
    counts = (x[:, :, None] == np.arange(3)).sum(1)
    orders = special.gammaln(len(p) + 1) - special.gammaln(counts + 1).sum(1)
    return stats.dirichlet_multinomial.logpmf(counts, p[:3], len(p)) - orders


def of_step(p, x):
    return np.log(p / p.sum())[x.astype(int)]


ORACLES = {motion: of_motion, bridge: of_bridge, shifted_process: of_process, urn: of_urn}
ORACLES[step] = of_step
laws = pytest.mark.parametrize("build", ORACLES, ids=lambda build: build.__name__)


def slopes_of(scores, leaf):
    return torch.autograd.grad(scores, leaf, uniform(*scores.shape, seed=1).to(scores.dtype))[0]


@laws
@paths
@pytest.mark.parametrize("size", [4, 9])
def test_scores_against_scipy_and_slopes_against_each_law_alone(build, size, path, dtype):
    p = uniform(SETS, size).to(dtype).requires_grad_()
    x = build(p[0]).sample((ROWS,), generator=seeded())
    with path():
        scores = build(p).log_prob(x[:, None])
        slopes = slopes_of(scores, p)
    wide, x = p.detach().double().requires_grad_(), x.double()
    expected = np.stack([ORACLES[build](each, x.numpy()) for each in wide.detach().numpy()], 1)
    tolerance = 3e-6 if dtype == torch.float32 else 1e-10
    assert scores.dtype == dtype
    assert_close(scores.double(), torch.tensor(expected), rtol=tolerance, atol=tolerance)
    exact = slopes_of(torch.stack([build(each).log_prob(x) for each in wide], 1), wide)
    assert (slopes - exact).abs().max() <= 10 * tolerance * exact.abs().max()


@laws
@paths
def test_the_work_is_less_than_two_passes_over_each_pair_of_paths(build, path):
    p = uniform(256, 64).float().requires_grad_()
    law = build(p)
    x = build(p[0]).sample((1024, 1), generator=seeded())
    with path(), Meter() as meter:
        scores = law.log_prob(x)
        torch.autograd.grad(scores.sum(), p)
    assert meter.bytes < 2 * 64 * scores.nbytes


@pytest.mark.parametrize("build", [motion, bridge, shifted_process])
def test_two_derivatives_in_the_paths_and_the_parameters(build):
    def score(p, x):
        return build(p).log_prob(x)

    inputs = uniform(SETS, 6), build(uniform(6)).sample((ROWS, 1), generator=seeded())
    assert gradgradcheck(score, [each.requires_grad_() for each in inputs], fast_mode=True)


@paths
def test_bridges_whose_times_repeat_or_lie_on_the_ends(path, dtype):
    grids = [[0, 1, 2, 3, 4], [0, 0, 1, 4, 4], [1, 2, 2, 3, 4], [0, 0, 0, 2, 3], [0, 0, 4, 4, 4]]
    times = torch.tensor(grids * 2, dtype=dtype)
    ends = uniform(2, len(times)).to(dtype).requires_grad_()
    x = uniform(ROWS, 5, seed=2).to(dtype)
    x[:, 2] = x[:, 1]
    x.requires_grad_()

    def law(times, ends):
        return rv.BrownianBridge(times, *ends, 0.75, interval=(0, 4), validate_args=False)

    with path():
        together = law(times, ends).log_prob(x[:, None])
    alone = torch.stack([law(*each).log_prob(x) for each in zip(times, ends.T)], 1)
    assert_close(together[:, :4], alone[:, :4])
    for leaf in (ends, x):
        found = (
            torch.autograd.grad(each[:, :4].mean(), leaf, retain_graph=True)
            for each in (together, alone)
        )
        assert_close(*found)


@paths
@pytest.mark.parametrize("far", [1e3, 1e8])
@pytest.mark.parametrize("build", [motion, bridge, shifted_process])
def test_a_far_component_does_not_spoil_the_others(build, far, path, dtype):
    p = uniform(SETS, 9).to(dtype)
    x = build(p[0]).sample((ROWS,), generator=seeded())
    p[-1, 0] = far
    with path():
        scores = build(p).log_prob(x[:, None])
    expected = np.stack([ORACLES[build](each, x.double().numpy()) for each in p.double().numpy()])
    tolerance = 3e-6 if dtype == torch.float32 else 1e-10
    assert_close(scores.double(), torch.tensor(expected).T, rtol=tolerance, atol=tolerance)


@paths
@pytest.mark.parametrize("cls", [rv.BrownianMotion, rv.BrownianBridge])
def test_a_path_that_moves_at_a_repeated_time_of_one_component_is_refused(cls, path):
    times = uniform(SETS, 5).cumsum(-1)
    times[6, 3] = times[6, 2]
    law = cls(times) if cls is rv.BrownianMotion else cls(times, 0, 1, interval=(0, 9))
    x = uniform(ROWS, 1, 5)
    x[..., 3] = x[..., 2] * (1 + 1e-5)
    with path():
        assert law.log_prob(x).isfinite().all()
        x[17, 0, 3] += 0.01
        with pytest.raises(ValueError, match=r"one value at each time, .* at index \(17, 6\)"):
            law.log_prob(x)


def test_a_far_end_does_not_loosen_the_ties_of_the_other_bridges():
    times, ends = torch.tensor([1.0, 2, 2, 3]).repeat(SETS, 1), torch.ones(SETS)
    ends[7] = 1e6  # beside which a jump of 0.7 is rounding
    support = rv.BrownianBridge(times, 0, ends, interval=(0, 4)).support
    valid = support.check(torch.tensor([0.1, 0.2, 0.9, 0.5]).repeat(ROWS, 1, 1))
    assert torch.equal(valid, (torch.arange(SETS) == 7).expand(ROWS, -1))


@paths
@pytest.mark.parametrize("far", [10.0, 1e4])
def test_far_means_do_not_spoil_a_nearly_singular_process(far, path, dtype):
    def law(mean):
        times = torch.linspace(0, 1, 40, dtype=dtype)
        return rv.GaussianProcess(rv.kernels.SquaredExponential(), mean)(times)

    means = torch.tensor([0, far, far, far], dtype=dtype)
    x = law(means[0]).sample((600,), generator=seeded())
    with path():
        scores = law(means).log_prob(x[:, None])
    assert_close(scores[:, 0], law(means[0]).log_prob(x))


def test_checking_event_times_under_many_durations_reads_each_path_once():
    law = rv.PoissonProcess(1.0, torch.linspace(5, 6, 256), max_events=64)
    x = rv.PoissonProcess(1.0, 5.0, max_events=64).sample((1024, 1), generator=seeded())
    assert measure(lambda: law.log_prob(x)).bytes < 64 * 1024 * 256 * 2
    x[3, 0, 0], x[3, 0, 1:] = 5.5, -1
    with pytest.raises(ValueError, match=r"between 0 and duration.* at index \(3, 0\)"):
        law.log_prob(x)


def test_urns_with_an_exponent_are_scored_in_bounded_memory():
    p = uniform(64, 4).requires_grad_()
    law = rv.PolyaUrn(p[:, :3], 50, p[:, 3])
    x = rv.PolyaUrn([1, 1, 1], 50).sample((1000, 1), generator=seeded()).double()
    with Meter() as meter:
        scores = law.log_prob(x)
        (slopes,) = torch.autograd.grad(scores[0, 5], p)
    assert meter.peak < 50 * scores.nbytes
    counts, total = p[5, :3], 0
    for color in x[0, 0].long():
        total = total + (p[5, 3] * counts.log()).log_softmax(0)[color]
        counts = counts + torch.eye(3)[color]
    assert math.isclose(scores[0, 5].item(), total.item(), rel_tol=1e-12)
    assert_close(slopes, torch.autograd.grad(total, p)[0])
