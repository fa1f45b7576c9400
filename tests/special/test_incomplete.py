"""The incomplete gamma, beta and t functions and their inverses."""

import math

import numpy as np
import pyro
import pytest
import torch
from scipy import special, stats
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.accuracy.special import BETA, GAMMA, STUDENT, errors
from benchmarks.costs import Meter
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path

P = np.concatenate([np.geomspace(1e-30, 0.01, 500), np.linspace(0.01, 0.999, 5000)])
# Each function with the point last, SciPy's, and typical arguments.
FUNCTIONS = {
    "gammainc": (rv.special.gammainc, special.gammainc, (2.5, 1.7)),
    "gammaincinv": (rv.special.gammaincinv, special.gammaincinv, (2.5, 0.3)),
    "betainc": (rv.special.betainc, special.betainc, (2.5, 0.7, 0.3)),
    "betaincinv": (rv.special.betaincinv, special.betaincinv, (2.5, 0.7, 0.3)),
    "student_t_cdf": (lambda df, x: rv.special.student_t_cdf(x, df), special.stdtr, (4.5, -2.0)),
    "student_t_icdf": (lambda df, p: rv.special.student_t_icdf(p, df), special.stdtrit, (4.5, 0.3)),
}


def double(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


@pytest.mark.parametrize(
    ("family", "shapes"),
    [
        (GAMMA, [(1e-3,), (3.1,), (300,)]),
        (BETA, [(0.01, 0.5), (6.5, 40), (300, 1)]),
        (STUDENT, [(0.05,), (4.5,), (300,)]),
    ],
    ids=["gamma", "beta", "t"],
)
def test_values_and_derivatives_against_mpmath(family, shapes, dtype):
    worst = errors(family, shapes, dtype, [1e-30, 1e-3, 0.4, 0.99])
    assert len(worst) == 6
    worst["bend"] /= 10  # torch's trigamma, which second derivatives use, has nine digits
    assert max(worst.values()) < (1e-9 if dtype == torch.float64 else 1e-4), worst


def test_the_t_cdf_and_its_derivative_in_df(dtype):
    df = torch.tensor(4.5, dtype=dtype, requires_grad=True)
    p = rv.special.student_t_cdf(-2, df)
    assert_right(p, 0.054128953590562513)
    assert_right(torch.autograd.grad(p, df)[0], -0.0070064323429197)


@pytest.mark.parametrize("df", [0.3, 1, 2, 4.5, 30, 1e4, 1e15, math.inf])
def test_the_t_functions_keep_the_tail(df):
    x = rv.special.student_t_icdf(P, df)
    oracle = stats.norm() if df > 1e14 else stats.t(df)
    tolerance = {"rtol": 1e-10, "atol": 0}
    assert_close(double(oracle.cdf(x.numpy())), double(P), **tolerance)
    assert_close(rv.special.student_t_cdf(x, df), double(P), **tolerance)


@pytest.mark.parametrize("shapes", [(0.2,), (4.0,), (1e4,), (0.5, 0.8), (2.5, 40.0), (1e3, 3e3)])
def test_tables_for_shared_shapes_keep_the_tail(shapes):
    name = "gammainc" if len(shapes) == 1 else "betainc"
    cdf, oracle, _ = FUNCTIONS[name]
    x = FUNCTIONS[name + "inv"][0](*shapes, P)
    assert_close(double(oracle(*shapes, x.numpy())), double(P), rtol=1e-9, atol=0)
    assert_close(cdf(*shapes, x), double(P), rtol=1e-10, atol=0)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_many_points_that_each_have_their_own_shape(name):
    function, oracle, (first, *others, point) = FUNCTIONS[name]
    rng = np.random.default_rng(0)
    shapes, points = first * rng.lognormal(size=20_000), point * rng.uniform(0.01, 3, 20_000)
    assert_right(function(shapes, *others, points), oracle(shapes, *others, points))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_arguments_broadcast_and_keep_their_dtype(name, dtype):
    function, oracle, (first, *others, point) = FUNCTIONS[name]
    shapes, points = first * np.array([0.5, 1, 3])[:, None], point * np.linspace(0.5, 2, 4)
    got = function(torch.tensor(shapes, dtype=dtype), *others, points.tolist())
    assert got.dtype == dtype
    assert_right(got, oracle(shapes, *others, points))
    many = point * np.linspace(0.1, 2, 6000)  # enough for a table for each shape
    assert_right(function(shapes, *others, many), oracle(shapes, *others, many))
    assert function(first, *others, torch.empty(0, 2, dtype=dtype)).shape == (0, 2)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_forward_second_and_mapped_derivatives(name):
    function, _, typical = FUNCTIONS[name]
    arguments = [double([each, 1.4 * each], requires_grad=True) for each in typical]
    assert gradcheck(function, arguments, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, arguments, fast_mode=True)
    slopes = torch.func.vmap(torch.func.grad(function))(*(each.detach() for each in arguments))
    assert_close(slopes, torch.autograd.grad(function(*arguments).sum(), arguments[0])[0])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_plain_path_agrees_and_never_waits(name, device):
    function, _, (*shapes, point) = FUNCTIONS[name]
    points = point * torch.linspace(0.01, 3, 2000, dtype=torch.float64, device=device)
    arguments = [double(each, device=device).requires_grad_() for each in shapes]
    arguments.append(points.requires_grad_())

    def run():
        value = function(*arguments)
        return value, *torch.autograd.grad(value.sum(), arguments)

    expected = run()
    with accelerator_path(), pyro.validation_enabled(False):
        run()  # constant tables are copied to a device once
        with Meter() as meter:
            got = run()
    assert_close(got, expected, rtol=1e-9, atol=1e-13)
    assert not meter.waits


@pytest.mark.parametrize(
    ("name", "points", "expected"),
    [
        ("gammainc", [0, math.inf], [0, 1]),
        ("gammaincinv", [0, 1], [0, math.inf]),
        ("betainc", [0, 1], [0, 1]),
        ("betaincinv", [0, 1], [0, 1]),
        ("student_t_cdf", [-math.inf, 0, math.inf], [0, 0.5, 1]),
        ("student_t_icdf", [0, 0.5, 1], [-math.inf, 0, math.inf]),
    ],
)
def test_the_ends_of_the_domain(name, points, expected, dtype):
    function, _, (first, *others, _) = FUNCTIONS[name]
    shape = torch.tensor(first, dtype=dtype, requires_grad=True)
    assert function(shape.detach(), *others, points).tolist() == expected
    values = function(shape, *others, points)
    assert values.tolist() == expected
    finite = values[values.isfinite()].sum()
    assert torch.autograd.grad(finite, shape, materialize_grads=True)[0] == 0


@pytest.mark.parametrize("name", FUNCTIONS)
def test_refusals_and_nan_without_validation(name):
    function, _, (first, *others, point) = FUNCTIONS[name]
    for arguments, message in [
        ((0, *others, point), "(a|df) must be positive"),
        ((first, *others, math.nan), "(x|p) must be"),
        (([1, 2], *others, [point] * 3), "must broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            function(*arguments)
    with pyro.validation_enabled(False):
        assert function(math.nan, *others, [point] * 2000).isnan().all()
        assert function(first, *others, [math.nan, *[point] * 2000]).isnan().sum() == 1
