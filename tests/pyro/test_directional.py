"""Inference on the sphere gives the right answers."""

import pyro
import pytest
import torch
from pyro import infer
from pyro.infer.autoguide import AutoDelta, AutoNormal
from torch.distributions import constraints, kl_divergence
from torch.testing import assert_close

import torchrandvec as rv

PRIOR = rv.VonMisesFisher(torch.tensor([0.0, 0.6, 0.8]), 2.0)
NOISE = 3.0
DATA = torch.nn.functional.normalize(
    torch.tensor([[1.0, 0.2, 0], [0.5, -1, 0.3], [1, 0.4, -0.6], [0.2, 0.1, 1], [1, -0.3, 0.1]])
)
RESULTANT = PRIOR.concentration * PRIOR.loc + NOISE * DATA.sum(0)
POSTERIOR = rv.VonMisesFisher(RESULTANT / RESULTANT.norm(), RESULTANT.norm())
COPIES = 24  # independent copies of the latent in one chain, which cost no more than one


def model():
    with pyro.plate("copies", COPIES, dim=-1):
        direction = pyro.sample("direction", PRIOR)
        with pyro.plate("rows", len(DATA), dim=-2):
            pyro.sample("x", rv.VonMisesFisher(direction, NOISE), obs=DATA[:, None])


def nuts(model):
    kernel = infer.NUTS(model, max_tree_depth=5, adapt_mass_matrix=False)
    mcmc = infer.MCMC(kernel, num_samples=200, warmup_steps=50, disable_progbar=True)
    mcmc.run()
    assert mcmc.diagnostics()["divergences"]["chain 0"] == []
    return mcmc.get_samples()["direction"]


def assert_chain_mean(values, expected):
    """To 4.5 standard errors, which the independent copies give."""
    means = values.mean(0)
    assert ((means.mean(0) - expected).abs() < 4.5 * means.std(0) / COPIES**0.5).all()
    assert (means.std(0) < 0.25 * values.std((0, 1))).all(), "the chain does not mix"


def train(guide, elbo, steps):
    optimizer = pyro.optim.ClippedAdam({"lr": 0.15, "lrd": 0.02 ** (1 / steps)})
    svi = infer.SVI(model, guide, optimizer, elbo)
    for _ in range(steps):
        svi.step()


def test_nuts_recovers_the_von_mises_fisher_posterior():
    draws = nuts(model)
    assert_chain_mean(draws, POSTERIOR.mean)
    assert_chain_mean(-POSTERIOR.log_prob(draws), POSTERIOR.entropy())


@pytest.mark.parametrize("elbo", [infer.Trace_ELBO, infer.TraceMeanField_ELBO])
def test_svi_recovers_the_von_mises_fisher_posterior(elbo):
    def fitted():
        loc = pyro.param("loc", torch.tensor([0.0, 1.0, 0.0]), rv.constraints.sphere)
        concentration = pyro.param("concentration", torch.tensor(1.0), constraints.positive)
        return rv.VonMisesFisher(loc, concentration)

    def guide():
        with pyro.plate("copies", COPIES, dim=-1):
            pyro.sample("direction", fitted())

    train(guide, elbo(num_particles=16, vectorize_particles=True, max_plate_nesting=2), 300)
    assert_close(fitted().concentration, POSTERIOR.concentration, rtol=0.02, atol=0)
    assert kl_divergence(fitted(), POSTERIOR) < 1e-3


def test_autoguides_find_the_von_mises_fisher_posterior():
    point = AutoDelta(model)
    train(point, infer.Trace_ELBO(), 150)
    assert_close(point.median()["direction"][0], POSTERIOR.mode, rtol=0, atol=2e-3)
    normal = AutoNormal(model)
    train(
        normal,
        infer.Trace_ELBO(num_particles=16, vectorize_particles=True, max_plate_nesting=2),
        250,
    )
    with pyro.plate("draws", 200, dim=-3):
        draws = normal()["direction"]
    assert_close(draws.reshape(-1, 3).mean(0), POSTERIOR.mean, rtol=0, atol=0.05)


def test_nuts_on_a_bingham_prior_matches_exact_draws():
    prior = rv.Bingham([[1.0, 2, 0, -1], [2, -2, 1, 0], [0, 1, 0, 1.5], [-1, 0, 1.5, -4]])

    def bingham_model():
        with pyro.plate("copies", COPIES):
            pyro.sample("direction", prior)

    def products(x):
        return x[..., :, None] * x[..., None, :]

    assert_chain_mean(products(nuts(bingham_model)), products(prior.sample((200_000,))).mean(0))


def traced_divergence(guide_of, rows, traced_at, used_at, steps):
    """The mean loss a row under a uniform prior, from a trace made at another concentration."""

    def uniform_model():
        with pyro.plate("rows", rows):
            pyro.sample("direction", rv.UniformSphere(5))

    def guide():
        concentration = pyro.param("concentration", torch.full((rows,), traced_at))
        with pyro.plate("rows", rows):
            pyro.sample("direction", guide_of(concentration))

    elbo = infer.JitTrace_ELBO(max_plate_nesting=1)
    elbo.loss_and_surrogate_loss(uniform_model, guide)
    concentration = pyro.param("concentration")
    with torch.no_grad():
        concentration.fill_(used_at)
    losses = [elbo.loss_and_surrogate_loss(uniform_model, guide) for _ in range(steps)]
    loss, surrogate = (sum(each) / steps for each in zip(*losses))
    return loss.item() / rows, torch.autograd.grad(surrogate, concentration)[0].mean().item()


AXIS = torch.tensor([0.0, 0.6, 0.0, 0.0, 0.8])


def von_mises_fisher(concentration):
    return rv.VonMisesFisher(AXIS, concentration)


def watson(concentration):
    return rv.Bingham(concentration[:, None, None] * torch.outer(AXIS, AXIS))


# The divergences are from Bessel and hypergeometric functions.
@pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
@pytest.mark.parametrize(
    ("guide_of", "rows", "traced_at", "used_at", "expected"),
    [
        (von_mises_fisher, 4096, 0.1, 50.0, 5.459),
        (von_mises_fisher, 4096, 50.0, 0.1, 0.001),
        (von_mises_fisher, 40, 0.1, 50.0, 5.459),
        (watson, 4096, 0.1, 50.0, 6.069),
        (watson, 40, 0.1, 50.0, 6.069),
    ],
)
def test_a_trace_gives_the_law_of_later_parameters(guide_of, rows, traced_at, used_at, expected):
    loss, slope = traced_divergence(guide_of, rows, traced_at, used_at, 8000 // rows + 1)
    assert loss == pytest.approx(expected, abs=0.07)  # 4.5 standard errors
    concentration = torch.tensor([used_at], requires_grad=True)
    kl_divergence(guide_of(concentration), rv.UniformSphere(5)).backward()
    assert slope == pytest.approx(concentration.grad.item(), rel=0.04, abs=0.01 * (used_at < 1))
