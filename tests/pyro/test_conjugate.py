"""Inference with normal-inverse-Wishart and Wishart latents, against closed forms."""

import pyro
import pyro.distributions as dist
import pyro.infer.inspect
import pytest
import torch
from pyro import infer, poutine
from pyro.infer import autoguide
from pyro.infer.reparam import ConjugateReparam
from pyro.ops.stats import effective_sample_size
from torch.distributions import constraints as stock
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import covariance, seeded

NIW = rv.NormalInverseWishart


def rows(n, d):
    noise = torch.randn(n, d, generator=seeded(), dtype=torch.float64)
    return noise @ covariance(d, 1) + torch.arange(d)


def prior(d, dtype=torch.float64):
    return NIW(torch.zeros(d, dtype=dtype), 0.5, d + 2, covariance(d).to(dtype))


def model(law, data):
    mean, sigma = rv.sample_niw("theta", law)
    with pyro.plate("rows", len(data), dim=-1):
        pyro.sample("x", rv.MultivariateNormal(mean, sigma), obs=data)


def textbook_posterior(law, data):
    """The update written out, apart from the library's."""
    n, k, gap = len(data), law.mean_concentration, data.mean(0) - law.loc
    scale = law.scale_matrix + (n - 1) * data.T.cov() + k * n / (k + n) * torch.outer(gap, gap)
    return NIW(law.loc + n / (k + n) * gap, k + n, law.df + n, scale)


def nuts(model, *arguments, draws, warmup, **options):
    kernel = infer.NUTS(model, **options)
    mcmc = infer.MCMC(kernel, num_samples=draws, warmup_steps=warmup, disable_progbar=True)
    mcmc.run(*arguments)
    assert not mcmc.diagnostics()["divergences"]["chain 0"]
    return mcmc.get_samples()


def assert_chain_mean(chain, expected):
    error = chain.std(0) / effective_sample_size(chain[None]).clamp(10, len(chain)).sqrt()
    assert ((chain.mean(0) - expected).abs() < 4 * error).all()


def test_nuts_recovers_the_posterior():
    # So few rows that a wrong Jacobian would move the covariance by a tenth or more.
    law, data = prior(2), rows(8, 2)
    exact = textbook_posterior(law, data)
    theta = nuts(model, law, data, draws=500, warmup=100, max_tree_depth=4)["theta"]
    assert_chain_mean(theta, exact.mean)
    log_det = NIW.unpack(theta)[1].logdet()
    assert_chain_mean(log_det, NIW.unpack(exact.sample((200_000,)))[1].logdet().mean())


def test_svi_recovers_the_posterior():
    law, data = prior(2), rows(8, 2)
    exact = textbook_posterior(law, data)

    def learned():
        return NIW(
            pyro.param("loc", law.loc.clone()),
            pyro.param("k", law.df.clone(), stock.positive),
            pyro.param("df", 2 * law.df, stock.greater_than(1.0)),
            pyro.param("scale", 8 * law.scale_matrix, rv.constraints.positive_definite),
        )

    def guide(law, data):
        rv.sample_niw("theta", learned())

    steps = 400
    optimizer = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.03 ** (1 / steps)})
    elbo = infer.TraceMeanField_ELBO(64, max_plate_nesting=1, vectorize_particles=True)
    svi = infer.SVI(model, guide, optimizer, elbo)
    for _ in range(steps):
        svi.step(law, data)
    assert torch.distributions.kl_divergence(learned(), exact) < 0.005
    assert_close(learned().mean, exact.mean, rtol=0.03, atol=0.03)


def test_ten_dimensional_covariance_in_float32():
    data = torch.randn(200, 10) @ torch.linalg.cholesky(covariance(10)).T.float()

    def covariance_model():
        sigma = pyro.sample("sigma", rv.InverseWishart(12, torch.eye(10)))
        with pyro.plate("rows", len(data)):
            pyro.sample("x", dist.MultivariateNormal(torch.zeros(10), sigma), obs=data)

    sigma = nuts(covariance_model, draws=80, warmup=100, max_tree_depth=4)["sigma"]
    exact = rv.InverseWishart(212, torch.eye(10) + data.T @ data)
    assert sigma.dtype == torch.float32
    assert ((sigma.mean(0) - exact.mean).abs() < exact.stddev).all()

    law = prior(10, torch.float32)
    svi = infer.SVI(
        model, autoguide.AutoNormal(model), pyro.optim.Adam({"lr": 0.05}), infer.Trace_ELBO()
    )
    losses = torch.tensor([svi.step(law, data) for _ in range(100)])
    assert losses.isfinite().all()
    assert losses[-1] < losses[0]


def test_observe_niw_gives_the_hyperparameter_posterior_of_the_explicit_model():
    data = rows(8, 2)

    def hyperprior():
        log_scale = pyro.sample("log_scale", dist.Normal(data.new_zeros(()), 1.0))
        return NIW(data.new_zeros(2), 0.5, 4, log_scale.exp()[..., None, None] * torch.eye(2))

    grid = torch.linspace(-6, 6, 601, dtype=torch.float64)
    collapsed = poutine.condition(
        lambda: rv.observe_niw("x", hyperprior(), data), {"log_scale": grid}
    )
    trace = poutine.trace(collapsed).get_trace()
    trace.compute_log_prob()
    weights = (trace.nodes["log_scale"]["log_prob"] + trace.nodes["x"]["log_prob"]).softmax(0)
    mean = weights @ grid

    draws = nuts(lambda: model(hyperprior(), data), draws=400, warmup=100, max_tree_depth=4)
    assert_chain_mean(draws["log_scale"], mean)
    assert_chain_mean((draws["log_scale"] - mean).square(), weights @ (grid - mean).square())


def test_conjugate_reparam_draws_from_the_posterior():
    law, data = prior(2), rows(8, 2)
    # The likelihood of the rows, as a normalised density over the mean and the covariance.
    likelihood = NIW(data.mean(0), 8, 8 - 2 - 2, 7 * data.T.cov())
    reparametrized = poutine.reparam(model, {"theta": ConjugateReparam(likelihood)})
    exact = textbook_posterior(law, data)
    assert_close(law.conjugate_update(likelihood)[0].mean, exact.mean)
    # With the exact posterior, every single draw's bound is the evidence.
    for _ in range(3):
        loss = infer.Trace_ELBO().differentiable_loss(reparametrized, lambda *_: None, law, data)
        assert -loss.item() == pytest.approx(law.log_marginal_likelihood(data).item())


def regression(size=1.0):
    scale = size * covariance(2)
    return rv.MatrixNormalInverseWishart(torch.ones(2, 2), covariance(2, 2), 4, scale)


def test_the_regression_posterior_agrees_with_nuts_on_the_explicit_model():
    noise = torch.randn(12, 4, generator=seeded(), dtype=torch.float64)
    law, (x, y) = regression(), (noise @ covariance(4)).split(2, -1)

    def explicit():
        sigma = pyro.sample("sigma", rv.InverseWishart(4, law.scale_matrix))
        given = rv.MatrixNormal(law.loc, col_covariance=sigma, row_precision=law.row_precision)
        coefficients = pyro.sample("coefficients", given)
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.MultivariateNormal(x @ coefficients, sigma), obs=y)

    with pyro.validation_enabled(False):
        draws = nuts(explicit, draws=250, warmup=60, max_tree_depth=3)
    exact = law.posterior(x, y)
    assert_chain_mean(law.pack(draws["coefficients"], draws["sigma"]), exact.mean)
    spread = (draws["coefficients"] - exact.loc).square()
    assert_chain_mean(spread, exact.coefficient_marginal().variance)


def test_the_two_regression_statements_differ_by_the_posterior():
    law, (x, y) = regression(), rows(8, 4).split(2, -1)

    def explicit():
        coefficients, sigma = rv.sample_mniw("theta", law)
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.MultivariateNormal(x @ coefficients, sigma), obs=y)

    joint = poutine.trace(explicit).get_trace()
    collapsed = poutine.trace(rv.observe_mniw).get_trace("y", law, x, y)
    given = collapsed.nodes["_RETURN"]["value"].log_prob(joint.nodes["theta"]["value"])
    assert_close(joint.log_prob_sum(), collapsed.log_prob_sum() + given)
    with pytest.raises(ValueError, match="prior must be a MatrixNormalInverseWishart"):
        rv.observe_mniw("y", prior(2), x, y)


def test_collapsed_sites_depend_on_their_hyperparameters():
    def collapsed():
        a, b = (pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in "ab")
        posterior = rv.observe_niw("x", NIW(torch.zeros(2), a, 4, torch.eye(2)), rows(8, 2))
        rv.observe_mniw("y", regression(b), *rows(8, 4).split(2, -1))
        pyro.sample("next", posterior.predictive())

    found = infer.inspect.get_dependencies(collapsed)["prior_dependencies"]
    assert [set(found[name]) - {name} for name in ("x", "y", "next")] == [{"a"}, {"b"}, {"a"}]
