"""Normal tails and differences of log-gamma values, against mpmath."""

import mpmath
import pytest
import torch
from torch.testing import assert_close

from torchrandvec.special.multigamma import multigamma_remainder, multigamma_remainder_slope
from torchrandvec.special.normal import normal_quantile, normal_tails
from torchrandvec.special.probit import normal_cdf, normal_icdf
from torchrandvec.special.stirling import digamma_difference, log_gamma_ratio, log_peak


def assert_relatively_close(got, exact, roundings):
    expected = torch.tensor([float(each) for each in exact], dtype=got.dtype)
    assert_close(got, expected, rtol=roundings * torch.finfo(got.dtype).eps, atol=1e-37)


@pytest.mark.parametrize("points", [[-11, -3, -0.5, 0.25, 4], [-1e6, -40, -36, -13, 2, 1e3]])
def test_normal_tails_and_their_inverse(points, dtype):
    x = torch.tensor(points, dtype=dtype, requires_grad=True)
    tails = normal_tails(x)
    with mpmath.workdps(40):
        assert_relatively_close(tails.log_lower, [mpmath.log(mpmath.ncdf(t)) for t in points], 50)
        hazards = [mpmath.npdf(t) / mpmath.ncdf(t) for t in points]
    assert_relatively_close(torch.autograd.grad(tails.log_lower.sum(), x)[0], hazards, 50)
    assert_relatively_close(normal_quantile(tails), points, 50)


def test_the_vectorised_quantile_keeps_the_lower_tail(dtype):
    x = torch.linspace(-12, 0, 5000, dtype=dtype)[:-100]
    assert_relatively_close(normal_cdf(x[::50]), [mpmath.ncdf(t) for t in x[::50].tolist()], 300)
    assert_relatively_close(normal_icdf(normal_cdf(x)), x, 100)


@pytest.mark.parametrize("b", [1e-10, 0.5, 50.0])
def test_gamma_ratios_do_not_cancel(b):
    points = [1e-8, 0.3, 9.5, 1e4, 1e15]
    a = torch.tensor(points, dtype=torch.float64)
    with mpmath.workdps(80):
        wide = [mpmath.mpf(each) for each in points]
        ratios = [mpmath.loggamma(t + b) - mpmath.loggamma(t) - b * mpmath.log(t) for t in wide]
        slopes = [mpmath.digamma(t + b) - mpmath.digamma(t) for t in wide]
    expected = a.new_tensor([float(each) for each in ratios])
    assert_close(log_gamma_ratio(a, b), expected, rtol=1e-13, atol=1e-14 * b)
    assert_relatively_close(digamma_difference(a, a.new_tensor(b)), slopes, 100)


def test_slopes_at_the_whole_numbers_where_a_series_takes_over():
    points = list(range(2, 130))
    a = torch.tensor(points, dtype=torch.float64, requires_grad=True)
    slopes = a.new_tensor([float(mpmath.digamma(t) - mpmath.log(t)) for t in points])
    bends = a.new_tensor([float(mpmath.psi(1, t) - mpmath.mpf(1) / t) for t in points])
    for result, expected in [
        (-log_peak(a), slopes),
        (multigamma_remainder(a, 1), slopes),
        (multigamma_remainder_slope(a, 1), bends),
    ]:
        assert_close(torch.autograd.grad(result.sum(), a)[0], expected, rtol=1e-7, atol=0)
