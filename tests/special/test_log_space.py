"""Functions of logarithms and their first two derivatives, against mpmath."""

import contextlib

import mpmath as mp
import pytest
import torch
from torch.testing import assert_close

from tests.support.cases import seeded
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.special import log_space, positive_polynomials

WIDE = [-200, -41, -39, -3, 0, 0.5, 4]
AROUND_THE_SERIES = [-1e4, -50, -0.5, -0.03, 2**-30, 0.03, 0.05, 0.375, 0.5, 39, 41, 1e4]
ONE_ARGUMENT = {
    "complement_depth": (lambda x: -mp.log(-mp.expm1(-x)), [2**-40, 0.5, 30, 200]),
    "log_upper_tail": (lambda z: mp.log(-mp.expm1(-mp.exp(z))), [*WIDE, 100]),
    "log_log1p_exp": (lambda z: mp.log(mp.log1p(mp.exp(z))), [*WIDE, 50, 1e4]),
    "log_expm1_exp": (lambda z: mp.log(mp.expm1(mp.exp(z))), WIDE),
    "log_mean_decay": (lambda x: mp.log(-mp.expm1(-x) / x), AROUND_THE_SERIES),
}
WITH_A_SCALE = {
    "expm1_over": (lambda s, x: mp.expm1(s * x) / s, lambda s, x: (x, s), [-300, -1, 0.25, 3]),
    "log1p_over": (lambda s, x: mp.log1p(s * x) / s, lambda s, x: (x, s), [2**-20, 0.5, 300]),
    "log1p_scaled_exp": (lambda s, z: mp.log1p(s * mp.exp(z)), lambda *x: x, [-200, -1, 3]),
    "log_log1p_over": (lambda s, z: mp.log(mp.log1p(s * mp.exp(z)) / s), lambda *x: x, [-200, 3]),
}


def with_derivatives(value, x):
    (first,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), x, retain_graph=True)
    return torch.stack([value, first, second], -1)


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
@pytest.mark.parametrize("name", ONE_ARGUMENT)
def test_functions_of_one_argument(name, path, dtype):
    exact, points = ONE_ARGUMENT[name]
    x = torch.tensor(points, dtype=dtype, requires_grad=True)
    with mp.workdps(60):
        expected = [[float(mp.diff(exact, p, n)) for n in range(3)] for p in x.tolist()]
    with path():
        assert_right(with_derivatives(getattr(log_space, name)(x), x), expected)


@pytest.mark.parametrize("scale", [0, 2**-12, 0.125, 5])
@pytest.mark.parametrize("name", WITH_A_SCALE)
def test_derivatives_in_a_scale_down_to_zero(name, scale, dtype):
    exact, arguments, points = WITH_A_SCALE[name]
    scales = torch.full((len(points),), float(scale), dtype=dtype, requires_grad=True)
    with mp.workdps(80):
        near = mp.mpf(scale or "1e-30")
        expected = [
            [float(mp.diff(lambda s, p=p: exact(s, p), near, n, h=1e-20)) for n in range(3)]
            for p in points
        ]
    value = getattr(log_space, name)(*arguments(scales, torch.tensor(points, dtype=dtype)))
    assert_right(with_derivatives(value, scales), expected)


@pytest.mark.parametrize("size", [1e-30, 1e-3, 1, 25])
def test_the_routes_for_many_rows_are_the_plain_ones(size, dtype):
    x = size * (0.01 + torch.rand(5000, 6, dtype=dtype, generator=seeded()))
    scale, coefficients = x.new_full((1,), 0.75), x.new_tensor([[3, -1, 20, 0, 2, 1]])

    def results():
        return [
            log_space.total_complement_depth(x),
            log_space.total_expm1_over(x, scale),
            positive_polynomials.log_polynomial(scale, coefficients, 10 * x[:, :1] - 5),
        ]

    with accelerator_path():
        plain = results()
    eps = torch.finfo(dtype).eps
    for got, expected, floor in zip(results(), plain, [0, 10 * eps, 0]):
        assert_close(got, expected, rtol=100 * eps, atol=floor)
