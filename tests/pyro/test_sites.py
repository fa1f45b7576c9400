"""Every distribution as a likelihood and as a latent under Pyro's inference."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer, poutine
from pyro.infer import autoguide
from pyro.infer.reparam import AutoReparam
from torch.testing import assert_close

from tests.support.cases import for_cases, has_density, has_parameters


def is_latent(case):
    return has_density(case) and "latent" not in case.lacks and not case.make().support.is_discrete


def latent_model(case):
    """A latent in nested plates, seen through noise."""
    law = case.make()
    data = law.sample((2, 3))

    def model():
        with pyro.plate("outer", 2, dim=-2), pyro.plate("inner", 3, dim=-1):
            z = pyro.sample("z", case.make())
            pyro.sample("x", dist.Normal(z, 1.0).to_event(law.event_dim), obs=data)

    return model, law


def learnable(case):
    return case.make(
        {name: pyro.param(name, f.tensor(), f.constraint) for name, f in case.free.items()}
    )


def assert_trains(model, guide, elbo=None, steps=3):
    svi = infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), elbo or infer.Trace_ELBO())
    assert all(math.isfinite(svi.step()) for _ in range(steps))
    assert all(value.isfinite().all() for value in pyro.get_param_store().values())


@for_cases(has_density)
def test_likelihood_with_plates_mask_and_subsampling(case):
    law = case.make()
    data = law.sample((4, 3))
    mask = torch.tensor([True, False, True])
    rows = torch.tensor([2, 0])

    def model():
        outer = pyro.plate("outer", 4, subsample=rows, dim=-2)
        with outer as index, pyro.plate("inner", 3, dim=-1), poutine.mask(mask=mask):
            pyro.sample("x", learnable(case), obs=data[index])

    total = poutine.trace(model).get_trace().log_prob_sum()
    assert_close(total, 2 * law.log_prob(data)[rows][:, mask].sum())
    if has_parameters(case) and not case.moves_support:
        assert_trains(model, lambda: None)


@for_cases()
def test_predictive(case):
    model, law = latent_model(case)
    for parallel in (False, True):
        z = infer.Predictive(model, num_samples=5, parallel=parallel)()["z"]
        assert z.shape == (5, 2, 3, *law.event_shape)


@for_cases(lambda case: has_density(case) and has_parameters(case) and not case.moves_support)
def test_mixture_component_with_enumeration(case):
    values = case.values(batch_shape=(2,))
    data = case.make().sample((5,))
    weights = torch.tensor([0.3, 0.7], dtype=torch.float64)

    @infer.config_enumerate
    def model():
        with pyro.plate("rows", 5):
            k = pyro.sample("k", dist.Categorical(weights))
            pyro.sample("x", case.make({name: v[k] for name, v in values.items()}), obs=data)

    loss = infer.TraceEnum_ELBO(max_plate_nesting=1).loss(model, lambda: None)
    expected = (case.make(values).log_prob(data[:, None]) + weights.log()).logsumexp(1).sum()
    assert loss == pytest.approx(-expected.item())


@for_cases(is_latent)
@pytest.mark.parametrize("kernel", ["NUTS", "HMC"])
def test_latent_under_hamiltonian_monte_carlo(case, kernel):
    model, law = latent_model(case)
    options = {"max_tree_depth": 2} if kernel == "NUTS" else {"num_steps": 2}
    kernel = getattr(infer, kernel)(model, step_size=1e-3, adapt_step_size=False, **options)
    mcmc = infer.MCMC(kernel, num_samples=3, warmup_steps=0, disable_progbar=True)
    mcmc.run()
    z = mcmc.get_samples()["z"]
    assert z.shape == (3, 2, 3, *law.event_shape)
    assert law.support.check(z).all()
    assert not torch.equal(z[0], z[-1])


@for_cases(is_latent)
@pytest.mark.parametrize("name", ["AutoNormal", "AutoMultivariateNormal", "AutoDelta"])
def test_latent_under_autoguides(case, name):
    model, law = latent_model(case)
    guide = getattr(autoguide, name)(model)
    assert_trains(model, guide)
    assert law.support.check(guide()["z"]).all()
    assert law.support.check(guide.median()["z"]).all()


@for_cases(is_latent)
def test_latent_under_auto_reparam(case):
    model, _ = latent_model(case)
    model = AutoReparam()(model)
    elbo = infer.Trace_ELBO(num_particles=2, vectorize_particles=True, max_plate_nesting=2)
    assert_trains(model, autoguide.AutoNormal(model), elbo)


@for_cases(lambda case: is_latent(case) and has_parameters(case) and not case.moves_support)
def test_hand_written_guide_uses_the_closed_form_divergence(case):
    prior = case.make({name: free.moved(0.3) for name, free in case.free.items()})

    def site(law):
        with pyro.plate("outer", 2, dim=-2), pyro.plate("inner", 3, dim=-1):
            pyro.sample("z", law)

    def model():
        site(prior)

    def guide():
        site(learnable(case))

    if not prior.has_rsample:
        assert_trains(model, guide)
        return
    elbo = infer.TraceMeanField_ELBO()
    try:
        exact = torch.distributions.kl_divergence(case.make(), prior)
    except NotImplementedError:
        pass
    else:  # a one-draw estimate would be nowhere near this tolerance
        assert elbo.loss(model, guide) == pytest.approx(6 * exact.item(), rel=1e-7)
    assert_trains(model, guide, elbo)
