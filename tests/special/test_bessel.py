import math

import numpy as np
import pyro
import pytest
import torch
from scipy import special
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.accuracy.directional import bessel_errors
from benchmarks.costs import Meter
from torchrandvec.core.backend.device import accelerator_path

FUNCTIONS = [rv.special.log_bessel_i, rv.special.bessel_i_ratio]


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def test_values_and_derivatives_against_mpmath(dtype):
    errors = bessel_errors([0, 0.5, 7, 21.9, 22, 383], 8, dtype)
    assert errors.max() < (1e-10 if dtype == torch.float64 else 1e-6)


def test_orders_broadcast_against_arguments_in_blocks():
    order, x = np.array([0, 1.5, 21, 60.0])[:, None], np.geomspace(0.1, 1e5, 6000)
    scaled = special.ive(order, x)
    assert_close(
        rv.special.log_bessel_i(order, x), double(np.log(scaled) + x), rtol=1e-12, atol=1e-12
    )
    ratio = double(special.ive(order + 1, x) / scaled)
    assert_close(rv.special.bessel_i_ratio(order, x), ratio, rtol=1e-11, atol=0)


def test_zero_argument():
    order, x = double([0, 1, 40]), double([0, 0, 0]).requires_grad_()
    log, ratio = (function(order, x) for function in FUNCTIONS)
    assert log.tolist() == [0, -math.inf, -math.inf]
    assert ratio.tolist() == [0, 0, 0]
    assert torch.autograd.grad(log[0], x)[0][0] == 0
    assert_close(torch.autograd.grad(ratio.sum(), x)[0], 1 / (2 * order + 2))


@pytest.mark.parametrize("function", FUNCTIONS)
def test_higher_and_forward_derivatives(function):
    x = double([0.3, 5, 21.7, 21.9, 80]).requires_grad_()
    assert gradcheck(lambda x: function(3, x), x, check_forward_ad=True)
    assert gradgradcheck(lambda x: function(3, x), x)
    slopes = torch.func.vmap(torch.func.grad(lambda x: function(3, x)))(x.detach())
    assert_close(slopes, torch.autograd.grad(function(3, x).sum(), x)[0])


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_plain_path_agrees_and_never_waits(function, device):
    x = double([1e-3, 5, 21.7, 21.9, 1e9]).to(device).requires_grad_()

    def run():
        value = function(3, x)
        return value, *torch.autograd.grad(value.sum(), x)

    expected = run()
    with accelerator_path(), Meter() as meter, pyro.validation_enabled(False):
        got = run()
    assert_close(got, expected, rtol=1e-12, atol=0)
    assert set(meter.waits) <= {"lift_fresh"}  # the constant tables are sent once


@pytest.mark.parametrize("function", FUNCTIONS)
def test_refusals(function):
    for order, x, message in [
        (-1, 1, "order must be non-negative"),
        (1, -1, "x must be non-negative"),
        (1, math.nan, "x must be finite"),
        ([1, 2], [1, 2, 3], "must broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            function(order, x)
    with pytest.raises(NotImplementedError, match="order"):
        function(double(2.0).requires_grad_(), 1).backward()
