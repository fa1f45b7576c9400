import contextlib
import math
import warnings

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.accuracy.directional import angle_slope_errors, vmf_errors
from tests.directional.support import direction, double, pole_positions, sphere_grid
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.directional.von_mises_fisher.normalizer import log_peak, tabulated_log_peak
from torchrandvec.special.bessel.first_kind import ratio_complement

paths = pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])


def mean_cosine(dim, k):
    return special.ive(dim / 2, k) / special.ive(dim / 2 - 1, k) if k else 0.0


def mean_cosine_slope(dim, k):
    cosine = mean_cosine(dim, k)
    return 1 - cosine**2 - (dim - 1) * cosine / k if k else 1 / dim


def angle_cdf(dim, k):
    grid = np.linspace(0, min(math.pi, 12 * math.sqrt(dim / (k + 1))), 20_001)
    log_density = special.xlogy(dim - 2, np.sin(grid)) - 2 * k * np.sin(grid / 2) ** 2
    mass = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    return lambda angle: np.interp(angle, grid, mass / mass[-1])


@pytest.mark.parametrize(
    ("dim", "k", "expected"),
    [
        (3, 0, -2.5310242469692907),
        (128, 1.7, 128.74216844196673),
        (768, 50, 1507.0969681435092),
        (4096, 100, 11318.006060191501),
        (10, 1e10, 95.3458823866775),
    ],
)
@paths
def test_density_at_the_mean(dim, k, expected, path, dtype):
    loc = direction(dim).to(dtype)
    with path():
        assert_right(rv.VonMisesFisher(loc, k).log_prob(loc), expected)


@paths
def test_normaliser_and_derivatives_against_mpmath(path, dtype):
    with path():
        errors = vmf_errors([2, 7, 64], 8, dtype)
    assert errors.max() < (1e-11 if dtype == torch.float64 else 1e-6)


@paths
@pytest.mark.parametrize("dim", [2, 3, 4, 10, 44, 64, 10_000])
def test_the_table_agrees_with_the_expansions(dim, path):
    k = double([0, *np.geomspace(1e-6, 1e20, 2000), *np.linspace(0, 1.5 * dim + 30, 2000)])
    with path():
        peak, slope = tabulated_log_peak(dim, k)
    assert_close(peak, log_peak(dim, k), rtol=1e-13, atol=1e-13 * dim)
    assert_close(slope, ratio_complement(dim / 2 - 1, k), rtol=1e-12, atol=0)


@pytest.mark.parametrize("dim", [2, 3, 5, 40])
def test_density_and_entropy_against_scipy(dim, dtype):
    loc, x = direction(dim), direction(6, dim, seed=1)
    law, oracle = rv.VonMisesFisher(loc.to(dtype), 7.5), stats.vonmises_fisher(loc, 7.5)
    assert_right(law.log_prob(x.to(dtype)), oracle.logpdf(x))
    assert_right(law.entropy(), oracle.entropy())
    assert_right(law.mean, mean_cosine(dim, 7.5) * loc)
    assert_right(law.mode, loc)


@pytest.mark.parametrize("k", [0, 0.01, 4, 30])
def test_moments_and_divergences_against_quadrature(k):
    points, weights = sphere_grid()
    p, q = rv.VonMisesFisher(direction(3), k), rv.VonMisesFisher(direction(3, seed=1), 2.5)
    uniform = rv.UniformSphere(3)
    mass = weights * p.log_prob(points).exp()
    assert_right(mass.sum(), 1)
    assert_right(p.variance, mass @ (points - p.mean).square())
    for a, b in [(p, q), (q, p), (p, uniform), (uniform, p)]:
        log_a, log_b = a.log_prob(points), b.log_prob(points)
        assert_right(kl_divergence(a, b), (weights * log_a.exp()) @ (log_a - log_b))


def test_tight_laws_keep_their_digits(dtype):
    loc = torch.eye(10, dtype=dtype)[0]
    p, q = rv.VonMisesFisher(loc, 1e10), rv.VonMisesFisher(loc, 2e10)
    assert_right(kl_divergence(p, q), 4.5 * (1 - math.log(2)))  # two normal laws
    assert_right(p.variance[:2] * p.variance.new_tensor([1e20, 1e10]).round(), [4.5, 1])


@pytest.mark.parametrize("dim", [2, 3, 4, 9, 100])
@pytest.mark.parametrize("batched", [False, True])
@paths
def test_the_angle_has_its_law(dim, batched, path, dtype):
    loc, concentrations = direction(dim).to(dtype), [0, 0.5 * dim, 40.0 * dim, 1e8]

    def sample(k):
        with path():
            return rv.VonMisesFisher(loc, k).sample((400_000 // (dim + 16),), generator=seeded())

    draws = sample(concentrations).unbind(1) if batched else map(sample, concentrations)
    for k, x in zip(concentrations, draws):
        assert (x.norm(dim=-1) - 1).abs().max() < 30 * torch.finfo(dtype).eps
        angle = 2 * ((x.double() - loc).norm(dim=-1) / 2).clamp_max(1).asin()
        assert stats.kstest(angle, angle_cdf(dim, k)).pvalue > 1e-4


@pytest.mark.parametrize("dim", [2, 3, 4, 8, 9, 40])
def test_draws_are_the_same_with_and_without_gradients(dim):
    law = rv.VonMisesFisher(direction(dim).requires_grad_(), 5.0)
    assert_close(*(draw((50,), generator=seeded()) for draw in (law.sample, law.rsample)))


def test_slope_of_the_angle_against_mpmath(dtype):
    (worst,) = angle_slope_errors([2, 5, 64], [0, 8, 1e6], dtype)
    assert worst < (1e-9 if dtype == torch.float64 else 1e-6)


@pytest.mark.parametrize(("dim", "k"), [(5, 2), (2, 0), (2, 3), (3, 0), (4, 0), (20, 30), (5, 1e5)])
def test_gradient_of_the_mean_cosine_is_unbiased(dim, k, dtype):
    loc = direction(dim).to(dtype)
    concentration = torch.full((40_000,), k, dtype=dtype, requires_grad=True)
    (rv.VonMisesFisher(loc, concentration).rsample(generator=seeded()) @ loc).sum().backward()
    expected = 0.147389 if (dim, k) == (5, 2) else mean_cosine_slope(dim, k)
    assert_mean(concentration.grad.double() / expected, 1.0, "relative slope")


@pytest.mark.parametrize(
    "loc", [(1, 0, 0), (-1, 0, 0), (1, 1e-8, 0), (0, 1, 0), (1, 0), (-1, 0), (-1,) + (0,) * 11]
)
@pytest.mark.parametrize("k", [0, 6])
def test_gradient_in_loc_is_unbiased_at_the_axes(loc, k, dtype):
    pole, target = double(loc), direction(len(loc))
    locs = pole.to(dtype).repeat(10_000, 1).requires_grad_()
    x = rv.VonMisesFisher(locs, k).rsample(generator=seeded())
    (x.double() @ target).sum().backward()
    expected = mean_cosine(len(loc), k) * (target - (target @ pole) * pole)
    assert_mean(locs.grad.double(), expected, "gradient", slack=1e-6)


def test_inverted_draws_agree_with_differences_in_both_modes():
    def cosines(k):
        return rv.VonMisesFisher(direction(3), k).rsample((4,), generator=seeded()) @ direction(3)

    assert gradcheck(cosines, double([0.1, 2, 50]).requires_grad_(), check_forward_ad=True)


@pytest.mark.parametrize("dim", [2, 20])
def test_written_out_gradients_agree_with_differences(dim):
    def log_prob(x, loc, k):
        return rv.VonMisesFisher(loc, k, validate_args=False).log_prob(x)

    inputs = [direction(2, 1, dim), 1.1 * direction(dim, seed=1), double([0.5, 30])]
    inputs = [each.requires_grad_() for each in inputs]
    assert gradcheck(log_prob, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(log_prob, inputs, fast_mode=True)


def test_derivatives_at_zero_concentration():
    loc, uniform = direction(5), rv.UniformSphere(5)

    def divergence(k):
        return kl_divergence(rv.VonMisesFisher(loc, k), uniform)

    def log_prob(k):
        return rv.VonMisesFisher(loc, k).log_prob(loc)

    for function, first, second in [(divergence, 0, 0.2), (log_prob, 1, -0.2)]:
        assert_right(torch.autograd.functional.jacobian(function, double(0)), first)
        assert_right(torch.autograd.functional.hessian(function, double(0)), second)
        assert_right(torch.func.hessian(function)(double(0)), second)


def test_a_second_derivative_of_a_draw_is_refused_but_one_beyond_it_is_right():
    k, scale = double(2).requires_grad_(), double(3).requires_grad_()
    x = rv.VonMisesFisher(direction(4), k).rsample()
    (slope,) = torch.autograd.grad(scale * x.sum(), k, create_graph=True)
    assert_close(torch.autograd.grad(slope, scale, retain_graph=True)[0], slope / scale)
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.autograd.grad(slope, k)


@pytest.mark.parametrize("dim", [2, 3, 10])
def test_extreme_concentrations_return_at_once(dim):
    loc = direction(dim).float()
    for k in (1e-8, 1e-4, 1e8):
        law = rv.VonMisesFisher(loc, k)
        assert law.log_prob(law.sample((1000,))).isfinite().all()
    x = rv.VonMisesFisher(loc, [math.nan, 1], validate_args=False).sample((100,))
    assert x[:, 0].isnan().all()
    assert x[:, 1].isfinite().all()
    for k in (math.nan, math.inf, -1, -1e30):
        assert rv.VonMisesFisher(loc, k, validate_args=False).sample((100,)).shape == (100, dim)


def test_ten_thousand_dimensions(dtype):
    law = rv.VonMisesFisher(direction(10_000).to(dtype), 5000)
    x = law.sample((100,), generator=seeded())
    assert_mean(-law.log_prob(x).double(), law.entropy(), "entropy")


@pytest.mark.parametrize("cls", [rv.VonMisesFisher, rv.PowerSpherical])
def test_a_column_of_concentrations_is_warned_of(cls):
    loc, column = direction(64, 8), torch.ones(64, 1)
    with pytest.warns(UserWarning, match=r"\(64, 64\).*concentration.squeeze\(-1\)") as caught:
        assert cls(loc, column).sample().shape == (64, 64, 8)
    assert [each.filename for each in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert cls(loc, column.squeeze(-1)).batch_shape == (64,)
        assert cls(loc.unsqueeze(0), column).batch_shape == (64, 64)


def test_fit_to_the_pole_positions():
    law = rv.VonMisesFisher.fit(pole_positions())
    assert_close(law.concentration, double(4.318318), rtol=0, atol=1e-6)
    assert_close(law.loc, double([0.009711, 0.199658, -0.979818]), rtol=0, atol=1e-6)


@pytest.mark.parametrize("dim", [2, 3, 9, 300])
def test_fit_solves_the_likelihood_equation_for_a_batch(dim):
    x = (
        rv.VonMisesFisher(direction(4, 1, dim), [[0], [dim], [3 * dim], [1e6]])
        .expand([4, 50])
        .sample()
    )
    law = rv.VonMisesFisher.fit(x)
    lengths = double([mean_cosine(dim, k) for k in law.concentration.tolist()])
    assert_close(lengths[:, None] * law.loc, x.mean(1), rtol=1e-12, atol=1e-14)


def test_fit_keeps_a_tight_cluster_and_a_balanced_one():
    angle = 1e-9
    assert_right(rv.VonMisesFisher.fit(double([[1, angle], [1, -angle]])).concentration, angle**-2)
    assert rv.VonMisesFisher.fit([[0, 1], [0, -1]]).concentration == 0


def test_fit_takes_weights_and_is_differentiable():
    x, counts = direction(5, 4), torch.tensor([2, 0, 1, 3, 1])
    assert_close(
        rv.VonMisesFisher.fit(x, counts).mean,
        rv.VonMisesFisher.fit(x.repeat_interleave(counts, 0)).mean,
    )

    def fitted(x, weights):
        law = rv.VonMisesFisher.fit(x, weights)
        return law.loc, law.concentration

    assert gradcheck(
        fitted, [x.requires_grad_(), double(counts + 1).requires_grad_()], fast_mode=True
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rv.VonMisesFisher([2, 0, 0], 1), "loc must be a unit vector"),
        (lambda: rv.VonMisesFisher([1], 1), "loc must have shape .* d >= 2"),
        (lambda: rv.VonMisesFisher([1, 0], -1), "concentration must be non-negative"),
        (lambda: rv.VonMisesFisher([1, 0], math.inf), "concentration must be finite"),
        (lambda: rv.VonMisesFisher([[1, 0]] * 2, [1, 2, 3]), "must broadcast"),
        (lambda: rv.VonMisesFisher([1, 0], 1).log_prob([1, 1]), "value must be a unit vector"),
        (lambda: rv.VonMisesFisher.fit([[0.6, 0.8]] * 3), "spread of x"),
        (lambda: rv.VonMisesFisher.fit(direction(64, 300), torch.eye(64)), "spread of x"),
        (lambda: rv.VonMisesFisher.fit([[1, 0], [0, 2]]), "x must be a unit vector"),
        (lambda: rv.VonMisesFisher.fit([[1, 0], [math.nan, 0]]), "x must be finite"),
        (lambda: rv.VonMisesFisher.fit(torch.ones(0, 3)), "x must have shape"),
        (lambda: rv.VonMisesFisher.fit(torch.eye(2), [1, -1]), "weights must be non-negative"),
        (lambda: rv.VonMisesFisher.fit(torch.eye(2), [0, 0]), "sum of weights"),
        (lambda: rv.VonMisesFisher.fit(torch.eye(2), [1, 1, 1]), "weights must have shape"),
        (lambda: kl_divergence(rv.VonMisesFisher([1, 0], 1), rv.UniformSphere(3)), "event shape"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
