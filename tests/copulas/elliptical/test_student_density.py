"""The t copula's density for batches of `df`, and both copulas under many sets of parameters."""

import contextlib
import functools
import io
import math

import mpmath
import pytest
import torch
from torch.autograd import gradgradcheck
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import measure
from benchmarks.inputs import correlation, correlations
from tests.copulas import oracles
from tests.support.tf32 import TF32
from torchrandvec.core.backend.device import accelerator_path

DEGREES = [1 / 64, 0.75, 6, 200]
POINT = [2.0**-20, 0.5, 0.875, 1.0625 * 2.0**-20, 0.25]


@pytest.fixture(scope="module", params=[4, 5])
def reference(request):
    """A matrix and a point, and for each df the log density and its slope in `log df`."""
    matrix, u = torch.tensor(correlation(request.param)).float(), POINT[: request.param]
    with mpmath.workdps(40):
        h = mpmath.mpf(1e-12)
        sides = [
            [oracles.elliptical_log_density(u, matrix.tolist(), df * (1 + s)) for s in (h, -h)]
            for df in DEGREES
        ]
        exact = [[float((up + down) / 2), float((up - down) / (2 * h))] for up, down in sides]
    return matrix, u, *torch.tensor(exact, dtype=torch.float64).T


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
def test_density_and_its_slope_in_df_against_mpmath(reference, dtype, path):
    matrix, u, values, slopes = reference
    df = torch.tensor(DEGREES, dtype=dtype, requires_grad=True)
    with path():
        got = rv.TCopula(df, matrix.to(dtype)).log_prob(u)
    tolerance = 4e-6 if dtype == torch.float32 else 1e-13
    assert_close(got.double(), values, rtol=tolerance, atol=tolerance)
    by_log_df = torch.autograd.grad(got.sum(), df)[0] * df
    assert_close(by_log_df.double(), slopes, rtol=5 * tolerance, atol=5 * tolerance)


def test_second_derivatives_at_the_centre_and_at_tied_extremes():
    u = torch.tensor([[0.5, 0.5, 0.5], [0.25, 0.75, 0.5], [0.1, 0.1, 0.6]], dtype=torch.float64)
    df, tril = u.new_tensor([3, 0.3, 40]), torch.linalg.cholesky(torch.tensor(correlation(3)))

    def score(df, tril, u):
        return rv.TCopula(df, scale_tril=tril.tril(), validate_args=False).log_prob(u)

    assert gradgradcheck(score, [each.requires_grad_() for each in (df, tril, u)], fast_mode=True)


@pytest.mark.parametrize("shared", [False, True], ids=["own df", "one df"])
def test_a_mixture_in_blocks_agrees_with_each_component_alone(shared):
    u = torch.rand(3000, 6, dtype=torch.float64, requires_grad=True)
    matrices = correlations(16, 6).double().requires_grad_()
    df = (u.new_tensor(4) if shared else torch.logspace(-1, 2, 16).double()).requires_grad_()
    weights = torch.rand(3000, 16, dtype=torch.float64)
    together = rv.TCopula(df, matrices).log_prob(u[:, None])
    alone = [rv.TCopula(*each).log_prob(u) for each in zip(df.expand(16), matrices)]
    found = [
        (scores, *torch.autograd.grad(scores, (df, matrices, u), weights))
        for scores in (together, torch.stack(alone, -1))
    ]
    assert_close(*found, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("arguments", [(), (4.5,)], ids=["gaussian", "t"])
def test_many_correlation_matrices_take_the_memory_of_their_scores(arguments):
    u, matrices = torch.rand(2048, 1, 16).clamp_min(1e-6), correlations(256, 16).requires_grad_()
    family = rv.TCopula if arguments else rv.GaussianCopula

    def step():
        family(*arguments, matrices, validate_args=False).log_prob(u).sum().backward()

    assert measure(step, warm_up=False).peak < 4 * 2048 * 256 * 16  # one array of n K d


@pytest.mark.parametrize("count", [3, 70_000])
def test_one_seed_gives_one_draw_with_and_without_gradients(count):
    law = rv.TCopula(torch.tensor([0.05, 4.5], requires_grad=True), correlations(2, 4))
    draws = [
        draw((count,), generator=torch.Generator().manual_seed(1))
        for draw in (law.sample, law.rsample)
    ]
    assert_close(*draws, rtol=1e-4, atol=0)


def test_tf32_leaves_draws_and_correlations_valid_and_densities_close():
    law = rv.TCopula(4.5, scale_tril=torch.linalg.cholesky(correlations(8, 5)))
    with accelerator_path(), TF32():
        u = law.sample((500,))
        rounded = rv.TCopula(4.5, law.correlation_matrix).log_prob(u)
    assert_close(rounded, law.log_prob(u), rtol=0, atol=0.05)


def test_the_cdf_and_the_transforms_follow_df_under_the_tracer():
    def results(df, matrix, u):
        law = rv.TCopula(df, matrix)
        pair = law.marginal([0, 2]).cdf(u[:, :2])
        return law.cdf(u, num_points=64), pair, law.rosenblatt(u), law.inverse_rosenblatt(u)

    def inputs(df, member, u):
        return torch.tensor(df, requires_grad=True), correlations(2, 3)[member], torch.tensor(u)

    first = inputs(20.0, 0, [[0.2, 0.5, 0.7]])
    traced = torch.jit.trace(results, first, check_trace=False)
    for df in (0.02, 500.0, math.inf):
        later = inputs(df, 1, [[0.9, 0.3, 0.01]])
        with torch.jit.optimized_execution(False):
            found = traced(*later), results(*later)
        slopes = [torch.autograd.grad(sum(map(torch.sum, each)), later[0]) for each in found]
        assert_close(*found)
        assert_close(*slopes)


def test_the_rosenblatt_transform_in_many_dimensions_takes_bounded_memory():
    law, kept = rv.TCopula(0.05, torch.tensor(correlation(100)), validate_args=False), []
    u = law.sample((800,))
    meter = measure(lambda: kept.append(law.rosenblatt(u)), warm_up=False)
    assert meter.peak < 800 * 100 * 100 * 8  # one array of n d d
    assert_close(law.inverse_rosenblatt(kept[0]), u)


def test_a_large_mixture_with_a_df_for_each_component_keeps_no_quantiles():
    u, matrices, kept = torch.rand(4096, 1, 16).clamp_min(1e-6), correlations(48, 16), []
    df = torch.linspace(2, 9, 48, requires_grad=True)
    law = rv.TCopula(df, matrices, validate_args=False)

    def step():
        kept.append(torch.autograd.grad(law.log_prob(u).sum(), df)[0])

    assert measure(step, warm_up=False).peak < 2 * 4 * 4096 * 48 * 16  # kept, it would be over 8
    alone = rv.TCopula(df[5], matrices[5]).log_prob(u).sum()
    assert_close(kept[0][5], torch.autograd.grad(alone, df)[0][5], rtol=1e-4, atol=0)


@pytest.mark.parametrize("first_call", [contextlib.nullcontext, torch.inference_mode])
@pytest.mark.parametrize("change", [0, 50])
def test_a_law_in_use_follows_its_df_like_a_new_one(first_call, change, dtype):
    df = torch.tensor([0.75, 6], dtype=dtype, requires_grad=True)
    tril = torch.linalg.cholesky(torch.tensor(correlation(3), dtype=dtype))
    used = rv.TCopula(df, scale_tril=tril)

    def step(law, shape):
        u = law.rsample(shape, generator=torch.Generator().manual_seed(0))
        scores = law.log_prob(u)
        with torch.no_grad():
            unmoved = law.log_prob(u)
        return u, scores, unmoved, *torch.autograd.grad(scores.sum(), df)

    with first_call():
        used.log_prob(used.sample())
    for shape in [(), (5,), (2, 3), ()]:
        df.data += change
        assert_close(
            step(used, shape), step(rv.TCopula(df, scale_tril=tril), shape), rtol=0, atol=0
        )


class Pair(torch.nn.Module):
    """A t copula whose correlation alone is learned."""

    def __init__(self):
        super().__init__()
        self.rho = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

    def forward(self, u, rho=None):
        rho = self.rho if rho is None else rho
        tril = torch.stack([rho * 0 + 1, rho * 0, rho, (1 - rho * rho).sqrt()]).view(2, 2)
        return rv.TCopula(3.0, scale_tril=tril, validate_args=False).log_prob(u).sum()


def derivative_in_rho(u, order):
    def log_density(rho):
        return oracles.elliptical_log_density(u.tolist(), [[1, rho], [rho, 1]], 3)

    with mpmath.workdps(40):
        return torch.tensor(float(mpmath.diff(log_density, 0.5, order, h=1e-8)), dtype=u.dtype)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("tool", ["trace without gradients", "saved trace", "export"])
def test_a_recorded_density_keeps_its_slope_in_the_correlations(tool):
    model, u = Pair(), torch.tensor([0.2, 0.9], dtype=torch.float64)
    if tool == "export":
        if torch.__version__ < "2.13":
            pytest.skip("older releases of torch cannot export a distribution")
        model = torch.export.export(model, (u,)).module()
    elif tool == "saved trace":
        model = torch.jit.load(io.BytesIO(torch.jit.trace(model, u).save_to_buffer()))
    else:
        with torch.no_grad():
            model = torch.jit.trace(model, u)
    assert_close(torch.autograd.grad(model(u), model.rho)[0], derivative_in_rho(u, 1))


def test_forward_mode_twice_in_the_correlations():
    u, jacfwd = torch.tensor([0.2, 0.9], dtype=torch.float64), torch.func.jacfwd
    score = functools.partial(Pair(), u)
    assert_close(jacfwd(jacfwd(score))(u.new_tensor(0.5)), derivative_in_rho(u, 2))
