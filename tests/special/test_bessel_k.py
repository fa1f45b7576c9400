"""The Matern correlation against mpmath."""

import math

import pytest
import torch
from torch.testing import assert_close

from benchmarks.accuracy.processes import exact, worst
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.special.bessel.second_kind import matern_correlation

DISTANCES = [1e-9, 0.02, 1.0, 5.0]


@pytest.mark.parametrize("orders", [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1)], ids=str)
def test_values_and_derivatives(orders):
    double, single = worst([0.05, 0.999, 1.8, 10.01], DISTANCES, *orders)
    assert double < 1e-13
    assert single < 1e-6


@pytest.mark.parametrize("s_order", [0, 1])
def test_half_integers(s_order):
    double, single = worst([0.5, 1.5, 2.5, 3.5, 12.5], DISTANCES, 0, s_order, closed_form=True)
    assert double < 1e-14
    assert single < 1e-6


@pytest.mark.parametrize("nu", [0.5, 4.5, 200.5, 999.5])
def test_the_closed_form_agrees_with_the_integral_into_the_tail(nu):
    s = torch.tensor([0, 1e-6, 1, 9, 100, 1e4, 1e30], dtype=torch.float64)
    integral = matern_correlation(torch.tensor(nu, dtype=torch.float64), s)
    assert_close(matern_correlation(nu, s), integral, rtol=1e-12, atol=1e-50)
    assert integral[0] == 1
    assert integral[-1] == 0


def test_extreme_distances_and_orders():
    s = torch.tensor([1e-300, 1e4], dtype=torch.float64)
    expected = [exact(0.01, each, 0, 0) for each in s.tolist()]
    assert matern_correlation(0.01, s).tolist() == pytest.approx(expected, rel=1e-12)
    assert matern_correlation(1e12, s.new_ones(())).item() == pytest.approx(math.exp(-0.5), 1e-9)
    assert matern_correlation(1.8, torch.tensor([math.nan])).isnan().all()


def test_the_plain_path_gives_the_same_values_and_gradients():
    def results():
        nu = torch.tensor([[0.05], [1.0], [40.0]], dtype=torch.float64, requires_grad=True)
        log_s = torch.linspace(math.log(1e-36), 5, 3000, dtype=torch.float64).requires_grad_()
        value = matern_correlation(nu, log_s.exp())
        return value, *torch.autograd.grad(value.sum(), (nu, log_s))

    with accelerator_path():
        plain = results()
    assert_close(results(), plain, rtol=1e-12, atol=1e-12)
