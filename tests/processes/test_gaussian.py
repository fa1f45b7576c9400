"""Kernels and Gaussian processes against dense NumPy algebra."""

import contextlib
import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import Meter
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.mock_device import second_device
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.cpu import blocks
from torchrandvec.processes.gaussian import path as gaussian_path

K = rv.kernels
RNG = np.random.default_rng(0)
POINTS, SEEN, VALUES = RNG.normal(size=(5, 3)), RNG.normal(size=(4, 3)), RNG.normal(size=4)


def matern(nu):
    def correlation(r):
        z = math.sqrt(2 * nu) * np.where(r > 0, r, 1)
        return np.where(r > 0, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z), 1)

    return lambda *args, **kwargs: K.Matern(nu, *args, **kwargs), correlation


KERNELS = {
    "exponential": (K.Exponential, lambda r: np.exp(-r)),
    "squared": (K.SquaredExponential, lambda r: np.exp(-(r**2) / 2)),
    **{f"matern-{nu}": matern(nu) for nu in (0.3, 0.5, 1, 1.5, 2.5, 3.3, 6.5)},
}
each_kernel = pytest.mark.parametrize(("kernel", "correlation"), KERNELS.values(), ids=KERNELS)


def distances(x, y):
    return np.linalg.norm(x[:, None] - y, axis=-1)


def leaves(*values):
    return [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in values]


@each_kernel
def test_kernels(kernel, correlation, dtype):
    x, y = (torch.tensor(each, dtype=dtype) for each in (POINTS, SEEN))
    assert_right(kernel(1.7, 0.9)(x, y), 1.7 * correlation(distances(POINTS, SEEN) / 0.9))
    line = POINTS[:, :1]
    assert_right(kernel(1.7, 0.9)(x[:, 0]), 1.7 * correlation(distances(line, line) / 0.9))
    wide, scales = RNG.normal(size=(3, 11)), np.linspace(2, 5, 11)
    got = kernel(1, scales.tolist(), ard=True)(torch.tensor(wide, dtype=dtype))
    assert_right(got, correlation(distances(wide / scales, wide / scales)))


@each_kernel
def test_conditioning_with_noise_and_a_mean_function(kernel, correlation):
    def k(x, y):
        return 1.7 * correlation(distances(x, y) / 1.5)

    noise = np.array([0.1, 0.0, 0.3, 0.2])
    gain = k(POINTS, SEEN) @ np.linalg.inv(k(SEEN, SEEN) + np.diag(noise))
    mean = POINTS.sum(1) + gain @ (VALUES - SEEN.sum(1))
    covariance = k(POINTS, POINTS) - gain @ k(SEEN, POINTS)
    prior = rv.GaussianProcess(kernel(1.7, 1.5), mean=lambda x: x.sum(-1))
    halfway = prior.condition(SEEN[:1], VALUES[:1], 0.1)
    twice = halfway.condition(SEEN[1:], VALUES[1:], noise[1:])
    for posterior in (prior.condition(SEEN, VALUES, noise), twice):
        law = posterior(POINTS)
        assert_right(law.mean, mean)
        assert_right(law.covariance_matrix, covariance)
        assert_right(law.to_multivariate_normal().variance, covariance.diagonal().copy())
        assert_close(posterior.mean_and_variance(POINTS), (law.mean, law.variance))
        expected = stats.multivariate_normal.logpdf(np.ones(5), mean, covariance + 0.5 * np.eye(5))
        assert_right(posterior(POINTS, noise=0.5).log_prob(np.ones(5)), expected)
    assert not prior.observations


@each_kernel
def test_interpolation_does_not_depend_on_the_variance(kernel, correlation, dtype):
    times = torch.tensor([0, 0.4, 1, 0.2, 0.7, 1.5], dtype=dtype)
    laws = [
        rv.GaussianProcess(kernel(variance, 0.3)).condition([0, 0.4, 1], [1, 3, 2])(times)
        for variance in (1, 1e-6, 50)
    ]
    for law in laws:
        assert_right(law.mean[:3], [1, 3, 2])
        assert_right(law.mean, laws[0].mean)
        assert law.variance[:3].max() < 1e-12 * law.variance[3:].max()
        x = law.sample((10,))
        assert (x[:, :3] - torch.tensor([1, 3, 2])).abs().max() < 1e-5
        assert law.log_prob(x).isfinite().all()


@each_kernel
def test_gradients_reach_every_hyperparameter_and_the_data(kernel, correlation):
    def log_prob(variance, lengthscale, mean, noise, times, seen, values):
        prior = rv.GaussianProcess(kernel(variance, lengthscale), mean)
        law = prior.condition(seen, values, noise)(times)
        return law.log_prob([0.5, -1.0]) + law.rsample(generator=seeded()).sum()

    inputs = leaves(1.7, 0.9, 0.2, 0.1, POINTS[:2], SEEN, VALUES)
    assert torch.autograd.gradcheck(log_prob, inputs, fast_mode=True)


@each_kernel
def test_gradients_are_finite_at_repeated_inputs(kernel, correlation, dtype):
    times, variance, lengthscale = inputs = [
        torch.tensor(each, dtype=dtype, requires_grad=True) for each in ([0, 1, 1, 0.5, 0], 2, 0.7)
    ]
    law = rv.GaussianProcess(kernel(variance, lengthscale))(times)
    x = law.rsample((3,))
    assert law.nugget > 0
    assert (x[:, 1] - x[:, 2]).abs().max() < 1e-5
    for total in (kernel(variance, lengthscale)(times).sum(), x.sum(), law.log_prob(x).sum()):
        gradients = torch.autograd.grad(total, inputs, retain_graph=True)
        assert all(each.isfinite().all() for each in gradients)


@pytest.mark.parametrize("nu", [1.5, 2.5, 1.8])
def test_the_curvature_at_equal_inputs(nu):
    (x,) = leaves([0.3])
    hessian = torch.autograd.functional.hessian(lambda x: K.Matern(nu)(x, [0.3]).sum(), x)
    assert_right(hessian, [[-nu / (nu - 1)]])


@pytest.mark.parametrize("kernel", [K.SquaredExponential(), K.Matern(7.5), K.Matern(9.7)], ids=repr)
def test_a_nearly_singular_covariance_in_float32(kernel):
    times = torch.linspace(500, 501, 513)
    process = rv.GaussianProcess(kernel)
    law = process(times)
    x = law.sample((4000,), generator=seeded())
    assert x.dtype == torch.float32
    assert 0 < law.nugget < 1e-11
    assert_mean(x[:, 0] * x[:, -1], kernel([0.0], [1.0])[0, 0], "covariance of the ends")
    assert x.diff(n=2).abs().max() < 1e-3
    assert law.log_prob(x).mean().item() == pytest.approx(-law.entropy().item(), rel=1e-3)
    chosen = process(times, nugget=0.01)
    assert chosen.nugget == 0.01
    assert_right(chosen.covariance_matrix, kernel(times) + 0.01 * torch.eye(513))
    with pytest.raises(ValueError, match="nugget must make the covariance positive definite"):
        process(times, nugget=0)


def test_many_close_observations_without_noise():
    seen, times = (torch.linspace(0, 1, n, dtype=torch.float64) for n in (200, 331))
    posterior = rv.GaussianProcess(K.SquaredExponential(1, 0.3)).condition(seen, (5 * seen).sin())
    assert (posterior(times).sample((5,)) - (5 * times).sin()).abs().max() < 1e-4
    assert posterior.observation_nugget.shape == (200,)
    assert 0 < posterior.observation_nugget.max() < 1e-12


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
@pytest.mark.parametrize("count", [1, 2, 7, 12, 33])
@pytest.mark.parametrize("noisy", [False, True])
def test_the_markov_route_against_dense_algebra(path, count, noisy):
    times = torch.rand(2, count, 1, dtype=torch.float64, generator=seeded()).requires_grad_()
    variance, lengthscale = leaves(1.7, [[0.4], [3.0], [0.01]])
    noise = torch.linspace(0.1, 0.3, count, dtype=torch.float64) * noisy
    noise.requires_grad_(noisy)
    matrix = variance * (-(times - times.mT).abs() / lengthscale[..., None, None]).exp()
    dense = MultivariateNormal(noise.new_full((count,), 0.5), matrix + noise.diag())
    x = dense.sample((4,))
    with path():
        law = rv.GaussianProcess(K.Exponential(variance, lengthscale), 0.5)(times, noise)
        got = law.log_prob(x)
    inputs = [times, variance, lengthscale] + [noise] * noisy
    assert_right(got, dense.log_prob(x))
    assert_right(law.entropy(), dense.entropy())
    assert_right(law.covariance_matrix, dense.covariance_matrix)
    expected = torch.autograd.grad(dense.log_prob(x).sum(), inputs)
    assert_close(torch.autograd.grad(got.sum(), inputs), expected, rtol=1e-7, atol=1e-7)


def test_markov_draws_at_unsorted_and_repeated_times():
    times = np.array([0.9, 0.1, 1.5, 0.4, 0.1, 0.45, 2.0])
    for noise in (np.zeros(7), np.linspace(0, 1, 7)):
        law = rv.GaussianProcess(K.Matern(0.5, 2, 0.7))(times, noise)
        x = law.sample((100_000,), generator=seeded())
        expected = 2 * np.exp(-abs(times[:, None] - times) / 0.7) + np.diag(noise)
        assert_mean(x[:, :, None] * x[:, None], torch.tensor(expected), "covariance")


def test_a_million_markov_points_in_float32():
    times = torch.linspace(0, 10, 10**6)
    law = rv.GaussianProcess(K.Exponential(2, 3))(times)
    x = law.sample(generator=seeded())
    decay, path = np.exp(-np.diff(times.double().numpy()) / 3), x.double().numpy()
    spread = np.sqrt(2 * (1 - decay**2))
    z = (path[1:] - decay * path[:-1]) / spread
    assert_mean(torch.tensor(z**2), 1.0, "variance of the innovations")
    expected = (stats.norm.logpdf(z) - np.log(spread)).sum() + stats.norm.logpdf(path[0], 0, 2**0.5)
    assert law.nugget == 0
    assert law.log_prob(x).item() == pytest.approx(expected, rel=1e-6)


def test_divergences():
    times = POINTS[:, 0]
    laws, dense = [], []
    for name, mean in (("exponential", 0.5), ("matern-1.5", -1.0)):
        kernel, correlation = KERNELS[name]
        laws.append(rv.GaussianProcess(kernel(2, 0.5), mean)(times, 0.1))
        matrix = 2 * correlation(abs(times[:, None] - times) / 0.5) + 0.1 * np.eye(5)
        dense.append(MultivariateNormal(torch.full((5,), mean).double(), torch.tensor(matrix)))
    assert_right(kl_divergence(*laws), kl_divergence(*dense))
    assert_right(kl_divergence(*laws[::-1]), kl_divergence(*dense[::-1]))


def test_a_process_sees_updated_parameters_and_survives_pickle():
    lengthscale, mean = torch.nn.Parameter(torch.tensor(1.0)), torch.nn.Linear(1, 1)
    mean = torch.nn.Sequential(mean, torch.nn.Flatten(-2))
    posterior = rv.GaussianProcess(K.Exponential(1, lengthscale), mean).condition([[0]], [1])
    for value in (1.0, 2.0):
        lengthscale.data.fill_(value)
        for process in (posterior, pickle.loads(pickle.dumps(posterior))):
            assert_right(process([[1]]).variance, [1 - math.exp(-2 / value)])
    posterior([[1]]).rsample().sum().backward()
    assert all(each.grad.abs() > 0 for each in (lengthscale, *mean.parameters()))


def test_numbers_follow_the_dtype_of_the_inputs():
    law = rv.GaussianProcess(K.SquaredExponential(0.1, 0.3))(np.array([0.0, 0.2]))
    assert law.covariance_matrix[0, 1].item() == pytest.approx(0.1 * math.exp(-2 / 9), rel=1e-14)


SMOOTH = rv.GaussianProcess(K.SquaredExponential())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: K.Matern(0), "nu must be positive"),
        (lambda: K.Exponential(lengthscale=-1), "lengthscale must be positive"),
        (lambda: K.Exponential(1, [1, 2], ard=True)(POINTS), "lengthscale must have shape"),
        (lambda: K.Exponential()(POINTS, [1.0]), "y must have shape"),
        (lambda: rv.GaussianProcess(np.exp), "kernel must be"),
        (lambda: SMOOTH(1.0), "times must have shape"),
        (lambda: SMOOTH([]), "times must have shape"),
        (lambda: SMOOTH([0, math.nan]), "times must be finite"),
        (lambda: SMOOTH([0, 1], -1), "noise must be non-negative"),
        (lambda: SMOOTH([0, 1], [1, 1, 1]), "noise must have shape"),
        (lambda: SMOOTH([0, 1], nugget=-1), "nugget must be non-negative"),
        (lambda: SMOOTH.condition([0, 1], [1, 2, 3]), "values must have shape"),
        (lambda: SMOOTH.condition([0, 1], [1, math.nan]), "values must be finite"),
        (lambda: SMOOTH.condition([0, 1], [1, 2], -1), "noise must be non-negative"),
        (lambda: SMOOTH.condition([0, 0], [1, 2]), "equal at equal times"),
        (lambda: SMOOTH.condition(SEEN, VALUES)([0, 1]), "dimension"),
        (lambda: rv.GaussianProcess(K.Exponential())([0, 0], nugget=0), "nugget must make"),
        (lambda: rv.GaussianProcess(K.Exponential(), torch.sin)(POINTS), r"mean\(times\) must"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_no_observations_leave_the_prior():
    assert_close(SMOOTH.condition([], [])([0, 1]).covariance_matrix, SMOOTH.kernel([0, 1]))


TIMESTAMPS, WAVE = 1_700_000_000 + 60 * np.arange(20), np.sin(np.arange(20) / 3)


@pytest.mark.parametrize(
    "times",
    [TIMESTAMPS, TIMESTAMPS.tolist(), torch.tensor(TIMESTAMPS), (TIMESTAMPS + 0.5).tolist()],
)
def test_timestamps_keep_every_digit(times):
    gaps = abs(TIMESTAMPS[:, None] - TIMESTAMPS) / 180
    for nu in (0.5, 2.5):
        matrix = matern(nu)[1](gaps)
        expected = stats.multivariate_normal.logpdf(WAVE, cov=matrix + 0.01 * np.eye(20))
        process = rv.GaussianProcess(K.Matern(nu, 1, 180))
        assert_right(process(times, 0.01).log_prob(WAVE), expected)
        assert_right(process.kernel(times), matrix)
        assert_right(process.condition(times, WAVE)(times).mean, WAVE)


@pytest.mark.parametrize("container", [list, np.array, pd.Series])
def test_a_process_keeps_no_alias_of_lists_or_arrays(container):
    given = [container(each) for each in ([0.0, 1.0], [1.0, 3.0], [0.1, 0.2], [0.5], [2.0], [1.5])]
    times, values, noise, lengthscale, mean, nu = given
    prior = rv.GaussianProcess(K.Matern(nu, 1, lengthscale), mean)
    posterior = prior.condition(times, values, noise)
    before = posterior.mean_and_variance([0.3])
    for each in given:
        each[0] += 1
    assert_close(posterior.mean_and_variance([0.3]), before)


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
def test_moments_take_memory_linear_in_the_points(path, monkeypatch):
    monkeypatch.setattr(blocks, "DEVICE_BLOCK_BYTES", 1 << 21)
    seen, times = np.linspace(0, 1, 200), np.linspace(-1, 2, 30_000)
    k = KERNELS["squared"][1]
    cross = k(abs(times[::100, None] - seen) / 0.2)
    gain = cross @ np.linalg.inv(k(abs(seen[:, None] - seen) / 0.2) + 0.1 * np.eye(200))
    posterior = rv.GaussianProcess(K.SquaredExponential(1, 0.2)).condition(seen, seen**2, 0.1)
    with path(), Meter() as meter:
        law = posterior(times, 0.5)
        mean, variance = posterior.mean_and_variance(times)
    assert meter.peak < 8 * 200 * 30_000 * 0.75  # less than the covariances with the observations
    assert_right(mean[::100], gain @ seen**2)
    assert_right(variance[::100], 1 - (gain * cross).sum(1))
    assert_close((law.mean, law.variance), (mean, variance + 0.5))


def test_a_deferred_factor_gives_the_same_law_and_gradients(monkeypatch):
    def results():
        inputs = leaves([1.7, 0.6], 0.9, VALUES)
        law = rv.GaussianProcess(K.Matern(1.5, *inputs[:2])).condition(SEEN, inputs[2], 0.1)(
            POINTS, 0.2
        )
        x = law.sample((3,), generator=seeded())  # a factor made here has no graph
        found = [x, law.log_prob(x), law.rsample(generator=seeded()), law.entropy(), law.variance]
        found += [law.mean, law.covariance_matrix, copy.deepcopy(law).log_prob(x)]
        return found, torch.autograd.grad(sum(each.sum() for each in found[:-1]), inputs)

    eager = results()
    monkeypatch.setattr(gaussian_path, "_EAGER_NUMBERS", 0)
    monkeypatch.setattr(gaussian_path, "_EAGER_POINTS", 0)
    assert_close(results(), eager)


def test_a_million_points_give_moments_and_refuse_a_matrix():
    times = torch.linspace(0, 1, 10**6)
    law, rough = SMOOTH(times), rv.GaussianProcess(K.Exponential())(times)
    assert_close(law.variance, torch.ones_like(times))
    for call in (
        law.sample,
        law.entropy,
        lambda: law.log_prob(times),
        lambda: rough.covariance_matrix,
        lambda: SMOOTH.kernel(times),
        lambda: SMOOTH.condition(times, times, 0.1)([0.5]),
        lambda: rv.BrownianMotion(times).covariance_matrix,
    ):
        with pytest.raises(ValueError, match="must fit in memory, which is .* GB here"):
            call()


def test_a_float32_module_is_the_mean_at_timestamps():
    mean = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Flatten(-2))
    mean[0].weight.data.zero_()
    law = rv.GaussianProcess(K.Matern(2.5, 1, 180), mean)(TIMESTAMPS[:, None], 0.01)
    expected = rv.GaussianProcess(K.Matern(2.5, 1, 180), mean[0].bias.item())(TIMESTAMPS, 0.01)
    assert_right(law.log_prob(WAVE), expected.log_prob(WAVE))


def test_a_process_of_numbers_follows_its_inputs_to_a_device():
    kernel = K.Matern([1.2], 2, np.array([0.5, 1, 2]), ard=True)
    posterior = rv.GaussianProcess(kernel, 0.5).condition(SEEN, VALUES.tolist(), 0.1)

    def results(x):
        law = posterior(POINTS.tolist())
        return kernel(x), *posterior.mean_and_variance(x), law.log_prob(x[:, 0])

    expected = results(torch.tensor(POINTS))
    with second_device() as device:
        got = results(torch.tensor(POINTS).to(device))
        assert all(each.device == device for each in got)
        assert_close([each.cpu() for each in got], list(expected))
