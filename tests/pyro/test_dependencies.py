"""Pyro's tools that trace a model: those that track provenance, and the JIT."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer
from pyro.infer import autoguide
from pyro.infer.inspect import get_dependencies, get_model_relations
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from torch.distributions import transform_to
from torch.testing import assert_close

from tests.pyro.test_sites import assert_trains, is_latent
from tests.support.cases import for_cases, has_density, has_parameters
from tests.support.laws import direction


def scores_any_value(case):
    return has_density(case) and has_parameters(case) and not case.moves_support


def hierarchy(case, observed, held=()):
    """Each parameter moves with a latent of its own, and the site `z` is observed or latent.

    Pyro's samplers and guides fix a latent's support once, so what would move it can be `held`.
    """
    data, fixed = case.make().sample((3,)), case.values()  # a trace would draw them again
    zero = torch.zeros((), dtype=torch.float64)
    maps = {name: transform_to(free.constraint) for name, free in case.free.items()}
    lines = {
        name: (maps[name].inv(f.tensor()), direction(f))
        for name, f in case.free.items()
        if name not in held
    }

    def model():
        values = fixed | {
            name: maps[name](start + 0.3 * pyro.sample(name, dist.Normal(zero, 1.0)).tanh() * step)
            for name, (start, step) in lines.items()
        }
        law = case.make(values)
        with pyro.plate("rows", 3):
            z = pyro.sample("z", law, obs=data if observed else None)
            if not observed:
                pyro.sample("x", dist.Normal(z, 1.0).to_event(law.event_dim), obs=data)

    return model


@for_cases(has_density)
def test_every_dependency_is_found(case):
    model = hierarchy(case, observed=False)
    assert set(get_dependencies(model)["prior_dependencies"]["z"]) == {"z", *case.free}
    parents = get_model_relations(model)["sample_sample"]  # what `render_model` draws
    assert (set(parents["z"]), set(parents["x"])) == (set(case.free), {"z"})


@for_cases(lambda case: is_latent(case) or scores_any_value(case))
@pytest.mark.parametrize("name", ["AutoStructured", "AutoGaussian"])
@pytest.mark.usefixtures("float64_by_default")  # the guides make parameters of the default dtype
def test_structured_autoguides(case, name):
    model = hierarchy(case, not is_latent(case), held=case.moves_support)
    assert_trains(model, getattr(autoguide, name)(model), steps=1)


@for_cases(scores_any_value)
def test_trace_graph_elbo_keeps_every_downstream_cost(case):
    """With one site and one particle, its gradient is that of `Trace_ELBO`."""
    data = case.make().sample((3,))
    values = case.values(batch_shape=(2,))

    def model():
        k = pyro.sample("k", dist.Categorical(torch.ones(2)))
        with pyro.plate("rows", 3):
            pyro.sample("x", case.make({name: v[k] for name, v in values.items()}), obs=data)

    def gradient(elbo):
        pyro.set_rng_seed(0)
        logits = pyro.param("logits", torch.zeros(2, dtype=torch.float64)).unconstrained()
        logits.grad = None
        guide = lambda: pyro.sample("k", dist.Categorical(logits=pyro.param("logits")))  # noqa: E731
        elbo.loss_and_grads(model, guide)
        return logits.grad

    assert_close(gradient(infer.TraceGraph_ELBO()), gradient(infer.Trace_ELBO()))


def is_traceable(case):
    return "trace" not in case.lacks and (is_latent(case) or scores_any_value(case))


@for_cases(is_traceable)
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_nuts_has_the_same_potential_when_compiled(case):
    model = hierarchy(case, not is_latent(case), held=case.moves_support)
    with pyro.validation_enabled(False):  # as `MCMC.run` has it
        start, eager, *_ = initialize_model(model)
        compiled = initialize_model(model, jit_compile=True, initial_params=start)[1]
        potential_grad(compiled, start)
        far = {name: torch.randn_like(each) - each / 2 for name, each in start.items()}
        assert_close(
            potential_grad(compiled, far), potential_grad(eager, far), rtol=1e-7, atol=1e-7
        )


@for_cases(lambda case: is_traceable(case) and scores_any_value(case))
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_jit_trace_elbo_follows_the_parameters(case):
    data = case.make().sample((3,))

    def model():
        values = {name: pyro.param(name, f.tensor(), f.constraint) for name, f in case.free.items()}
        with pyro.plate("rows", 3):
            pyro.sample("x", case.make(values), obs=data)

    elbo, guide = infer.JitTrace_ELBO(max_plate_nesting=1), lambda: None
    assert math.isfinite(elbo.differentiable_loss(model, guide).item())
    for name, free in case.free.items():
        pyro.param(name).unconstrained().data += direction(free)
    expected = infer.Trace_ELBO().loss(model, guide)
    assert elbo.differentiable_loss(model, guide).item() == pytest.approx(expected, rel=1e-7)
