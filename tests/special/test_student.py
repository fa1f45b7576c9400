"""The t law from its fixed tables: their source, their range, their slopes and their cost."""

import contextlib
import math

import mpmath
import numpy as np
import pyro
import pytest
import torch
from scipy import special
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.accuracy.special import DIGITS, exact_student
from benchmarks.costs import measure
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.special.student import make_tables, tables
from torchrandvec.special.student.functions import StudentT
from torchrandvec.special.tails import Tails

both_paths = pytest.mark.parametrize(
    "path", [contextlib.nullcontext, accelerator_path], ids=["host", "device"]
)


def double(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def test_the_stored_tables_are_what_their_script_makes():
    with np.load(tables.FILE) as stored:
        for name, series in make_tables.series().items():
            np.testing.assert_allclose(stored[name], series, rtol=0, atol=3e-15)


@both_paths
@pytest.mark.parametrize("largest", [32, 1e7])
def test_a_batch_of_df_against_scipy(largest, dtype, path):
    df = torch.logspace(-0.5, math.log10(largest), 40, dtype=dtype).clamp_max(largest)[:, None]
    p = torch.cat([torch.logspace(-9, -1, 60), torch.linspace(0.1, 0.49, 60)]).to(dtype)
    with path():
        x = StudentT(df).icdf(p)
        lower, upper = StudentT(df).cdf(x), StudentT(df).tails(-x).log_upper.exp()
    exact = double(special.stdtr(df.double().numpy(), x.double().numpy()))
    unit = (1 - exact.log()) * (1e-7 if dtype == torch.float32 else 1e-14)
    for got, allowed in [(p, 8), (lower, 3), (upper, 3)]:
        assert ((got / exact - 1).abs() < allowed * unit).all()


@both_paths
@pytest.mark.parametrize("df", [1e-9, 1e-3, 0.7, 31.0, 33.0, 1e3, 1e12, 1e40])
def test_tails_far_beyond_the_range_of_floats(df, path):
    log_lower = double([-0.7, -30, -1e3, -1e6])
    law = StudentT(double(df))
    with path():
        x, log_scale = law.scaled_quantile(Tails.of_log_lower(log_lower))
        assert_close(law.tails(x, log_scale).log_lower, log_lower, rtol=1e-13, atol=0)
    with mpmath.workdps(DIGITS):
        points = [mpmath.exp(s) * each for each, s in zip(x.tolist(), log_scale.expand(4).tolist())]
        exact = [float(mpmath.log(exact_student(each, mpmath.mpf(df))[1])) for each in points]
    assert_close(double(exact), log_lower, rtol=1e-13, atol=0)


def test_the_quantile_keeps_its_digits_at_the_centre_and_at_the_largest_float():
    offsets = double([2.0**-52, 2.0**-30])
    cauchy = rv.special.student_t_icdf(0.5 + offsets, 1)
    assert_close(cauchy, (math.pi * offsets).tan(), rtol=1e-14, atol=0)
    far = double(-1.5e308)
    p = rv.special.student_t_cdf(far, 0.01)
    assert_close(rv.special.student_t_icdf(p, 0.01), far, rtol=1e-11, atol=0)
    assert rv.special.student_t_icdf(p / 2, 0.01) == -math.inf


@both_paths
def test_second_derivatives_at_zero_and_where_the_point_overflows(path):
    df, x = double([0.01, 0.4, 5, 300]), double([0.5, 0, 0, -2])
    log_scale, log_odds = double([900, 1.5, 0, 0.3]), double([0, 0, -3, 40])

    def odds(df, x, log_scale):
        return StudentT(df).tails(x, log_scale).log_odds

    def point(df, log_odds):
        return StudentT(df + 1).quantile(Tails.of_log_odds(log_odds)).asinh()

    with path():
        for function, inputs in [(odds, (df, x, log_scale)), (point, (df, log_odds))]:
            inputs = [each.clone().requires_grad_() for each in inputs]
            assert gradcheck(function, inputs, eps=1e-7)
            assert gradgradcheck(function, inputs, eps=1e-7, fast_mode=True)


@both_paths
def test_infinite_points_and_df_leave_the_other_gradients_finite(dtype, path):
    df = torch.tensor([[3], [math.inf]], dtype=dtype, requires_grad=True)
    x = torch.tensor([-math.inf, -1, math.inf], dtype=dtype, requires_grad=True)
    with path():
        back = StudentT(df).quantile(StudentT(df).tails(x))
    assert_close(back, x.expand(2, 3))
    by_df, by_x = torch.autograd.grad(back[:, 1].sum(), (df, x))
    assert_close((by_df, by_x), (torch.zeros_like(df), x.new_tensor([0, 2, 0])))


@pytest.mark.parametrize("function", [rv.special.student_t_cdf, rv.special.student_t_icdf])
def test_the_cost_on_a_device_does_not_depend_on_the_batch_of_df(function):
    points = torch.rand(100, 5)
    with pyro.validation_enabled(False):
        meters = [
            measure(lambda df=df: function(points, df))
            for df in (torch.rand(shape) * 50 for shape in [(), (5,), (100, 1), (100, 5)])
        ]
    assert len({each.ops.total() for each in meters}) == 1 and meters[0].ops.total() < 90
    assert not any(each.waits for each in meters)


def test_a_df_for_each_point_takes_bounded_memory():
    p, df = torch.rand(2, 200_000, dtype=torch.float64).unbind()
    with pyro.validation_enabled(False):
        meter = measure(lambda: rv.special.student_t_icdf(p, df + 1), warm_up=False)
    assert meter.peak < 4 * p.nbytes + (32 << 20)  # all their terms at once would take 160 MB


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_quantile_traced_without_gradients_has_none_rather_than_a_part():
    traced = torch.jit.trace(lambda df: rv.special.student_t_icdf(0.9, df), torch.tensor(3.0))
    assert not traced(torch.tensor(3.0, requires_grad=True)).requires_grad
