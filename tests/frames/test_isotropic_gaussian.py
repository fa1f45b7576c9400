import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.accuracy.frames import ANGLES, SCALES, heat_kernel, heat_kernel_errors
from tests.frames.support import LEFT, RIGHT, assert_gradients_agree, turns
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right
from torchrandvec.frames.rotations import heat_kernel as ours

AXIS = torch.tensor([2, -1, 2], dtype=torch.float64) / 3
IDENTITY = torch.eye(3, dtype=torch.float64)


def angles_of(x):
    return torch.atan2((x - x.mT).norm(dim=(-2, -1)) / 2**0.5, x.diagonal(0, -2, -1).sum(-1) - 1)


@pytest.mark.parametrize(
    ("angle", "scale", "expected"),
    [
        (0.5, 0.3, -0.5120976209472),
        (3, 0.1, -445.439837056332),
        (0.0001, 0.001, 17.9614503627491),
        (2, 1.5, -4.32357974492818),
        (3.1, 4, -4.36890165040026),
    ],
)
def test_reference_values(angle, scale, expected, dtype):
    law = rv.IsotropicGaussianSO3(LEFT.to(dtype), scale)
    assert_right(law.log_prob((LEFT @ turns(angle * AXIS)).to(dtype)), expected)


@pytest.mark.parametrize("scale", SCALES)
def test_density_score_and_slope_agree_with_mpmath(scale, dtype):
    worst = np.max([heat_kernel_errors(angle, scale, dtype) for angle in ANGLES])
    assert worst < (1e-11 if dtype == torch.float64 else 3e-6)


def test_the_score_is_the_gradient_along_turns_on_the_right():
    law = rv.IsotropicGaussianSO3(LEFT, torch.tensor([1e-3, 0.5, 1.2, 3], dtype=torch.float64))
    x, step = law.sample((5,), generator=seeded()), 1e-6 * IDENTITY[:, None, None]
    difference = (law.log_prob(x @ turns(step)) - law.log_prob(x @ turns(-step))) / 2e-6
    assert_close(law.score(x), difference.movedim(0, -1), rtol=1e-6, atol=1e-6)
    turn = torch.zeros(5, 4, 3, dtype=torch.float64, requires_grad=True)
    assert_right(law.score(x), torch.autograd.grad(law.log_prob(x @ turns(turn)).sum(), turn)[0])
    with torch.inference_mode():
        assert law.expand([2, 1, 4]).score(x).shape == (2, 5, 4, 3)


def test_the_score_and_all_gradients_are_finite_at_no_turn_and_at_half_a_turn(dtype):
    scale = torch.logspace(-5, 2, 15, dtype=dtype, requires_grad=True)
    x = torch.tensor([[1, 1, 1], [1, -1, -1]], dtype=dtype).diag_embed()[:, None].requires_grad_()
    law = rv.IsotropicGaussianSO3(torch.eye(3, dtype=dtype), scale)
    assert torch.equal(law.score(x), torch.zeros(2, 15, 3, dtype=dtype))
    for result in (law.log_prob(x), law.score(x)):
        assert result.isfinite().all()
        assert all(each.isfinite().all() for each in torch.autograd.grad(result.sum(), (x, scale)))


@pytest.mark.parametrize("scale", [0.01, 0.7, 1.6])
@pytest.mark.parametrize("half_turn", [False, True])
def test_the_curvature_at_both_ends(scale, half_turn):
    x = torch.tensor([1.0, -1, -1] if half_turn else [1.0, 1, 1], dtype=torch.float64).diag()
    law = rv.IsotropicGaussianSO3(IDENTITY, scale)
    got = torch.autograd.functional.hessian(
        lambda t: law.log_prob(x @ turns(t * IDENTITY[0])), torch.zeros((), dtype=torch.float64)
    )
    end, h = (math.pi, -1e-3 * scale**2) if half_turn else (0, 1e-3 * scale)
    expected = 2 * (heat_kernel(end + 2 * h, scale) - heat_kernel(end + h, scale)) / (3 * h * h)
    assert got.item() == pytest.approx(float(expected), rel=1e-3)


# On both sides of 2.2, where the sampler changes its candidates.
DRAWN = [1e-5, 0.05, 0.6, 1.3, 2.19, 2.21, 3, 100]


def test_each_row_draws_its_angle_from_its_own_law(dtype):
    law = rv.IsotropicGaussianSO3(torch.eye(3, dtype=dtype), DRAWN)
    for scale, angles in zip(DRAWN, angles_of(law.sample((30_000,), generator=seeded())).T):
        grid = np.linspace(1e-6, 1, 400) * min(math.pi, 8 * scale)
        density = [8 * math.pi * (1 - math.cos(w)) * math.exp(heat_kernel(w, scale)) for w in grid]
        cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
        assert cdf[-1] == pytest.approx(1, abs=1e-4)
        assert stats.kstest(np.interp(angles, grid, cdf), "uniform").pvalue > 1e-4, scale


@pytest.mark.parametrize("scale", [1.0, 2.0, 2.19, 2.21])
def test_angles_have_the_moments_of_the_heat_kernel(scale):
    """The character of order `l` has mean `(2l + 1) exp(-l (l + 1) t / 2)`."""
    angles = ours.draw_angles(torch.tensor(scale), torch.Size([1_000_000]), seeded()).double()
    for order in (1, 2, 3):
        character = ((order + 0.5) * angles).sin() / (angles / 2).sin()
        expected = (2 * order + 1) * math.exp(-order * (order + 1) * scale**2 / 2)
        assert_mean(character, expected, f"order {order}")


def test_noise_added_twice_adds_the_variances():
    first = rv.IsotropicGaussianSO3(LEFT, 0.6).sample((60_000,), generator=seeded())
    second = rv.IsotropicGaussianSO3(first, 0.8).sample(generator=seeded(1))
    law = rv.IsotropicGaussianSO3(LEFT, 1.0)
    assert_mean(second, law.mean, "mean")
    assert_mean((second - law.mean) ** 2, law.variance, "variance")
    assert_mean(law.score(second), 0.0, "score")


@pytest.mark.parametrize("scale", [1e-5, 0.3, 0.999, 1.001, 1.6])
def test_pathwise_gradients_in_the_scale_agree_with_the_score_function(scale, dtype):
    """The loss is `3 - tr R`, whose mean is `3 (1 - exp(-t))`."""
    slope, error = assert_gradients_agree(
        lambda t: rv.IsotropicGaussianSO3(IDENTITY.to(dtype), scale * t.exp()),
        lambda x: (x - IDENTITY).square().sum((-2, -1)) / 2,
        100_000,
        dtype,
    )
    assert error < 0.02 * slope
    assert slope.item() == pytest.approx(6 * scale**2 * math.exp(-(scale**2)), rel=0.012)


@pytest.mark.parametrize("scale", [2.5, 5, 100])
def test_the_gradient_of_a_nearly_uniform_law_is_right_however_small(scale):
    leaf = torch.tensor(scale, dtype=torch.float64, requires_grad=True)
    x = rv.IsotropicGaussianSO3(IDENTITY, leaf).rsample((50_000,), generator=seeded())
    (slope,) = torch.autograd.grad(x.diagonal(0, 1, 2).mean(), leaf)
    assert slope.item() == pytest.approx(-2 * scale * math.exp(-(scale**2)), rel=0.012, abs=0)


def test_pathwise_gradients_in_loc_agree_with_the_score_function():
    slope, error = assert_gradients_agree(
        lambda t: rv.IsotropicGaussianSO3(LEFT @ turns(t[:, None] * AXIS), 0.7),
        lambda x: (x * (LEFT @ turns(1.5 * AXIS))).sum((-2, -1)),
        50_000,
    )
    assert error < 0.01 * slope


def test_a_printed_loc_gives_draws_that_are_rotations():
    x = rv.IsotropicGaussianSO3(RIGHT.round(decimals=4), 0.2).sample((10,))
    assert_close(x.mT @ x, IDENTITY.expand_as(x), rtol=0, atol=3e-8)


def test_refusals():
    law = rv.IsotropicGaussianSO3(LEFT, [1, 2])
    for message, call in {
        "scale must be positive": lambda: rv.IsotropicGaussianSO3(LEFT, 0),
        "scale must be finite": lambda: rv.IsotropicGaussianSO3(LEFT, math.inf),
        "loc must have shape": lambda: rv.IsotropicGaussianSO3([1, 0, 0, 0], 1),
        "value must have shape": lambda: law.score(torch.eye(4)),
        "batch shapes must broadcast": lambda: law.score(LEFT.expand(3, 3, 3)),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
