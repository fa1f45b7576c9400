"""Brownian motion and the bridge against their dense normal laws."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from scipy import stats
from torch.distributions import MultivariateNormal, biject_to, kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right

TIMES = torch.tensor([0.25, 0.375, 1.0, 2.5, 2.75], dtype=torch.float64)


def dense_motion(times, drift, scale):
    return MultivariateNormal(drift * times, scale**2 * torch.minimum(times[:, None], times))


def dense_bridge(times, start, end, scale, first, last):
    t, span = times - first, last - first
    covariance = scale**2 * (torch.minimum(t[:, None], t) - t[:, None] * t / span)
    return MultivariateNormal(start + (end - start) * t / span, covariance)


def pairs(dtype=torch.float64):
    times = TIMES.to(dtype)
    return [
        (rv.BrownianMotion(times, 0.7, 1.3), dense_motion(TIMES, 0.7, 1.3)),
        (rv.BrownianMotion(2 * times, -1, 0.8), dense_motion(2 * TIMES, -1, 0.8)),
        (
            rv.BrownianBridge(times, 1, -2, 0.6, interval=(-1, 3)),
            dense_bridge(TIMES, 1, -2, 0.6, -1, 3),
        ),
        (rv.BrownianBridge(times, 0, 1, interval=(0, 4)), dense_bridge(TIMES, 0, 1, 1, 0, 4)),
    ]


def test_density_moments_and_entropy(dtype):
    x = torch.tensor([0.5, -0.25, 1.0, 0.0, -1.5], dtype=torch.float64)
    for law, dense in pairs(dtype):
        assert_right(law.log_prob(x.to(dtype)), dense.log_prob(x))
        assert_right(law.mean, dense.mean)
        assert_right(law.covariance_matrix, dense.covariance_matrix)
        assert_right(law.entropy(), dense.entropy())


def test_draws_have_the_covariance():
    for law, dense in pairs():
        centred = law.sample((100_000,), generator=seeded()) - dense.mean
        assert_mean(centred[:, :, None] * centred[:, None], dense.covariance_matrix, "covariance")


def test_divergences():
    for p, dense_p in pairs():
        for q, dense_q in pairs():
            assert_right(kl_divergence(p, q), kl_divergence(dense_p, dense_q))
    p, q = rv.BrownianBridge(TIMES, 1, 2, 0.5), rv.BrownianBridge(TIMES, 1, 2, 2)
    assert_right(kl_divergence(p, q), 3 * (1 / 32 - 0.5 + math.log(4)))
    assert kl_divergence(p, rv.BrownianBridge(TIMES, 1, 3)) == math.inf


def test_fixed_points_are_exact_and_leave_the_density():
    times = torch.tensor([0, 0, 0.5, 0.5, 1.25, 2, 2], dtype=torch.float64)
    motion, bridge = rv.BrownianMotion(times, 0.7, 1.3), rv.BrownianBridge(times, 0.1, -0.3, 1.3)
    x, y = motion.sample((5,)), bridge.sample((5,))
    assert (x[:, :2] == 0).all()
    assert (y[:, :2] == 0.1).all()
    assert (y[:, -2:] == -0.3).all()
    assert torch.equal(x[:, 2], x[:, 3])
    free = [2, 4, 5]
    assert_close(motion.log_prob(x), dense_motion(times[free], 0.7, 1.3).log_prob(x[:, free]))
    dense = dense_bridge(times[free[:2]], 0.1, -0.3, 1.3, 0, 2)
    assert_close(bridge.log_prob(y), dense.log_prob(y[:, free[:2]]))
    assert_close(bridge.entropy(), dense.entropy())
    for law, path in ((motion, x), (bridge, y)):
        transform = biject_to(law.support)
        assert torch.equal(transform(transform.inv(path)), path)
        assert law.support.check(transform(torch.randn_like(path))).all()
        with pytest.raises(ValueError, match="value must be a path that meets its start"):
            law.log_prob(path + 1)


def test_gradients_are_finite_at_repeated_times():
    times = torch.tensor([0, 0.5, 0.5, 1], requires_grad=True)
    scale = torch.tensor(2.0, requires_grad=True)
    for law in (rv.BrownianMotion(times, 1, scale), rv.BrownianBridge(times, 0, 1, scale)):
        x = law.rsample((3,))
        gradients = torch.autograd.grad(x.sum() + law.log_prob(x).sum(), (times, scale))
        assert all(each.isfinite().all() for each in gradients)


def test_a_million_uneven_points_in_float32():
    times = (100 * torch.rand(10**6, generator=seeded())).sort().values  # some of them repeat
    law = rv.BrownianMotion(times, 0.5, 2.0)
    x = law.sample(generator=seeded(1))
    gaps, steps = (np.diff(each.double().numpy(), prepend=0) for each in (times, x))
    assert not steps[gaps == 0].any()
    gaps, steps = gaps[gaps > 0], steps[gaps > 0]
    z = (steps - 0.5 * gaps) / (2 * np.sqrt(gaps))
    assert_mean(torch.tensor(z**2), 1.0, "variance of the increments")
    expected = stats.norm.logpdf(steps, 0.5 * gaps, 2 * np.sqrt(gaps)).sum()
    assert law.log_prob(x).item() == pytest.approx(expected, rel=1e-6)

    bridge = rv.BrownianBridge(times, x[0], x[-1], 2.0)
    assert bridge.sample()[-1] == x[-1]
    span, rise = (times[-1] - times[0]).item(), (x[-1] - x[0]).item()
    expected -= stats.norm.logpdf(
        [steps[0], rise], [0.5 * gaps[0], 0.5 * span], 2 * np.sqrt([gaps[0], span])
    ).sum()
    assert bridge.log_prob(x).item() == pytest.approx(expected, rel=1e-6)


def test_nuts_finds_the_posterior_of_a_pinned_path():
    def model():
        path = pyro.sample("path", rv.BrownianBridge([0, 0.5, 1], 0, 2, scale=2))
        pyro.sample("y", dist.Normal(path[1], 1.0), obs=torch.tensor(3.0))

    mcmc = MCMC(NUTS(model, max_tree_depth=3), 250, 50, disable_progbar=True)
    mcmc.run()
    path = mcmc.get_samples()["path"]
    assert (path[:, [0, 2]] == torch.tensor([0.0, 2.0])).all()
    assert path[:, 1].mean().item() == pytest.approx(2, abs=0.2)
    assert path[:, 1].var().item() == pytest.approx(0.5, abs=0.2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rv.BrownianMotion([1, 0.5]), "times must be non-negative and in rising order"),
        (lambda: rv.BrownianMotion([-1, 0.5]), "times must be non-negative"),
        (lambda: rv.BrownianMotion([]), "times must have shape"),
        (lambda: rv.BrownianMotion([1], scale=0), "scale must be positive"),
        (lambda: rv.BrownianBridge([1], 0, 0), "times must hold the two ends"),
        (lambda: rv.BrownianBridge([1, 1], 0, 0), "from start to end must be positive"),
        (lambda: rv.BrownianBridge([0.5, 2], 0, 0, interval=(0, 1)), "within the interval"),
        (lambda: rv.BrownianBridge([0.5], 0, 0, interval=1), "interval must be a pair"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("offset", [0, 0.5])
@pytest.mark.parametrize("container", [np.array, list])
def test_timestamps_keep_every_digit(container, offset):
    times = container([1_700_000_000 + offset + 60 * i for i in range(20)])
    share = np.arange(20) / 19
    bridge = rv.BrownianBridge(times, 0, 1)
    assert_right(bridge.mean, share)
    assert_right(bridge.variance, 1140 * share * (1 - share))
    assert_right(bridge.log_prob(share), rv.BrownianBridge(1140 * share, 0, 1).log_prob(share))
    inner = rv.BrownianBridge(times[1:-1], 0, 1, interval=(times[0], times[-1]))
    assert_right(inner.mean, share[1:-1])
    spreads = np.sqrt(np.diff(times, prepend=0))
    assert_right(rv.BrownianMotion(times).entropy(), stats.norm.entropy(0, spreads).sum())
