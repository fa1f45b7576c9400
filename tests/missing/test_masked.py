"""Densities and imputations of incomplete rows."""

import itertools
import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer
from scipy import stats
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import measure
from tests.support.cases import correlation, covariance, seeded
from tests.support.laws import assert_mean
from tests.support.mock_device import second_device
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.cpu import blocks

NAN = math.nan
LOC, S, R = torch.tensor([1.0, -2.0, 0.5, 3.0]).double(), covariance(4), correlation(4)
PATTERNS = torch.tensor(list(itertools.product([False, True], repeat=4)))


def double(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def scaled(t):
    """A correlation matrix that moves with `t`, and is `R` at 2."""
    eye = torch.eye(4, dtype=t.dtype, device=t.device)
    return eye + (R.to(t) - eye) * (2 / t)[..., None, None]


def marginals(t):
    return [dist.Gamma(t, 2.0), dist.Gumbel(t + 900, 1.0), dist.Beta(t, 3.0), dist.LogNormal(t, t)]


# Each maps a parameter near 2 to a law on four coordinates.
LAWS = {
    "normal": lambda t: rv.MultivariateNormal(t[..., None] * LOC.to(t), scaled(t)),
    "t": lambda t: rv.MultivariateStudentT(3 * t, LOC.to(t), scale_matrix=scaled(t)),
    "Gaussian copula": lambda t: rv.GaussianCopula(scaled(t)),
    "t copula": lambda t: rv.TCopula(2 * t, scaled(t)),
    "Clayton": lambda t: rv.ClaytonCopula(t, 4),
    "Gumbel": lambda t: rv.GumbelCopula(t, 4),
    "Frank": lambda t: rv.FrankCopula(2 * t, 4),
    "rotated Joe": lambda t: rv.RotatedCopula(rv.JoeCopula(t, 4), [1, 2]),
    "joint": lambda t: rv.CopulaDistribution(rv.GaussianCopula(scaled(t)), marginals(t)),
    "batched marginals": lambda t: rv.CopulaDistribution(
        rv.SurvivalCopula(rv.ClaytonCopula(t, 4)), dist.Gamma(t[..., None] + LOC.to(t).abs(), 1.0)
    ),
    "conditional": lambda t: rv.CopulaDistribution(
        rv.ClaytonCopula(t, 5), dist.Normal(t[..., None], 1.0)
    ).condition(2, 1.0),
    "count": lambda t: rv.CopulaDistribution(
        rv.GaussianCopula(scaled(t)), [dist.Poisson(t), *marginals(t)[1:]]
    ),
}
for_laws = pytest.mark.parametrize("name", LAWS)


def with_holes(law, patterns=PATTERNS):
    torch.manual_seed(0)
    x = law.sample((len(patterns),))
    return x.masked_fill(~patterns.view(-1, *[1] * len(law.batch_shape), 4), NAN)


@pytest.mark.parametrize("source", ["ours", "stock"])
@pytest.mark.parametrize("df", [None, 3.5])
def test_normal_and_t_rows_have_scipys_marginal_densities(source, df, dtype):
    module, loc, tril = rv if source == "ours" else dist, LOC.to(dtype), torch.linalg.cholesky(S)
    if df is None:
        law = module.MultivariateNormal(loc, scale_tril=tril.to(dtype))
    else:
        law = module.MultivariateStudentT(loc.new_tensor(df), loc, tril.to(dtype))
    x, expected = with_holes(law), [0.0]
    for row, seen in zip(x[1:].double().numpy(), PATTERNS[1:].numpy()):
        part = LOC.numpy()[seen], S.numpy()[seen][:, seen]
        oracle = stats.multivariate_normal(*part) if df is None else stats.multivariate_t(*part, df)
        expected.append(oracle.logpdf(row[seen]))
    assert_right(rv.NanMasked(law).log_prob(x), expected)
    assert_right(rv.NanMasked(law.expand([2, 16])).log_prob(x), [expected] * 2)
    assert_right(rv.NanMasked(law).log_prob(x.repeat(4000, 1))[-16:], expected)


def test_a_joint_law_has_the_density_that_scipy_gives():
    law = rv.CopulaDistribution(rv.GaussianCopula(R), dist.Gamma(LOC.abs(), 1.0))
    x, oracle = np.array([0.3, 2.5]), stats.gamma([2.0, 3.0])
    z = stats.norm.ppf(oracle.cdf(x))
    own = (oracle.logpdf(x) - stats.norm.logpdf(z)).sum()
    expected = stats.multivariate_normal(cov=R[1::2, 1::2].numpy()).logpdf(z) + own
    assert_right(rv.NanMasked(law).log_prob([NAN, 0.3, NAN, 2.5]), expected)
    assert_right(law.marginal([3, 1]).log_prob([2.5, 0.3]), expected)


@for_laws
def test_each_row_has_the_density_of_its_own_marginal(name, dtype):
    law = LAWS[name](torch.tensor([2.0, 2.5], dtype=dtype))
    x = with_holes(law)
    x[:, 1] = x[:, 1].roll(5, 0)  # the two members differ in their patterns too
    got = rv.NanMasked(law).log_prob(x)
    for i, k in itertools.product(range(16), range(2)):
        seen = ~x[i, k].isnan()
        member = LAWS[name](double([2.0, 2.5][k]))
        expected = member.marginal(seen).log_prob(x[i, k, seen]) if seen.any() else 0
        assert_right(got[i, k], expected)


@for_laws
def test_gradients_are_right_and_zero_at_the_missing_entries(name):
    x = with_holes(LAWS[name](double(2.0)))
    t = double(2.0, requires_grad=True)
    assert gradcheck(lambda t: rv.NanMasked(LAWS[name](t)).log_prob(x), t, fast_mode=True)
    (slopes,) = torch.autograd.grad(
        rv.NanMasked(LAWS[name](t)).log_prob(x.requires_grad_()).sum(), x
    )
    assert slopes.isfinite().all()
    assert (slopes[~PATTERNS] == 0).all()
    if name not in ("count", "t", "t copula"):  # a chi-square draw has an implicit gradient
        rows = x.detach()
        assert gradcheck(
            lambda t: rv.NanMasked(LAWS[name](t)).impute(rows, seeded()), t, fast_mode=True
        )


@for_laws
def test_imputed_rows_have_the_law_of_the_complete_ones(name):
    law, count = LAWS[name](double(2.0)), 16_000
    x = law.sample((count,), generator=seeded())
    holes = x.masked_fill(~PATTERNS.repeat(count // 16, 1), NAN)
    filled = rv.NanMasked(law).impute(holes, seeded(1))
    assert torch.equal(filled[~holes.isnan()], x[~holes.isnan()])
    assert law.support.check(filled).all()

    def features(rows):
        z = ((rows - x.median(0).values) / (x.quantile(0.8, 0) - x.quantile(0.2, 0))).tanh()
        return torch.cat([z, (z[:, :, None] * z[:, None, :]).flatten(1)], 1)

    assert_mean(features(filled) - features(x), 0.0, "moments")


@pytest.mark.parametrize("df", [math.inf, 6.0])
def test_imputations_have_the_conditional_moments_and_their_gradients(df):
    matrix, known = S.numpy(), np.array([4.0, -1.0])
    solved = np.linalg.solve(matrix[:2, :2], known - LOC.numpy()[:2])
    form = (known - LOC.numpy()[:2]) @ solved
    spread = matrix[2:, 2:] - matrix[2:, :2] @ np.linalg.solve(matrix[:2, :2], matrix[:2, 2:])
    dfs = double([df] * 40, requires_grad=True)
    law = rv.NanMasked(rv.MultivariateStudentT(dfs, LOC, scale_matrix=S))
    x = law.impute([*known, NAN, NAN], seeded(), sample_shape=(2500,))
    assert x.shape == (2500, 40, 4)
    errors = x[..., 2:] - double(LOC.numpy()[2:] + matrix[2:, :2] @ solved)
    squares = (errors[..., :, None] * errors[..., None, :]).mean(0)
    assert_mean(errors.detach().mean(0), 0.0, "mean")
    assert_mean(squares.detach(), double(spread * (1 + form / df)), "covariance")
    if df < math.inf:
        (slopes,) = torch.autograd.grad(squares[:, 0, 0].sum(), dfs)
        assert_mean(slopes, -spread[0, 0] * form / df**2, "slope in df")


def test_one_count_is_imputed_from_another():
    law = rv.CopulaDistribution(rv.ClaytonCopula(double(2.0)), dist.Poisson(double([3.0, 1.5])))
    first, second = stats.poisson(3).cdf([0, 1]), stats.poisson(1.5).cdf(np.arange(5))
    corners = (first[:, None] ** -2 + second**-2 - 1) ** -0.5
    expected = np.diff(corners, axis=0)[0] / stats.poisson(3).pmf(1)
    x = rv.NanMasked(law).impute([1, NAN], seeded(), sample_shape=(40_000,))
    assert_mean((x[:, 1:] <= torch.arange(5)).double(), double(expected), "conditional CDF")
    assert_right(rv.NanMasked(law).log_prob([1, NAN]), stats.poisson(3).logpmf(1))


@pytest.mark.parametrize("name", ["t", "Clayton", "count"])
def test_a_device_gives_the_same_densities(name):
    x = with_holes(LAWS[name](double(2.0)), PATTERNS[[9] * 17])
    expected = rv.NanMasked(LAWS[name](double(2.0))).log_prob(x)
    with second_device() as device:
        law = rv.NanMasked(LAWS[name](double(2.0).to(device)))
        assert_close(law.log_prob(x.to(device)).cpu(), expected)
        assert name == "count" or law.impute(x.to(device)).isfinite().all()


def test_blocks_keep_each_row_in_its_place(monkeypatch):
    law = rv.NanMasked(LAWS["normal"](double([2.0, 2.5])))
    x = with_holes(law)
    expected = law.log_prob(x)
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 200)
    assert_close(law.log_prob(x), expected)
    filled = law.impute(x, sample_shape=(2,))
    assert_close(filled.masked_fill(x.isnan(), NAN), x.expand(2, -1, -1, -1), equal_nan=True)
    assert (filled[0] != filled[1]).eq(x.isnan()).all()


@pytest.mark.parametrize("name", ["normal", "t", "t copula", "joint", "conditional"])
def test_a_device_is_never_waited_for(name):
    t = torch.tensor(2.0, requires_grad=True)
    with pyro.validation_enabled(False):
        law = rv.NanMasked(LAWS[name](t))
        x = with_holes(law, PATTERNS.repeat(3, 1))

        def step():
            (law.log_prob(x).sum() + law.impute(x).sum()).backward(retain_graph=True)

        assert measure(step).waits.total() == 0
    assert t.grad.isfinite()


@pytest.mark.parametrize("name", ["t", "joint", "Gumbel"])
def test_a_trace_follows_other_patterns_and_parameters(name):
    def score(t, x):
        with pyro.validation_enabled(False):
            return rv.NanMasked(LAWS[name](t)).log_prob(x)

    x = with_holes(LAWS[name](double(2.0)), PATTERNS[[3] * 40])
    traced = torch.jit.trace(score, (double(2.0), x), check_trace=False)
    x = with_holes(LAWS[name](double(3.0)), PATTERNS.repeat(3, 1)[:40])
    assert_close(traced(double(3.0), x), score(double(3.0), x))


def test_long_rows_stay_within_the_bound_on_memory():
    law = rv.NanMasked(rv.MultivariateNormal(torch.zeros(60), covariance(60).float()))
    x = law.sample((3000,)).masked_fill(torch.rand(3000, 60, generator=seeded()) < 0.1, NAN)
    assert measure(lambda: law.log_prob(x), warm_up=False).peak < 4 * x.nbytes + (256 << 20)
    with accelerator_path():
        plain = law.log_prob(x[:100])
    assert_close(law.log_prob(x[:100]), plain)


def test_maximum_likelihood_in_pyro_is_the_regression_estimate():
    """With only the second coordinate missing, the likelihood factors into closed forms."""
    x = rv.MultivariateNormal(LOC[:2], S[:2, :2]).sample((200,), generator=seeded())
    kept = x[x[:, 0] < 1.2].numpy()
    slope, intercept = np.polyfit(kept[:, 0], kept[:, 1], 1)
    data = x.masked_fill((x[:, :1] >= 1.2) & torch.tensor([False, True]), NAN)

    def model():
        loc = pyro.param("loc", double([0.0, 0.0]))
        tril = pyro.param("tril", torch.eye(2).double(), dist.constraints.lower_cholesky)
        with pyro.plate("rows", 200):
            pyro.sample("x", rv.NanMasked(dist.MultivariateNormal(loc, scale_tril=tril)), obs=data)

    optimizer = pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.99})
    svi = infer.SVI(model, lambda: None, optimizer, infer.Trace_ELBO())
    for _ in range(250):
        svi.step()
    mean = x[:, 0].mean().item()
    assert_close(pyro.param("loc"), double([mean, intercept + slope * mean]), rtol=0, atol=5e-3)


def test_a_stock_mixture_takes_incomplete_rows():
    components = rv.NanMasked(rv.MultivariateNormal(torch.stack([LOC, -LOC]), S))
    mixture = dist.MixtureSameFamily(dist.Categorical(double([0.25, 0.75])), components)
    expected = stats.norm([-2, 2], S[1, 1].sqrt().item()).pdf(0.5) @ [0.25, 0.75]
    assert_right(mixture.log_prob(double([NAN, 0.5, NAN, NAN])), math.log(expected))


def test_masks_and_nulls_are_missing_and_stay_as_they_were():
    law = rv.NanMasked(rv.MultivariateNormal(LOC[:2], S[:2, :2]))
    expected = stats.norm([1, -2], S.diagonal()[:2].sqrt()).logpdf([3, 1])
    masked = np.ma.masked_equal([[3.0, -9999.0], [-9999.0, 1.0]], -9999)
    frame = pd.DataFrame({"a": [3, pd.NA], "b": [None, 1.0]}).astype({"a": "Int64"})
    tensor = double([[3, NAN], [NAN, 1]])
    for data in (masked, frame, tensor, [[3, None], [None, 1]]):
        assert_right(law.log_prob(data), expected)
        assert law.impute(data).diagonal().tolist() == [3, 1]
    assert tensor.isnan().sum() == masked.mask.sum() == 2


def test_refusals():
    vine = rv.VineCopula([((0, 1), (), rv.ClaytonCopula(2.0))])
    copula = rv.NanMasked(rv.ClaytonCopula(2.0))
    joint = rv.NanMasked(rv.CopulaDistribution(rv.ClaytonCopula(2.0), dist.Exponential(1.0)))
    for call, message in [
        (lambda: rv.NanMasked(dist.Dirichlet(torch.ones(3))), "but got Dirichlet"),
        (lambda: rv.NanMasked(vine), "which VineCopula has not"),
        (lambda: rv.NanMasked(rv.CopulaDistribution(vine, dist.Normal(0, 1))), "VineCopula"),
        (lambda: copula.log_prob([[0.5, NAN], [NAN, 1.5]]), r"value must .* at index \(1,"),
        (lambda: copula.impute([math.inf, NAN]), "value must be finite"),
        (lambda: copula.impute([0.5, NAN, 0.5]), "value must have shape"),
        (lambda: copula.impute([0.5, NAN], generator=3), "generator must be"),
        (lambda: joint.log_prob([-1.0, NAN]), "value must be non-negative"),
        (lambda: joint.impute([0.0, NAN]), "strictly inside the support"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    counts = rv.NanMasked(rv.CopulaDistribution(rv.ClaytonCopula(2.0, 3), dist.Poisson(2.0)))
    with pytest.raises(NotImplementedError, match="probability of a rectangle"):
        counts.impute([1, 2, NAN])
