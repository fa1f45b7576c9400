import math

import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import kl_divergence

import torchrandvec as rv
from benchmarks.accuracy.directional import power_spherical_errors
from tests.directional.support import direction, double, sphere_grid
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right


@pytest.mark.parametrize(
    ("k", "vector", "log_density", "entropy"),
    [
        (10, [2, 1, 2], -1.95634454211047, 1.04221988326183),
        (100_000, [500, 1, 0], 8.88191146795021, -7.98192121785094),
        (3, [-100, 1, 0], -32.9348590748258, 1.8947298858494),
        (50, [8] + [1] * 63, 56.3186890372374, -47.729685726107),
    ],
    ids=["mild", "tight", "antipode", "wide"],
)
def test_values(k, vector, log_density, entropy, dtype):
    x = double(vector) / double(vector).norm()
    law = rv.PowerSpherical(torch.eye(len(x), dtype=dtype)[0], k)
    assert_right(law.log_prob(x.to(dtype)), log_density)
    assert_right(law.entropy(), entropy)


def test_normaliser_and_derivatives_against_mpmath(dtype):
    errors = power_spherical_errors([2, 3, 8, 768], 12, dtype)
    assert errors.max() < (1e-11 if dtype == torch.float64 else 1e-6)


@pytest.mark.parametrize("k", [0, 3, 30])
def test_moments_and_divergences_against_quadrature(k):
    points, weights = sphere_grid(200)
    law = rv.PowerSpherical(direction(3), k)
    log_density = law.log_prob(points)
    mass = weights * log_density.exp()
    assert_right(mass.sum(), 1)
    assert_right(law.mean, mass @ points)
    assert_right(law.variance, mass @ (points - law.mean).square())
    for other in (rv.UniformSphere(3), rv.VonMisesFisher(direction(3, seed=1), 2.5)):
        assert_right(kl_divergence(law, other), mass @ (log_density - other.log_prob(points)))
    # On this sphere (1 + cos) / 2 is uniform, and its logarithm has the mean -1.
    assert_right(kl_divergence(rv.UniformSphere(3), law), k - math.log1p(k))


def test_a_tight_law_is_the_von_mises_fisher_of_half_the_concentration(dtype):
    loc = direction(10).to(dtype)
    law = rv.PowerSpherical(loc, 2e10)
    assert kl_divergence(law, rv.VonMisesFisher(loc, 1e10)).abs() < 1e-9
    ratio = kl_divergence(law, rv.VonMisesFisher(loc, 2e10)) / (4.5 * (1 - math.log(2)))
    assert (ratio - 1).abs() < 1e-6


@pytest.mark.parametrize("dim", [2, 3, 4, 9, 100])
def test_the_angle_has_its_law(dim, dtype):
    loc, concentrations, half = direction(dim).to(dtype), [0, dim, 1e7], (dim - 1) / 2
    law = rv.PowerSpherical(loc, concentrations)
    draws = law.sample((400_000 // (dim + 16),), generator=seeded())
    assert (draws.norm(dim=-1) - 1).abs().max() < 30 * torch.finfo(dtype).eps
    for k, x in zip(concentrations, draws.double().unbind(1)):
        haversine = (x - loc).square().sum(-1) / 4
        assert stats.kstest(haversine, "beta", (half, half + k)).pvalue > 1e-4


@pytest.mark.parametrize(("dim", "k"), [(2, 0), (3, 1), (5, 2), (64, 50), (5, 1e5)])
def test_gradients_of_the_mean_are_unbiased(dim, k, dtype):
    pole, target = direction(dim), direction(dim, seed=1)
    locs = pole.to(dtype).repeat(20_000, 1).requires_grad_()
    concentration = torch.full((20_000,), k, dtype=dtype, requires_grad=True)
    x = rv.PowerSpherical(locs, concentration).rsample(generator=seeded()).double()
    (slope,) = torch.autograd.grad((x @ pole).sum(), concentration, retain_graph=True)
    assert_mean(slope.double() * (k + dim - 1) ** 2 / (dim - 1), 1.0, "relative slope")
    (turn,) = torch.autograd.grad((x @ target).sum(), locs)
    expected = k / (k + dim - 1) * (target - (target @ pole) * pole)
    assert_mean(turn.double(), expected, "gradient", slack=1e-6)


def test_written_out_gradients_agree_with_differences():
    def log_prob(x, loc, k):
        return rv.PowerSpherical(loc, k, validate_args=False).log_prob(x)

    inputs = [direction(2, 1, 5), 1.1 * direction(3, 5, seed=1), double([[[0.5]], [[30]]])]
    inputs = [each.requires_grad_() for each in inputs]
    assert gradcheck(log_prob, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(log_prob, inputs, fast_mode=True)


def test_the_opposite_pole_has_no_density_unless_the_law_is_uniform():
    loc = double([0, 0.6, 0.8]).requires_grad_()
    assert rv.PowerSpherical(loc, 2).log_prob(-loc) == -math.inf
    uniform = rv.PowerSpherical(loc, 0).log_prob(-loc)
    assert_right(uniform, -math.log(4 * math.pi))
    assert_right(torch.autograd.grad(uniform, loc)[0], [0, 0, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rv.PowerSpherical([2, 0, 0], 1), "loc must be a unit vector"),
        (lambda: rv.PowerSpherical([1], 1), "loc must have shape .* d >= 2"),
        (lambda: rv.PowerSpherical([1, 0], -1), "concentration must be non-negative"),
        (lambda: rv.PowerSpherical([1, 0], 1).log_prob([1, 1]), "value must be a unit vector"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
