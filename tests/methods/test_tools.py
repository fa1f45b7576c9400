"""Samplers that call other laws and a caller's functions, under threads and the JIT tracer."""

from concurrent.futures import ThreadPoolExecutor

import pyro
import pytest
import torch
from pyro import distributions as dist
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import seeded

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.trace.* is deprecated")
HEAVY = dist.StudentT(4.0)
SHARED = {
    "walk": rv.RandomWalk(HEAVY, 100),
    "process": rv.DirichletProcess(2.0, HEAVY, 20),
    "mixture": rv.Mixture([1, 2], [HEAVY, dist.Gamma(2.0, 1.0)]),
    "rejection": rv.RejectionSampler(lambda x: HEAVY.log_prob(x) - x.abs(), HEAVY, 0.0),
    "inversion": rv.SequentialInversion([HEAVY, lambda x: dist.Gamma(2.0, 1 + x[..., 0].abs())]),
    "counts": rv.Multinomial(1000, torch.ones(60)),
}


@pytest.mark.parametrize("law", SHARED.values(), ids=SHARED)
def test_threads_with_their_own_generators_give_the_serial_draws(law):
    def draws(seed):
        generator = seeded(seed)
        return [law.sample((100,), generator=generator) for _ in range(5)]

    state = torch.get_rng_state()
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(draws, range(4)))
    assert_close(threaded, [draws(seed) for seed in range(4)], rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), state)


def rejection(p):
    target = dist.Beta(1 + p, 1.0, validate_args=False)
    return rv.RejectionSampler(target.log_prob, dist.Uniform(0.0, 1.0), p.log1p())


CLOSURES = {
    "rejection": rejection,
    "poisson": rv.PoissonProcess,  # whose number of slots follows the rate
    "thinned": lambda p: rv.PoissonProcess(lambda t: p * t, bound=p),
    "graph": lambda p: rv.ExponentialRandomGraph(
        4, [1.0], lambda graphs: (p - 3) * graphs.sum((-2, -1)), sweeps=1
    ),
    "inversion": lambda p: rv.SequentialInversion([lambda x: dist.Gamma(p, 1.0)]),
    "nested": lambda p: rv.RandomWalk(rv.Mixture([1, 0], [rejection(p), HEAVY]), 1),
}


@pytest.mark.parametrize("build", CLOSURES.values(), ids=CLOSURES)
def test_a_trace_follows_the_tensors_that_a_function_closes_over(build):
    def summary(p):
        return build(p).sample((1000,)).clamp_min(0).reshape(1000, -1).sum(-1)

    traced = torch.jit.trace(summary, torch.tensor(0.1), check_trace=False)
    torch.manual_seed(0)
    got, expected = (run(torch.tensor(60.0)) for run in (traced, summary))
    assert (got.mean() - expected.mean()).abs() <= 0.2 * expected.std()


def test_a_trace_refuses_a_function_that_changes_its_tensors():
    held = [torch.tensor(1.0)]

    def draw(bound):
        return rv.RejectionSampler(lambda x: -held[0] * x, dist.Uniform(0.0, 1.0), bound).sample()

    traced = torch.jit.trace(draw, torch.tensor(0.0), check_trace=False)
    held[0] = torch.tensor(2.0)
    with pytest.raises(RuntimeError, match="must read the same tensors"):
        traced(torch.tensor(0.0))


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_nuts_compiles_an_exponential_kernel_with_a_latent_variance(noise):
    times = torch.tensor([0.9, 0.1, 1.5, 0.4, 2.0], dtype=torch.float64)

    def model():
        variance = pyro.sample("variance", dist.LogNormal(times.new_zeros(()), 1.0))
        process = rv.GaussianProcess(rv.kernels.Exponential(variance, 0.7))
        pyro.sample("y", process(times, noise), obs=times.sin())

    def energy(variance):
        matrix = variance.exp() * (-(times - times[:, None]).abs() / 0.7).exp()
        likelihood = dist.MultivariateNormal(0 * times, matrix + noise * torch.eye(5))
        return -dist.Normal(0 * variance, 1.0).log_prob(variance) - likelihood.log_prob(times.sin())

    start, potential, *_ = initialize_model(model, jit_compile=True)
    potential_grad(potential, start)
    far = times.new_tensor(4.0)
    slopes, got = potential_grad(potential, {"variance": far})
    assert_close((slopes["variance"], got), torch.func.grad_and_value(energy)(far))
