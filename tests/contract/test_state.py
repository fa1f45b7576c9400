"""Generators across threads, saving with torch, and rows that a mask leaves out."""

import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch.testing import assert_close

from tests.support.cases import for_cases, has_density, has_parameters, seeded
from torchrandvec.core.stock.sampling import draw_from


@for_cases()
def test_threads_with_their_own_generators_give_the_serial_draws(case):
    law = case.make()

    def run(seed):
        generator = seeded(seed)
        return [law.sample((5,), generator=generator) for _ in range(2)]

    serial, state = list(map(run, range(4))), torch.get_rng_state()
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(run, range(4))), serial, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), state)


ONE = torch.ones(())
STOCK = [
    *(cls(ONE / 2) for cls in (dist.Bernoulli, dist.Geometric, dist.Poisson, dist.Exponential)),
    *(
        cls(ONE / 2)
        for cls in (dist.StudentT, dist.Chi2, dist.HalfCauchy, dist.ContinuousBernoulli)
    ),
    *(cls(ONE, 2 * ONE) for cls in (dist.Normal, dist.Gamma, dist.Beta, dist.Uniform, dist.Cauchy)),
    *(cls(ONE, 2 * ONE) for cls in (dist.Laplace, dist.VonMises, dist.Gumbel, dist.Weibull)),
    *(cls(ONE, 2 * ONE) for cls in (dist.Logistic, dist.SoftLaplace, dist.GammaPoisson)),
    *(cls(9, ONE / 2) for cls in (dist.Binomial, dist.NegativeBinomial)),
    *(cls(torch.ones(3)) for cls in (dist.Categorical, dist.Dirichlet, dist.ProjectedNormal)),
    dist.Stable(1.5 * ONE, 0 * ONE),
    dist.Multinomial(5, torch.ones(3)),
    dist.MultivariateNormal(torch.zeros(2), torch.eye(2)),
]


@pytest.mark.parametrize("law", STOCK, ids=lambda law: type(law).__name__)
def test_a_stock_distribution_takes_its_noise_from_the_generator_alone(law):
    torch.manual_seed(3)
    expected = law.rsample((50,)) if law.has_rsample else law.sample((50,))
    state = torch.get_rng_state()
    assert_close(draw_from(law, (50,), seeded(3)), expected)
    assert torch.equal(torch.get_rng_state(), state)


@for_cases()
def test_torch_load_needs_only_weights_only_off(case):
    law, file = case.make(), io.BytesIO()
    torch.save(law, file)
    with pytest.raises(pickle.UnpicklingError, match="weights_only"):
        torch.load(io.BytesIO(file.getvalue()))
    twin = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert_close(twin.sample(generator=seeded()), law.sample(generator=seeded()))


@for_cases(lambda case: has_density(case) and has_parameters(case))
def test_the_manual_s_recipe_for_masked_rows_gives_the_gradient_of_the_others(case):
    values = case.values(requires_grad=True)
    data = case.make().sample((4,))
    seen = torch.tensor([True, False, True, True])
    expected = case.make(values).log_prob(data[seen]).sum()
    data[~seen] = torch.nan

    def model():
        law = case.make(values)
        filled = torch.where(seen.view(-1, *[1] * law.event_dim), data, law.sample())
        with pyro.plate("rows", 4), poutine.mask(mask=seen):
            pyro.sample("x", law, obs=filled)

    got = poutine.trace(model).get_trace().log_prob_sum()
    slopes = (
        torch.autograd.grad(each, [*values.values()], materialize_grads=True)
        for each in (got, expected)
    )
    assert_close(*slopes)
