"""Many values under many parameters: the numbers of one pair at a time, in the result's memory."""

import contextlib

import mpmath
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.accuracy.directional import exact_two_level
from benchmarks.costs import Meter
from tests.directional.support import direction, double
from tests.support.cases import covariance, seeded
from tests.support.tf32 import TF32
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.linalg.unit_vectors import squared_distances


@contextlib.contextmanager
def device_with_tf32():
    with accelerator_path(), TF32():
        yield


def parameters(cls, count, dim, concentration):
    """Components so close together that each has values near its mode."""
    loc = direction(dim) + 3 * direction(count, dim, seed=1) / concentration**0.5
    loc = loc / loc.norm(dim=-1, keepdim=True)
    strength = concentration * torch.linspace(0.5, 1, count, dtype=loc.dtype)
    if cls in (rv.VonMisesFisher, rv.PowerSpherical):
        return loc, strength
    spike = strength[:, None, None] * (loc[:, :, None] * loc[:, None, :])
    if cls is rv.Bingham:
        return (spike + covariance(dim),)
    return None, torch.linalg.cholesky(spike + covariance(dim))


CLASSES = [rv.VonMisesFisher, rv.PowerSpherical, rv.Bingham, rv.AngularCentralGaussian]
classes = pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: cls.__name__)
paths = pytest.mark.parametrize("path", [contextlib.nullcontext, device_with_tf32])


def leaves_of(values, dtype):
    return [each if each is None else each.to(dtype, copy=True).requires_grad_() for each in values]


@classes
@paths
@pytest.mark.parametrize(("dim", "concentration"), [(5, 10), (5, 1e5), (20, 1e5)])
def test_float32_scores_and_gradients_keep_their_digits(cls, path, dim, concentration):
    narrow = leaves_of(parameters(cls, 16, dim, concentration), torch.float32)
    x = cls(*narrow).sample((10,), generator=seeded()).view(-1, 1, dim).requires_grad_()
    weights = torch.rand(160, 16, generator=seeded())

    def with_gradients(scores, *inputs):
        inputs = [each for each in inputs if each is not None]
        return scores.detach(), *torch.autograd.grad(scores, inputs, weights.to(scores.dtype))

    with path():
        scores, *slopes = with_gradients(cls(*narrow).log_prob(x), x, *narrow)
    wide_x, *wide = leaves_of([x, *narrow], torch.float64)
    pair_by_pair = cls(*wide).log_prob(wide_x.expand(160, 16, dim))
    expected, *expected_slopes = with_gradients(pair_by_pair, wide_x, *wide)
    # A float32 direction is itself uncertain by 1e-7, which moves a tight density by 1e-4.
    assert_close(scores.double(), expected, rtol=0, atol=2e-5 if concentration < 100 else 5e-4)
    for got, exact in zip(slopes, expected_slopes):
        assert (got - exact).abs().max() <= 2e-4 * exact.abs().max()


def test_float64_distances_do_not_cancel():
    centres = direction(8) + 1e-9 * direction(8, 8, seed=1)
    points = direction(8) + 1e-9 * direction(300, 1, 8, seed=2)
    got = squared_distances(points, centres)
    for row, column in [(0, 0), (17, 5), (299, 7)]:
        pairs = zip(points[row, 0].tolist(), centres[column].tolist())
        exact = mpmath.fsum((mpmath.mpf(a) - b) ** 2 for a, b in pairs)
        assert abs(got[row, column].item() - exact) < 2e-23


@pytest.mark.parametrize("cls", CLASSES[:3], ids=lambda cls: cls.__name__)
@pytest.mark.parametrize("concentration", [5, 200])
def test_derivatives_with_the_components_on_an_inner_axis(cls, concentration):
    def score(x, *values):
        return cls(*(each[:, None] for each in values), validate_args=False).log_prob(x)

    inputs = leaves_of(
        [direction(2, 1, 130, 4), *parameters(cls, 8, 4, concentration)], torch.double
    )
    assert gradcheck(score, inputs, fast_mode=True)
    if cls is not rv.Bingham:
        assert gradgradcheck(score, inputs, fast_mode=True)


@pytest.mark.parametrize("concentration", [50.0, 1e5])
def test_one_law_scores_many_long_rows(concentration, dtype, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 7)  # which leaves some rows over
    loc = direction(64).to(dtype).requires_grad_()
    law = rv.VonMisesFisher(loc, concentration)
    x = law.sample((9000,), generator=seeded()) * (1 + 4e-5)
    pole = loc.double() / loc.double().norm()
    fall = concentration / 2 * (x - pole).square().sum(-1)
    expected = law.log_prob(pole).detach() - fall
    with torch.no_grad():
        assert_close(law.log_prob(x).double(), expected, rtol=1e-6, atol=0)
    got, exact = (torch.autograd.grad(each.mean(), loc)[0] for each in (law.log_prob(x), expected))
    assert_close(got, exact, rtol=0, atol=1e-7 * concentration)
    x[8000] *= 1.01
    with pytest.raises(ValueError, match=r"unit vector .* at index \(8000,\)"):
        law.log_prob(x)


@pytest.mark.parametrize("concentration", [64.0, 65.0, 1e5])
def test_unchecked_rows_of_a_rounded_norm_score_as_their_directions(concentration):
    law = rv.VonMisesFisher(direction(64), concentration, validate_args=False)
    x = law.sample((9000,), generator=seeded())
    expected = law.log_prob(law.loc) + concentration * (x @ law.loc - 1)
    assert_close(law.log_prob(x), expected, rtol=0, atol=1e-9)
    assert_close(law.log_prob(x * (1 + 1e-4)), expected, rtol=0, atol=1e-4 * 64)


@pytest.mark.parametrize("concentration", [100, 200])
def test_bingham_scores_keep_five_decimals_on_both_sides_of_the_float32_product(concentration):
    (matrix,) = (each.float() for each in parameters(rv.Bingham, 16, 4, concentration))
    x = rv.Bingham(matrix).sample((20,), generator=seeded()).view(-1, 1, 4)
    exact = rv.Bingham(matrix.double()).log_prob(x.double().expand(-1, 16, 4))
    assert_close(rv.Bingham(matrix).log_prob(x).double(), exact, rtol=0, atol=3e-5)


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
@pytest.mark.parametrize(
    ("cls", "dim"), [*zip(CLASSES, (384, 384, 6, 6)), (rv.Bingham, 24)], ids=str
)
def test_memory_is_that_of_the_input_and_the_result(cls, dim, path):
    values = leaves_of(parameters(cls, 100, dim, 1e4), torch.float32)
    x = direction(4096, 1, dim).float()
    with path(), Meter() as meter:
        scores = cls(*values).log_prob(x)
        scores.sum().backward()
    blocks = 3 * 8 * 2**20 if dim == 24 else 0
    assert meter.peak < 8 * (x.nbytes + scores.nbytes) + blocks


@pytest.mark.parametrize("cls", [rv.VonMisesFisher, rv.Bingham], ids=lambda cls: cls.__name__)
def test_one_fit_for_each_row_of_weights(cls):
    x, weights = direction(2000, 12), direction(50, 2000).square()
    with Meter() as meter:
        law = cls.fit(x, weights)
    assert meter.peak < weights.nbytes * 12
    point = double([1] + [0] * 11)
    assert_close(law.log_prob(point)[7], cls.fit(x, weights[7]).log_prob(point))


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
def test_elliptical_scores_take_no_memory_for_each_coordinate(path):
    loc = direction(32, 48).float().requires_grad_()
    tril = torch.linalg.cholesky(covariance(48)).float()
    x = torch.cat([loc.detach() + 1e-3, direction(2016, 48, seed=1).float()])[:, None]
    law = rv.Elliptical(torch.distributions.Gamma(3.0, 1.0), loc, tril)
    with path(), Meter() as meter:
        scores = law.log_prob(x)
        (slope,) = torch.autograd.grad(scores.sum(), loc)
    assert meter.peak < 48 * scores.nbytes
    expected = law.log_prob(x.expand(-1, 32, -1))
    assert_close(scores, expected, rtol=1e-5, atol=1e-4)
    assert_close(slope, torch.autograd.grad(expected.sum(), loc)[0], rtol=1e-4, atol=0.5)


def bingham_components(concentration, dtype):
    """Matrices with a gradient, and rows of data without one."""
    (matrix,) = leaves_of(parameters(rv.Bingham, 16, 4, concentration), dtype)
    return matrix, rv.Bingham(matrix).sample((20,), generator=seeded()).view(-1, 1, 4)


@paths
@pytest.mark.parametrize("concentration", [10, 1e5])
def test_bingham_components_on_fixed_rows_score_as_pair_by_pair(path, concentration, dtype):
    matrix, x = bingham_components(concentration, dtype)
    weights = torch.rand(len(x), 16, generator=seeded(), dtype=dtype)
    with path():
        scores = rv.Bingham(matrix).log_prob(x)
        (slope,) = torch.autograd.grad(scores.mul_(weights).sum(), matrix)
    (wide,) = leaves_of([matrix], torch.float64)
    expected = rv.Bingham(wide).log_prob(x.double().expand(-1, 16, 4)) * weights
    (exact,) = torch.autograd.grad(expected.sum(), wide)
    assert scores.dtype == slope.dtype == dtype
    tolerance = 2e-5 if dtype == torch.float32 else 1e-9
    assert_close(scores.double(), expected, rtol=0, atol=tolerance)
    assert (slope - exact).abs().max() <= tolerance * exact.abs().max()


@paths
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dim", [2, 3, 5, 8])
def test_bingham_components_with_two_eigenvalues_against_mpmath(dim, path, dtype):
    gaps = [0.0, 2.0**-10, 0.5, 3, 20, 2.0**10, 2.0**20, 2.0**40] * 2
    matrix = (-torch.tensor(gaps, dtype=dtype)[:, None] * (torch.arange(dim) > 0)).diag_embed()
    before, x = matrix.clone(), torch.eye(dim, dtype=dtype)[0].expand(200, 1, dim)
    with path():
        scores = rv.Bingham(matrix.requires_grad_()).log_prob(x)
        (slope,) = torch.autograd.grad(scores[0].sum(), matrix)
    exact = double([[float(each) for each in exact_two_level(dim, dim - 1, g)[:2]] for g in gaps])
    tolerance = 1e-6 if dtype == torch.float32 else 1e-12
    assert_close(scores[0].double(), -exact[:, 0], rtol=tolerance, atol=tolerance)
    assert_close(slope[:, 1, 1].double() * (dim - 1), exact[:, 1], rtol=tolerance, atol=0)
    assert torch.equal(matrix, before)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("entry", [-1e30, -1e100, torch.nan])
def test_an_extreme_bingham_component_leaves_the_others_alone(entry):
    matrix, x = bingham_components(10, torch.float64)
    spoiled = matrix.detach().clone()
    spoiled[3] = double([0, entry, entry, entry]).diag()
    scores = rv.Bingham(spoiled.requires_grad_(), validate_args=False).log_prob(x)
    assert_close(scores[:, 4:], rv.Bingham(matrix).log_prob(x)[:, 4:])
    assert_close(scores[:, 3], entry * x[:, 0, 1:].square().sum(-1), equal_nan=True)


def test_rows_of_a_rounded_norm_have_one_slope_with_or_without_their_own_gradient():
    matrix, x = bingham_components(10, torch.float64)
    slopes = [
        torch.autograd.grad(rv.Bingham(matrix).log_prob(rows).mean(), matrix)
        for rows in (x * (1 + 4e-5), (x * (1 + 4e-5)).requires_grad_())
    ]
    assert_close(*slopes, rtol=0, atol=1e-12)


def test_the_slope_of_uniform_bingham_components_is_the_scatter_less_its_mean(dtype):
    matrix, x = torch.zeros(8, 3, 3, dtype=dtype, requires_grad=True), direction(600, 3).to(dtype)
    scores = rv.Bingham(matrix).log_prob(x[:, None])
    assert_close(scores, torch.full_like(scores, -float(mpmath.log(4 * mpmath.pi))))
    (slope,) = torch.autograd.grad(scores.mean(0).sum(), matrix)
    assert_close(slope, (x.T @ x / 600 - torch.eye(3, dtype=dtype) / 3).expand(8, 3, 3))


def test_bingham_components_on_fixed_rows_have_two_derivatives():
    matrix, x = bingham_components(20, torch.float64)

    def score(matrix):
        return rv.Bingham(matrix, validate_args=False).log_prob(x)

    assert gradcheck(score, [matrix], fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(score, [matrix], fast_mode=True)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("tool", ["trace", "compile"])
def test_a_recorded_bingham_mixture_follows_its_matrices_and_rows(tool):
    def score(matrix, x):
        return rv.Bingham(matrix, validate_args=False).log_prob(x)

    first, (matrix, x) = (bingham_components(each, torch.float32) for each in (5, 50))
    if tool == "trace":
        recorded = torch.jit.trace(score, first, check_trace=False)
    else:
        recorded = torch.compile(score, backend="aot_eager", fullgraph=torch.__version__ >= "2.13")
        recorded(*first)
    got, expected = recorded(matrix, x[:300]), score(matrix, x[:300])
    assert_close(got, expected, rtol=0, atol=3e-5)
    slopes = [torch.autograd.grad(each.mean(), matrix)[0] for each in (got, expected)]
    assert_close(*slopes)


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
def test_fixed_rows_spare_a_bingham_mixture_operations(path):
    matrix, x = bingham_components(10, torch.float32)

    def operations(rows):
        with path(), Meter() as meter:
            scores = rv.Bingham(matrix, validate_args=False).log_prob(rows)
            torch.autograd.grad(scores.sum(), matrix)
        return meter.ops.total()

    operations(x)  # constants are made once
    assert operations(x) < operations(x.clone().requires_grad_())
