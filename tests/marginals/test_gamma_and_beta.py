"""Gamma and beta marginals by tables and point by point, on both paths and in both dtypes."""

import contextlib

import mpmath
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

from benchmarks.accuracy.special import BETA, GAMMA
from benchmarks.costs import measure
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.marginals import lookup
from torchrandvec.special.tails import Tails

COPIES = {"one by one": 1, "table": 200}
# Each has points within the tables' reach and beyond it.
LAWS = [
    ((2**-10,), [1e-30, 1e-12, 0.5, 3, 60, 1e9, 1e20]),
    ((2.5,), [1e-30, 1e-9, 0.1, 2.5, 3.1, 1e3, 1e20]),
    ((1e4,), [1e-20, 10, 9900, 10001, 10500, 1e6, 1e25]),
    ((0.25, 0.5), [1e-30, 1e-9, 0.01, 0.5, 0.7, 0.99, 1 - 2**-24]),
    ((6.5, 40.0), [1e-30, 1e-9, 0.07, 0.14, 0.5, 0.9, 1 - 2**-24]),
    ((300.0, 2**-7), [1e-30, 1e-12, 1e-3, 0.5, 0.99, 0.9999, 1 - 2**-24]),
]


def build(*shapes):
    return dist.Gamma(*shapes, 1.0) if len(shapes) == 1 else dist.Beta(*shapes)


def exact_log_odds(x, *shapes):
    lower, tail, _ = (GAMMA if len(shapes) == 1 else BETA).exact(x, *shapes)
    return mpmath.log(tail / (1 - tail)) * (1 if lower else -1)


def reference(points, shapes):
    """The log odds, and their derivatives in the point and in each shape."""
    rows = []
    with mpmath.workdps(70):
        for x in points.tolist():
            here, step = [mpmath.mpf(each) for each in (x, *shapes)], mpmath.mpf(10) ** -22
            value = exact_log_odds(*here)
            moved = [
                [e * (1 + step * (i == j)) for i, e in enumerate(here)] for j in range(len(here))
            ]
            slopes = [(exact_log_odds(*at) - value) / (step * e) for at, e in zip(moved, here)]
            rows.append([float(each) for each in (value, *slopes)])
    return torch.tensor(rows, dtype=torch.float64).T


@pytest.mark.parametrize(("shapes", "points"), LAWS, ids=[str(shapes) for shapes, _ in LAWS])
def test_tails_quantiles_and_slopes_against_mpmath(shapes, points, dtype):
    points = torch.tensor(points, dtype=dtype)
    log_odds, by_point, *by_shape = reference(points, shapes)
    rtol = 5e-6 if dtype == torch.float32 else 1e-11
    for path in (contextlib.nullcontext, accelerator_path):
        for copies in COPIES.values():
            leaves = [torch.full((7,), each, dtype=dtype, requires_grad=True) for each in shapes]
            x = points.clone().requires_grad_()
            with path():
                got = lookup.tails(build(*leaves), x.expand(7 * copies, 7)).log_odds[0]
                slopes = torch.autograd.grad(got.sum(), [x, *leaves])
                given = Tails.of_log_odds(log_odds.to(dtype).expand(7 * copies, 7))
                back = lookup.quantile(build(*leaves), given)[0, :6]
                shifts = torch.autograd.grad(back.sum(), leaves)
            assert_close(got.double(), log_odds, rtol=rtol, atol=rtol)
            assert_close(slopes[0].double(), by_point, rtol=max(rtol, 1e-8), atol=0)
            for slope, expected in zip(slopes[1:], by_shape):
                assert_close(slope.double(), expected, rtol=max(rtol, 1e-8), atol=0)
            # The rounding of the log odds moves the quantile too.
            slack = 1 + (log_odds.abs() + 1) / (by_point * points)
            assert ((back / points[:6] - 1).abs() < rtol * slack[:6]).all()
            for shift, expected in zip(shifts, by_shape):
                error = (shift / (-expected / by_point) - 1).abs()
                assert (error < max(rtol, 1e-10) * slack)[:6].all()


def test_each_member_of_a_batch_reads_its_own_table():
    shapes = torch.tensor([[0.5], [torch.nan], [30.0]], dtype=torch.float64)
    law = dist.Beta(shapes, torch.tensor([1e-20, 4.0]).double(), validate_args=False)
    tails = Tails.of_log_odds(torch.linspace(-60, 9, 9000).double()[:, None, None])
    few = Tails(*(side[::100] for side in tails))
    x = lookup.quantile(law, tails)
    assert x[:, 1].isnan().all()
    assert_close(x[::100], lookup.quantile(law, few), rtol=1e-10, atol=0, equal_nan=True)
    assert_close(lookup.tails(law, x).log_odds[:, ::2, 1], tails.log_odds[:, 0].expand(-1, 2))


@pytest.mark.parametrize("tool", ["trace", "compile"])
def test_tables_follow_their_shapes_under_a_tool(tool):
    def step(shapes, log_odds):
        law = dist.Gamma(shapes, torch.ones_like(shapes), validate_args=False)
        x = lookup.quantile(law, Tails.of_log_odds(log_odds))
        return x + lookup.tails(law, 2 * x).log_odds

    log_odds = torch.linspace(-40, 40, 400)[:, None]
    near, far = (torch.tensor(each, requires_grad=True) for each in ([2.0, 3.0], [0.9, 500.0]))
    if tool == "trace":
        recorded = torch.jit.trace(step, (near, log_odds / 40), check_trace=False)
    else:
        recorded = torch.compile(step, backend="aot_eager", fullgraph=torch.__version__ >= "2.13")
    with torch.jit.optimized_execution(False):
        got, expected = recorded(far, log_odds), step(far, log_odds)
    assert_close(got, expected, rtol=1e-5, atol=1e-5)
    slopes = [torch.autograd.grad(each.sum(), far) for each in (got, expected)]
    assert_close(*slopes, rtol=1e-5, atol=0)


def test_a_shape_for_each_point_needs_bounded_memory_forward_and_backward():
    def peak(count):
        shapes = torch.linspace(0.5, 9, count).requires_grad_()
        x = torch.full((count,), 0.3)

        def step():
            lookup.tails(dist.Beta(shapes, shapes), x).log_odds.sum().backward()

        return measure(step, warm_up=False).peak

    assert peak(60_000) - peak(30_000) < 40 * 4 * 30_000
