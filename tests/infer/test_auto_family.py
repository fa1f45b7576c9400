"""`AutoFamily` against closed-form posteriors, and under Pyro's tools."""

import io
import math
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer, poutine
from pyro.infer import autoguide
from torch.distributions import kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.infer import conjugate_models as models
from tests.pyro.test_sites import is_latent, latent_model
from tests.support.cases import for_cases

MATRIX_LAWS = [rv.InverseWishart, rv.InverseWishartCholesky, rv.Wishart, rv.WishartCholesky]
CONJUGATE = {
    "direction": models.direction,
    "axis": models.axis,
    "rotation": models.rotation,
    "mean_and_covariance": models.mean_and_covariance,
    "regression": models.regression,
    "coefficients": models.coefficients,
    "mean": models.mean,
    "shares": models.shares,
    **{cls.__name__: partial(models.matrix, cls) for cls in MATRIX_LAWS},
}
GUIDES = {
    rv.IsotropicGaussianSO3: rv.MatrixFisher,
    rv.MatrixFisher: rv.MatrixFisher,
    rv.MatrixNormalInverseWishart: rv.MatrixNormalInverseWishart,
    rv.MatrixStudentT: rv.MatrixNormal,
    rv.MultivariateStudentT: rv.MultivariateNormal,
    rv.PowerSpherical: rv.VonMisesFisher,
    rv.UniformSimplex: rv.Dirichlet,
}
MAIN = ["direction", "mean_and_covariance"]


def train(model, guide, steps, lr=0.02, last_lr=None, elbo=None):
    """Plain Adam; or, with `last_lr`, one that gets as far in fewer steps."""
    adam = pyro.optim.Adam({"lr": lr})
    if last_lr:
        decay = (last_lr / lr) ** (1 / steps)
        options = {"lr": lr, "lrd": decay, "betas": (0.8, 0.9), "clip_norm": math.inf}
        adam = pyro.optim.ClippedAdam(options)
    svi = infer.SVI(model, guide, adam, elbo or infer.Trace_ELBO())
    assert all(math.isfinite(svi.step()) for _ in range(steps))
    return guide


def started(model, **options):
    guide = rv.AutoFamily(model, **options)
    guide()
    return guide


def divergence(guide, posterior):
    law = guide.distributions()["z"]
    assert type(law) is type(posterior)
    assert law.shape() == posterior.shape()
    return kl_divergence(law, posterior).max().item()


@pytest.mark.parametrize("name", CONJUGATE)
@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_starts_at_a_conjugate_posterior(name, batch):
    model, posterior = CONJUGATE[name](4, batch)
    assert divergence(started(model), posterior) < 1e-3


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize("d", [3, 64])
def test_plain_adam_ends_at_the_posterior(name, d):
    model, posterior = CONJUGATE[name](d)
    assert divergence(train(model, rv.AutoFamily(model), 100), posterior) < 0.1


@pytest.mark.parametrize(("offset", "unit"), [(1e3, 30.0), (1e-3, 1e-3)])
def test_the_units_of_the_data_do_not_matter(offset, unit):
    model, posterior = models.mean_and_covariance(8, offset=offset, unit=unit)
    assert divergence(train(model, rv.AutoFamily(model), 20), posterior) < 0.1


@pytest.mark.parametrize("name", ["axis", "shares", "mean", *MAIN])
def test_adam_leaves_a_start_that_was_matched_to_other_data(name):
    guide = started(CONJUGATE[name](3)[0])
    model, posterior = CONJUGATE[name](3)
    assert divergence(guide, posterior) > 1
    assert divergence(train(model, guide, 400, 0.15, 0.005), posterior) < 0.4


def test_adam_finds_the_posterior_from_a_given_value():
    model, posterior = models.direction(3)
    value = torch.tensor([0.6, 0.0, 0.8])
    guide = started(model, init_loc_fn=autoguide.init_to_value(values={"z": value}))
    assert_close(guide.median()["z"], value)
    assert divergence(train(model, guide, 400, 0.1, 0.002), posterior) < 0.3


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize("d", [3, 64])
def test_subsampled_rows(name, d):
    model, posterior = CONJUGATE[name](d, subsample_size=50)  # which does not divide the rows
    assert divergence(train(model, rv.AutoFamily(model), 50, 0.01), posterior) < 0.1


def local_directions(count=10, subsample_size=4):
    """A direction for each row, under `to_event` and with a dot in its name."""
    data = rv.UniformSphere(5).sample((count, 2))

    def model(index=None):
        size = subsample_size if index is None else None
        with pyro.plate("rows", count, size, index) as i:
            z = pyro.sample("row.z", rv.UniformSphere(5).expand((2,)).to_event(1))
            pyro.sample("x", rv.VonMisesFisher(z, 20.0).to_event(1), obs=data[i])

    return model, rv.VonMisesFisher(data, 20.0)


def test_latents_in_a_subsampled_plate():
    model, posterior = local_directions()
    guide = train(model, rv.AutoFamily(model), 50)
    assert guide()["row.z"].shape == (4, 2, 5)
    assert guide.median()["row.z"].shape == (10, 2, 5)
    assert kl_divergence(guide.distributions()["row.z"], posterior).max() < 0.05


def test_rows_that_the_first_call_did_not_see_are_learned():
    model, posterior = local_directions(4)
    guide = rv.AutoFamily(model, create_plates=lambda index: pyro.plate("rows", 4, None, index))
    first, second = torch.tensor([2, 0]), torch.tensor([1, 3])
    guide(first)
    gaps = kl_divergence(guide.distributions()["row.z"], posterior)
    assert gaps[first].max() < 1e-3 and gaps[second].min() > 1
    adam = pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.985})
    svi = infer.SVI(model, guide, adam, infer.Trace_ELBO(4, 1, vectorize_particles=True))
    for _ in range(200):
        svi.step(second)
    assert kl_divergence(guide.distributions()["row.z"], posterior).max() < 0.2


def test_a_scaled_model_has_the_same_posterior():
    model, posterior = models.direction(4)
    assert divergence(started(poutine.scale(model, 0.01)), posterior) < 1e-3


def test_a_subsampled_sequential_plate_of_observations():
    data = rv.VonMisesFisher([0.0, 0.6, 0.8], 5.0).sample((7,))

    def model():
        z = pyro.sample("z", rv.UniformSphere(3))
        for i in pyro.plate("rows", 7, subsample_size=3):
            pyro.sample(f"x{i}", rv.VonMisesFisher(z, 5.0), obs=data[i])

    assert divergence(started(model), models.von_mises_fisher_of(5 * data.sum(0))) < 1e-3


@pytest.mark.parametrize("subsample_size", [None, 3])
@pytest.mark.parametrize("init_loc_fn", [None, autoguide.init_to_mean])
def test_the_latents_of_observed_rows_stay_where_they_start(subsample_size, init_loc_fn):
    """The model masks them, so only the guide's entropy pulls at them, and it has no maximum."""
    data, observed = torch.randn(6, 2), torch.arange(6) % 2 == 0
    law = rv.MultivariateNormal([1.0, -1.0], [[4.0, 1.0], [1.0, 2.0]])

    def model():
        with pyro.plate("rows", 6, subsample_size) as i:
            pyro.sample("x", law, obs=data[i], obs_mask=observed[i])

    guide = rv.AutoFamily(model, init_loc_fn=init_loc_fn)
    guide()
    before = guide.distributions()["x_unobserved"]
    after = train(model, guide, 10).distributions()["x_unobserved"]
    assert (before.variance[observed] < 1).all()
    assert torch.equal(after.variance[observed], before.variance[observed])
    assert (after.variance[~observed] != before.variance[~observed]).all()
    if init_loc_fn is None:
        assert kl_divergence(before, law)[~observed].max() < 1e-3


def test_a_masked_prior_is_flat_where_the_data_depend_on_the_latent():
    data = torch.randn(5, 2)

    def model():
        prior = rv.MultivariateNormal([9.0, 9.0], torch.eye(2)).expand((2,))
        z = pyro.sample("z", prior.mask(False).to_event(1))
        with pyro.plate("rows", 5):
            pyro.sample("x", rv.MultivariateNormal(z[0], torch.eye(2)), obs=data)

    guide = train(model, rv.AutoFamily(model), 10, 0.002)
    found = guide.distributions()["z"]
    assert kl_divergence(found, rv.MultivariateNormal(data.mean(0), torch.eye(2) / 5))[0] < 1e-2
    assert_close(found.mean[1], torch.tensor([9.0, 9.0]))
    assert_close(found.variance[1], torch.tensor([0.25, 0.25]))


@pytest.mark.parametrize("unit", [1.0, 30.0])
def test_the_covariance_of_local_latents_does_not_collapse(unit):
    """With the latents integrated out, the rows have that covariance plus that of the noise."""
    data = unit * rv.MultivariateNormal([5.0, -3.0], [[3.0, 1.0], [1.0, 4.0]]).sample((500,))

    def model():
        spread = pyro.sample("spread", rv.InverseWishart(4, torch.eye(2)))
        mean = pyro.sample("mean", rv.MultivariateNormal(torch.zeros(2), 1e6 * torch.eye(2)))
        with pyro.plate("rows", 500):
            z = pyro.sample("z", rv.MultivariateNormal(mean, spread))
            pyro.sample("x", dist.Normal(z, unit).to_event(1), obs=data)

    found, rows = started(model).median(), data / unit
    assert_close(found["mean"] / unit, rows.mean(0), rtol=0, atol=0.2)
    assert_close(found["spread"] / unit**2, rows.T.cov() - torch.eye(2), rtol=0, atol=0.5)


@pytest.mark.parametrize("subsample_size", [None, 50])
def test_exposing_one_latent_leaves_the_data_in_sight(subsample_size):
    model, posterior = models.direction(3, subsample_size=subsample_size)
    assert divergence(started(poutine.block(model, expose=["z"])), posterior) < 1e-3


def test_a_direction_with_a_latent_concentration():
    data = rv.VonMisesFisher([0.0, 0.6, 0.8], 40.0).sample((200,))

    def model():
        concentration = pyro.sample("k", dist.LogNormal(0.0, 10.0))
        z = pyro.sample("z", rv.UniformSphere(3))
        with pyro.plate("rows", 200):
            pyro.sample("x", rv.VonMisesFisher(z, concentration), obs=data)

    guide = train(model, rv.AutoFamily(model), 300, 0.2, 0.01)
    # At d = 3 and a large concentration, its posterior is Gamma(n - 1, n - |sum x|).
    k = 199 / (200 - data.sum(0).norm())
    assert guide.median()["k"].item() == pytest.approx(k.item(), rel=0.05)
    assert divergence(guide, models.von_mises_fisher_of(k * data.sum(0))) < 0.15
    assert set(guide.quantiles([0.1, 0.9])) == {"k"}


def test_a_prior_that_is_not_conjugate_starts_near_the_data():
    data = models.gaussian_rows(4, unit=3.0)
    likelihood = partial(rv.MultivariateNormal, torch.zeros(4))
    guide = started(models.with_rows(rv.Wishart(6, 2 * torch.eye(4)), likelihood, data))
    assert_close(guide.median()["z"], models.scatter(data) / len(data), rtol=0.2, atol=1.0)


@pytest.mark.parametrize(
    "prior",
    [
        rv.UniformSphere(3),
        rv.Bingham(torch.eye(3).flip(0)),
        rv.AngularCentralGaussian(torch.eye(3) + 1),
    ],
)
@pytest.mark.parametrize(("power", "expected"), [(1, rv.VonMisesFisher), (2, rv.Bingham)])
def test_bingham_is_for_models_that_cannot_tell_opposite_directions_apart(prior, power, expected):
    def model():
        pyro.factor("tilt", 20 * pyro.sample("z", prior)[..., 0] ** power)

    assert type(started(model).distributions()["z"]) is expected


@pytest.mark.parametrize("name", ["InverseWishart", "Wishart", "mean_and_covariance"])
def test_median_halves_the_draws(name):
    guide = started(CONJUGATE[name](16)[0])
    draws = guide.distributions()["z"].sample((4000,))
    below = (draws < guide.median()["z"]).float().mean(0)
    assert below[-16:].diagonal().mean() == pytest.approx(0.5, abs=0.015)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive(parallel):
    model, posterior = local_directions(3, None)
    count = 2000 if parallel else 20
    draws = infer.Predictive(
        model, guide=rv.AutoFamily(model), num_samples=count, parallel=parallel
    )
    errors = (draws()["row.z"].mean(0) - posterior.mean) / posterior.stddev
    assert errors.abs().max() < 4 / count**0.5


@pytest.mark.parametrize(
    "elbo",
    [
        infer.TraceMeanField_ELBO(),
        infer.TraceGraph_ELBO(),
        infer.TraceEnum_ELBO(max_plate_nesting=2),
        infer.Trace_ELBO(3, vectorize_particles=True),
        infer.JitTrace_ELBO(ignore_jit_warnings=True),
    ],
    ids=lambda elbo: type(elbo).__name__,
)
def test_every_elbo(elbo):
    model, posterior = models.mean_and_covariance(3, (2,))
    guide = train(model, rv.AutoFamily(model), 3, elbo=elbo)
    assert 1e-5 < divergence(guide, posterior) < 0.1


def test_as_a_part_of_a_guide_list():
    def model():
        pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        pyro.sample("z", rv.InverseWishart(9, torch.eye(3)))

    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoDelta(poutine.block(model, expose=["scale"])))
    guide.append(rv.AutoFamily(poutine.block(model, hide=["scale"])))
    assert set(train(model, guide, 3).median()) == {"scale", "z"}
    assert divergence(guide[1], rv.InverseWishart(9, torch.eye(3))) < 0.01


@pytest.mark.parametrize("name", ["axis", *MAIN])
def test_the_parameter_store_holds_the_whole_guide(name):
    model, _ = CONJUGATE[name](3)
    before = train(model, rv.AutoFamily(model), 5, 0.1).distributions()["z"]
    buffer = io.BytesIO()
    torch.save(pyro.get_param_store().get_state(), buffer)
    pyro.clear_param_store()
    pyro.get_param_store().set_state(torch.load(io.BytesIO(buffer.getvalue()), weights_only=False))
    with_other_data, _ = CONJUGATE[name](3)
    assert_close(started(with_other_data).distributions()["z"]._arguments, before._arguments)


def test_a_saved_guide_opens_without_the_model():
    model, posterior = models.direction(3)
    buffer = io.BytesIO()
    torch.save(started(model), buffer)
    pyro.clear_param_store()
    guide = torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)
    assert guide()["z"].shape == (3,)
    assert divergence(guide, posterior) < 1e-3


@for_cases(is_latent)
def test_every_latent(case):
    model, law = latent_model(case)
    guide = train(model, rv.AutoFamily(model), 2)
    for value in (guide()["z"], guide.median()["z"]):
        assert value.shape == (2, 3, *law.event_shape) and value.dtype == torch.float64
        assert law.support.check(value).all()
    names = ("sphere", "positive_definite", "lower_cholesky", "mean_and_covariance")
    if any(law.support is getattr(rv.constraints, name) for name in names):
        assert guide.distributions()["z"].support is law.support
    if case.cls in GUIDES:
        assert type(guide.distributions()["z"]) is GUIDES[case.cls]


def test_refusals():
    with pytest.raises(ValueError, match="model must be callable"):
        rv.AutoFamily(3)
    with pytest.raises(ValueError, match="init_scale must be a positive number"):
        rv.AutoFamily(lambda: None, init_scale=0)
    with pytest.raises(ValueError, match="has not seen the model"):
        rv.AutoFamily(lambda: None).median()
    with pytest.raises(ValueError, match="discrete sample site 'k'"):
        started(lambda: pyro.sample("k", dist.Bernoulli(0.5)))
