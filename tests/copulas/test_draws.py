"""Copula draws and their gradients, at the edges of the parameter ranges and in training."""

import contextlib
import math

import pytest
import torch
from scipy import stats
from torch.distributions import transform_to
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import correlation, seeded
from tests.support.laws import assert_mean
from torchrandvec.core import noise
from torchrandvec.core.backend.device import accelerator_path

PAIR = torch.tensor([[1, 0.6], [0.6, 1]], dtype=torch.float64)
FAMILIES = {
    "gaussian": lambda value, d: rv.GaussianCopula(correlation(d).to(value.dtype)),
    "t": lambda value, d: rv.TCopula(value, correlation(d).to(value.dtype)),
    "clayton": rv.ClaytonCopula,
    "survival": lambda value, d: rv.SurvivalCopula(rv.ClaytonCopula(value, d)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_ten_million_float32_draws_are_strictly_inside(family):
    u = FAMILIES[family](torch.tensor(4.5), 2).sample((10_000_000,), generator=seeded())
    assert u.dtype == torch.float32
    assert 0 < u.min() < 1e-6 and 1 - 1e-6 < u.max() < 1


@pytest.mark.parametrize(
    ("family", "value", "tau"),
    [
        *[("t", df, 2 / math.pi * math.asin(correlation(3)[1, 2])) for df in (0.01, 0.5, math.inf)],
        *[("clayton", theta, theta / (theta + 2)) for theta in (0, 1e-6, 2, 100, 1e4)],
        ("survival", 100, 100 / 102),
    ],
)
def test_margins_are_uniform_and_concordance_is_right_at_extremes(family, value, tau, dtype):
    law = FAMILIES[family](torch.tensor(value, dtype=dtype), 3)
    u = law.sample((2, 20_000), generator=seeded(1))
    assert law.log_prob(u[0, :2000]).isfinite().all()
    u = u.double()
    assert stats.kstest(u.view(-1, 3).numpy(), "uniform").pvalue.min() > 1e-4
    concordant = (u[0] - u[1])[:, 1:].prod(-1).sign()
    assert_mean(concordant, tau, "Kendall's tau", slack=3e-4)


@pytest.mark.parametrize(
    ("family", "value"),
    [("gaussian", 0), ("t", 0.05), ("t", 4.5), ("clayton", 0), ("clayton", 2), ("survival", 300)],
)
def test_tuned_draws_equal_those_with_a_gradient(family, value, dtype):
    value = torch.tensor(value, dtype=dtype)
    tuned = FAMILIES[family](value, 5).sample((2000,), generator=seeded())
    law = FAMILIES[family](value.requires_grad_(), 5)
    if family == "gaussian":
        law = rv.GaussianCopula(law.correlation_matrix.requires_grad_())
    plain = law.rsample((2000,), generator=seeded())
    assert plain.requires_grad
    assert_close(tuned, plain, rtol=1e-10 if dtype == torch.float64 else 1e-4, atol=0)


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
@pytest.mark.parametrize("theta", [0, 1e-6, 0.02, 5, 200])
def test_clayton_pathwise_gradient_down_to_independence(theta, path, dtype):
    """The mean of `C(U)` is `(tau + 1) / 4`, whose derivative is `1 / (2 (theta + 2)^2)`."""
    theta = torch.full((20_000,), theta, dtype=dtype, requires_grad=True)
    with path():
        law = rv.ClaytonCopula(theta, 3)
        total = law.marginal([1, 2]).cdf(law.rsample(generator=seeded())[:, 1:]).sum()
    (slopes,) = torch.autograd.grad(total, theta)
    slopes = slopes.double() * 2 * (theta[0].item() + 2) ** 2
    assert_mean(slopes, 1.0, "the derivative of tau")
    assert theta[0] > 1 or slopes.std() < 3  # through a gamma frailty it would be unbounded


@pytest.mark.parametrize("df", [0.05, 1.0])
def test_t_pathwise_gradient_at_small_df(df):
    def at(df):
        return rv.TCopula(df, PAIR)

    def closeness(u):
        return (u[..., 0] - 0.5).square() * (u[..., 1] - 0.5).square()

    gaps = []
    for seed in range(12):
        learnable = torch.tensor(df, dtype=torch.float64, requires_grad=True)
        u = at(learnable).rsample((3000,), generator=seeded(seed))
        (pathwise,) = torch.autograd.grad(closeness(u).mean(), learnable)
        u, h = u.detach(), 1e-5 * df
        score = (at(df + h).log_prob(u) - at(df - h).log_prob(u)) / (2 * h)
        gaps.append(pathwise - ((closeness(u) - 0.012) * score).mean())
    assert_mean(torch.stack(gaps), 0.0, "pathwise less score-function gradient")


@pytest.mark.parametrize("family", ["gaussian", "t", "clayton"])
def test_float32_training_under_autocast_keeps_finite_gradients(family):
    """Reverse KL by pathwise gradients, from independence to a strongly dependent target."""
    to_factor = transform_to(rv.constraints.corr_cholesky)
    shape, entries = torch.zeros((), requires_grad=True), torch.zeros(3, requires_grad=True)

    def build(shape, entries):
        if family == "clayton":
            return rv.ClaytonCopula(torch.where(shape < 0, 0, shape.expm1()), 3)
        if family == "t":
            return rv.TCopula((3 - shape).exp(), scale_tril=to_factor(entries))
        return rv.GaussianCopula(scale_tril=to_factor(entries))

    goal = torch.tensor(2.5), torch.tensor([2.0, -1.0, 1.5])
    target = build(*goal)
    learned = {"gaussian": [entries], "t": [shape, entries], "clayton": [shape]}[family]
    optimizer = torch.optim.Adam(learned, 0.05)
    steps = 200 if family == "t" else 1000
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            law = build(shape, entries)
            loss = -law.entropy() - target.log_prob(law.rsample((128,))).mean()
        loss.backward()
        assert all(each.grad.isfinite().all() for each in learned)
        optimizer.step()
        schedule.step()
    if family != "gaussian":
        assert_close(shape.detach(), goal[0], rtol=0, atol=0.2)
    if family != "clayton":
        assert_close(entries.detach(), goal[1], rtol=0, atol=0.2)


def test_clayton_draws_survive_the_ends_of_the_noise(monkeypatch, dtype):
    eps = torch.finfo(dtype).eps
    ends = torch.tensor([eps / 4, 1 - eps / 2], dtype=dtype)
    corners = torch.cartesian_prod(ends, ends, ends)[:, None]
    monkeypatch.setattr(noise, "uniform", lambda shape, *_: corners.expand(shape).clone())
    theta = torch.tensor([0, 1e-20, 0.1, 5, 1e4], dtype=dtype, requires_grad=True)
    for law in (rv.ClaytonCopula(theta, 3), FAMILIES["survival"](theta, 3)):
        u = law.rsample((8,))
        assert_close(law.sample((8,)), u)
        assert torch.autograd.grad(law.log_prob(u).sum(), theta)[0].isfinite().all()
