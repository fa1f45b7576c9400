"""Frames and points of a ball as latents: the posteriors are the right ones.

Independent copies in a plate give a short chain the power of a long one.
"""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer
from pyro.infer import autoguide
from pyro.infer.reparam import AutoReparam

import torchrandvec as rv
from tests.support.cases import seeded
from tests.support.laws import assert_mean

DOUBLE = {"dtype": torch.float64}


def observed(prior, data, noise, copies):
    def model():
        with pyro.plate("copies", copies):
            z = pyro.sample("z", prior)
            pyro.sample("x", dist.Normal(z, noise).to_event(prior.event_dim), obs=data)

    return model


def by_weighing(prior, data, noise):
    """The posterior mean of `features`, from weighted prior draws."""
    z = prior.sample((200_000,), generator=seeded())
    weights = dist.Normal(z, noise).log_prob(data).flatten(1).sum(1).softmax(0)
    return weights @ features(z)


def nuts(model, step_size, draws=40, **options):
    fixed = {"adapt_step_size": False, "adapt_mass_matrix": False, "max_tree_depth": 4}
    kernel = infer.NUTS(model, step_size=step_size, **fixed, **options)
    mcmc = infer.MCMC(kernel, num_samples=draws, warmup_steps=12, disable_progbar=True)
    with pyro.validation_enabled(False):
        mcmc.run()
    return mcmc.get_samples()["z"]


def features(z):
    return torch.cat([z.flatten(1), z.flatten(1).square()], 1)


def assert_nuts_is_right(prior, data, noise, step_size, copies=64):
    z = nuts(observed(prior, data, noise, copies), step_size)
    chain_means = features(z.flatten(0, 1)).unflatten(0, z.shape[:2]).mean(0)
    assert chain_means.std(0).max() / copies**0.5 < 0.05
    assert_mean(chain_means, by_weighing(prior, data, noise), "posterior", slack=0.004)


def test_nuts_on_a_stiefel_manifold():
    data = torch.tensor([[0.0, 0.6], [-1.0, 0.0], [0.0, -0.8], [0.0, 0.0]], **DOUBLE)
    assert_nuts_is_right(rv.UniformStiefel(4, 2, **DOUBLE), data, 0.6, step_size=0.1)


def test_nuts_reaches_both_components_of_the_orthogonal_group():
    prior = rv.UniformOrthogonal(3, **DOUBLE).expand([200]).to_event(1)
    start = autoguide.init_to_feasible  # the identity, for every copy
    z = nuts(lambda: pyro.sample("z", prior), step_size=0.08, init_strategy=start)
    assert_mean(torch.linalg.det(z[-15:]).mean(0), 0.0, "determinant")


def test_nuts_leaves_the_wrong_component():
    reflection = torch.tensor([[0.6, 0.8], [0.8, -0.6]], **DOUBLE)
    model = observed(rv.UniformOrthogonal(2, **DOUBLE), reflection, 0.2, copies=1)
    z = nuts(model, step_size=0.15, draws=60, init_strategy=autoguide.init_to_feasible)
    assert (z[-15:].mean(0) - reflection).abs().max() < 0.15


def test_nuts_on_rotations():
    data = torch.eye(3, **DOUBLE).roll(1, 0)
    assert_nuts_is_right(rv.UniformOrthogonal(3, True, **DOUBLE), data, 0.8, step_size=0.08)


def test_nuts_on_a_matrix_fisher_prior_finds_the_conjugate_posterior():
    """Normal noise on the entries adds `data / noise^2` to the matrix."""
    matrix = torch.tensor([[1.0, 2, 0], [3, -1, 1], [0, 1, -2]], **DOUBLE)
    data = torch.eye(3, **DOUBLE).roll(1, 0)
    z = nuts(observed(rv.MatrixFisher(matrix), data, 0.8, copies=64), step_size=0.08, draws=30)
    assert_mean(z.mean(0), rv.MatrixFisher(matrix + data / 0.64).mean, "mean", slack=0.004)


def test_nuts_on_an_isotropic_gaussian_prior():
    loc = torch.eye(3, **DOUBLE).roll(1, 0)
    assert_nuts_is_right(rv.IsotropicGaussianSO3(loc, 0.7), loc.T, 1.0, step_size=0.08)


def test_auto_reparam_leaves_a_rotation_with_loc_and_scale_alone():
    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        pyro.sample("z", rv.IsotropicGaussianSO3(torch.eye(3), scale))

    trace = pyro.poutine.trace(AutoReparam()(model)).get_trace()
    assert isinstance(trace.nodes["z"]["fn"], rv.IsotropicGaussianSO3)
    assert not [name for name in trace.nodes if name.startswith("z_")]


def test_nuts_on_an_ellipsoid():
    prior = rv.UniformEllipsoid(torch.ones(2, **DOUBLE), [[2.0, 0.0], [1.0, 0.5]])
    assert_nuts_is_right(prior, torch.tensor([3.0, 1.0], **DOUBLE), 1.0, step_size=0.2)


def test_nuts_on_a_matrix_bingham_prior_agrees_with_its_own_chains():
    matrix = torch.tensor([[2.0, 1.0, 0.0], [1.0, 0.0, 0.5], [0.0, 0.5, -1.0]], **DOUBLE)
    law = rv.MatrixBingham([1.5, -1.0], matrix)
    z = nuts(lambda: pyro.sample("z", law.expand([48]).to_event(1)), step_size=0.1, draws=30)
    expected = law.sample((20_000,), generator=seeded()).square().mean(0)
    assert_mean(z.square().mean(0), expected, "squared entries", slack=0.005)


@pytest.mark.parametrize(
    ("name", "least", "greatest"),
    [("AutoNormal", 1.0, 8 / 5), ("AutoMultivariateNormal", 0.9, 1.2)],
)
def test_autoguides_find_the_centre_and_spread_of_a_frame(name, least, greatest):
    """The posterior has variance `noise^2` along each of the manifold's 5 directions.

    A mean-field guide shares its spread with the 3 auxiliary ones, and is up to 8/5 too wide.
    """
    prior, noise = rv.UniformStiefel(4, 2), 0.1
    truth = prior.sample(generator=seeded())
    model = observed(prior, truth, noise, copies=1)
    guide = getattr(autoguide, name)(model)
    optimizer = pyro.optim.ClippedAdam({"lr": 0.15, "lrd": 0.988, "betas": (0.8, 0.9)})
    elbo = infer.Trace_ELBO(num_particles=64, vectorize_particles=True, max_plate_nesting=1)
    svi = infer.SVI(model, guide, optimizer, elbo)
    for _ in range(300):
        svi.step()
    assert (guide.median()["z"] - truth).abs().max() < 0.2 * noise
    with pyro.plate("draws", 4000, dim=-2):
        distance = (guide()["z"] - truth).square().sum((-2, -1)).mean()
    assert least < distance / (5 * noise**2) < greatest
