"""Archimedean draws and their gradients, over each family's range."""

import math

import pytest
import torch
from scipy import special, stats
from torch.distributions import Exponential
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import measure
from tests.contract.test_budgets import BUDGETS
from tests.copulas.archimedean.oracles import FAMILIES
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.mock_device import second_device
from tests.support.values import assert_right
from torchrandvec.copulas.archimedean import ArchimedeanCopula
from torchrandvec.copulas.archimedean.generator import ArchimedeanGenerator
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.special.tails import Tails

EXTREMES = [
    *[(family, [1, 1 + 1e-6, 2.5, 100, 1e3], 3) for family in ("gumbel", "joe")],
    ("frank", [0, 1e-6, 5, 100, 1e3], 3),
    ("frank", [-1e3, -5, 0, 5, 1e3], 2),
]
TYPICAL = [("clayton", 2, 4), ("gumbel", 2, 4), ("joe", 2.5, 4), ("frank", 6, 4), ("frank", -6, 2)]


def assert_uniform(u):
    assert stats.kstest(u.detach().flatten(1).double().numpy(), "uniform").pvalue.min() > 1e-4


@pytest.mark.parametrize(("family", "thetas", "dim"), EXTREMES)
def test_margins_are_uniform_and_concordance_is_right(family, thetas, dim, dtype):
    law = FAMILIES[family](torch.tensor(thetas, dtype=dtype), dim)
    u = law.sample((2, 10_000), generator=seeded(1))
    assert law.log_prob(u[0, :2000]).isfinite().all()
    assert_uniform(u.flatten(0, 1))
    concordant = (u[0] - u[1])[..., -2:].double().prod(-1).sign()
    assert_mean(concordant, law.kendall_tau()[:, 0, 1].double(), "Kendall's tau", slack=1e-3)


@pytest.mark.parametrize(("family", "thetas", "dim"), EXTREMES)
def test_one_seed_gives_one_draw_with_gradients_and_as_tails(family, thetas, dim, dtype):
    theta = torch.tensor(thetas, dtype=dtype)
    plain = FAMILIES[family](theta, dim).sample((300,), generator=seeded())
    with accelerator_path():
        law = FAMILIES[family](theta.clone().requires_grad_(), dim)
        assert_close(law.rsample((300,), generator=seeded()), plain, rtol=1e-5, atol=0)
    if dim > 2:
        tails = law._draw_tails(torch.Size([300, 5]), seeded())
        assert_close(tails.probability, plain, rtol=2e-4, atol=0)


@pytest.mark.parametrize(
    ("family", "theta", "dim", "slope_of_tau"),
    [
        *[("gumbel", theta, 3, theta**-2) for theta in (1, 1.001, 3, 100)],
        ("gumbel", 2, 14, 1 / 4),
        ("joe", 1, 3, 2 * math.pi**2 / 3 - 6),
        ("joe", 2, 3, (special.zeta(2, 2) - special.zeta(3, 2)) / 2),
        ("frank", 0, 3, 1 / 9),
        ("frank", 0, 2, 1 / 9),
        *[("frank", theta, 2 + (theta > 0), 4e-4 - 4 * math.pi**2 / 3e6) for theta in (-100, 100)],
    ],
)
def test_pathwise_gradient_down_to_independence(family, theta, dim, slope_of_tau, dtype):
    """The mean of `C(U)` is `(tau + 1) / 4`."""
    theta = torch.full((60_000 // dim,), float(theta), dtype=dtype, requires_grad=True)
    law = FAMILIES[family](theta, dim)
    total = law.marginal([0, 1]).cdf(law.rsample(generator=seeded())[:, :2]).sum()
    slopes = torch.autograd.grad(total, theta)[0].double() * 4 / slope_of_tau
    assert_mean(slopes, 1.0, "the derivative of tau")
    assert slopes.std() < 5


@pytest.mark.parametrize("family", ["gumbel", "frank", "joe"])
def test_an_implicit_gradient_refuses_its_own_derivative(family):
    theta = torch.tensor(2.0, requires_grad=True)
    law = FAMILIES[family](theta, 3)
    for u in (law.rsample(), law.inverse_rosenblatt([0.3, 0.6, 0.2])):
        (slope,) = torch.autograd.grad(u.sum(), theta, create_graph=True)
        with pytest.raises(NotImplementedError, match="second derivative"):
            torch.autograd.grad(slope, theta)


@pytest.mark.parametrize(("family", "theta", "dim"), TYPICAL)
def test_conditional_and_imputed_draws_follow_the_conditional_cdfs(family, theta, dim, dtype):
    law, count = FAMILIES[family](torch.tensor(float(theta), dtype=dtype), dim), 1500
    rest = law.condition(-1, 0.97).sample((count,), generator=seeded())
    assert_uniform(law.rosenblatt(torch.cat([torch.full_like(rest[:, :1], 0.97), rest], -1))[:, 1:])

    rows = torch.full((3, count, dim), math.nan, dtype=dtype)
    rows[1, :, -1], rows[2, :, 1:] = 0.97, 0.2
    filled = rv.NanMasked(law).impute(rows, generator=seeded())
    assert_close(filled[~rows.isnan()], rows[~rows.isnan()])
    w = law.rosenblatt(filled.flip(-1))
    assert_uniform(torch.cat([w[0], w[1, :, 1:], w[2, :, -1:]], -1))


@pytest.mark.parametrize(("family", "theta", "dim"), TYPICAL[1:])
def test_gradients_of_the_transforms_and_the_cdfs(family, theta, dim):
    def results(theta, u):
        law = FAMILIES[family](theta, dim)
        chances = torch.stack([law.cdf(u), rv.RotatedCopula(law, [1]).cdf(u)])
        return torch.cat([law.rosenblatt(u), law.inverse_rosenblatt(u), chances])

    inputs = float(theta), [0.3, 0.9, 0.15, 0.6][:dim]
    inputs = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in inputs]
    assert torch.autograd.gradcheck(results, inputs, fast_mode=True)


def test_float32_keeps_an_upper_tail_that_rounds_to_one():
    """Under exponential marginals `x = -log(1 - u)`, Gumbel's density tends to a closed form."""
    law = rv.CopulaDistribution(rv.GumbelCopula(2.0), Exponential(torch.ones(2)))
    x, y = 200.0, 203.0
    expected = -2 * (x + y) - 1.5 * math.log(math.exp(-2 * x) + math.exp(-2 * y))
    assert_right(law.log_prob([x, y]), expected)


@pytest.mark.parametrize(("family", "theta", "dim"), TYPICAL)
def test_nothing_waits_for_the_device(family, theta, dim):
    law = FAMILIES[family](torch.tensor(float(theta)), min(dim, 3), validate_args=False)
    u = law.sample((5,))
    rows = torch.where(u < 0.5, math.nan, u)
    masked = rv.NanMasked(law, validate_args=False)

    def calls():
        law.inverse_rosenblatt(law.rosenblatt(u)), law.cdf(u), law.kendall_tau()
        masked.log_prob(rows)

    assert measure(calls, warm_up=True).waits.total() == 0


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_stays_on_the_device_of_its_data(family):
    u = rv.GumbelCopula(2.0, 3).sample((50,), generator=seeded())
    with second_device() as device:
        theta = FAMILIES[family].fit(u.to(device)).theta
        assert theta.device == device
        assert_close(theta.cpu(), FAMILIES[family].fit(u).theta)


class PlainGenerator(ArchimedeanGenerator):
    """Clayton's generator, with none of its closed forms."""

    def tails(self, log_t):
        return Tails.of_log_lower(-torch.log1p(self.theta * log_t.exp()) / self.theta)

    def log_inverse(self, tails):
        return (torch.expm1(-self.theta * tails.log_lower) / self.theta).log()

    def log_derivative(self, order, log_t):
        shape = 1 / self.theta
        constant = (shape + order).lgamma() - shape.lgamma() + order * self.theta.log()
        return constant - (shape + order) * torch.log1p(self.theta * log_t.exp())


def test_three_methods_make_a_family():
    class Plain(ArchimedeanCopula):
        arg_constraints = rv.ClaytonCopula.arg_constraints
        _generator_class = PlainGenerator

    def results(family):
        theta = torch.tensor([0.5, 3.0], dtype=torch.float64, requires_grad=True)
        law, w = family(theta, 3), torch.tensor([0.3, 0.999, 1e-4], dtype=torch.float64)
        u = law.inverse_rosenblatt(w)
        survival = rv.SurvivalCopula(law).cdf(w)
        return u, law.log_prob(w), law.rosenblatt(w), survival, torch.autograd.grad(u.sum(), theta)

    assert_close(results(Plain), results(rv.ClaytonCopula), rtol=1e-9, atol=0)
    u = Plain(2.0, 3).sample((1000,), generator=seeded())
    assert_uniform(rv.ClaytonCopula(2.0, 3).rosenblatt(u))
    assert_right(Plain.fit(u).theta, rv.ClaytonCopula.fit(u).theta)


@pytest.mark.skipif(
    torch.__version__ < "2.13", reason="older releases split operations differently"
)
@pytest.mark.parametrize("dim", [4, 5, 6])
def test_gumbel_keeps_the_budgets_of_clayton(dim):
    law = rv.GumbelCopula(torch.tensor(2.0), dim, validate_args=False)
    u, theta = law.sample((10_000,)), torch.full((256,), 2.0, requires_grad=True)

    def step():
        batch = rv.GumbelCopula(theta, dim, validate_args=False)
        torch.autograd.grad(batch.log_prob(batch.rsample()).sum(), theta)

    draw, density = measure(lambda: law.sample((10_000,))), measure(lambda: law.log_prob(u))
    training = measure(step)
    found = (
        *(each.ops.total() for each in (draw, density, training)),
        *(each / u.nbytes for each in (draw.bytes, density.bytes, max(draw.peak, density.peak))),
        training.peak / (256 * u[0].nbytes),
    )
    assert all(each <= budget for each, budget in zip(found, BUDGETS["ClaytonCopula"])), found


@pytest.mark.parametrize("family", ["clayton", "joe"])
def test_a_large_mixture_keeps_no_powers(family):
    u = torch.rand(2200, 1, 30, generator=seeded()).clamp(1e-6, 1 - 1e-6)
    theta, found = torch.linspace(1.1, 4, 32).requires_grad_(), []
    law = FAMILIES[family](theta, 30, validate_args=False)

    def step(law, u):
        scores = law.log_prob(u)
        found.append((scores[-100:], torch.autograd.grad(scores[-100:].sum(), theta)[0]))

    assert measure(lambda: step(law, u), warm_up=False).peak < 32 * u.nbytes
    step(rv.SurvivalCopula(rv.SurvivalCopula(law)), u)
    step(law, u[-100:])
    assert_close(found[:2], [found[2]] * 2, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("family", "dim"), [("clayton", 4), ("frank", 2)])
def test_draws_by_inversion_have_second_derivatives(family, dim):
    def draws(theta):
        return FAMILIES[family](theta, dim).rsample((2,), generator=seeded())

    theta = torch.tensor([0.01, 2, 400], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(draws, theta) and torch.autograd.gradgradcheck(draws, theta)
