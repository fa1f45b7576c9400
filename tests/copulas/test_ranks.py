"""Rank statistics against SciPy and against their definitions."""

import contextlib
import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from tests.support.values import assert_right
from torchrandvec.copulas.ranks.counting import count_inversions
from torchrandvec.copulas.ranks.statistics import (
    kendall_tau,
    pearson,
    pseudo_observations,
    spearman_rho,
)
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.cpu import blocks

ORACLES = {pearson: stats.pearsonr, spearman_rho: stats.spearmanr, kendall_tau: stats.kendalltau}
each_statistic = pytest.mark.parametrize("statistic", ORACLES, ids=lambda f: f.__name__)
each_path = pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])


def data(shape, ties, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=shape) @ rng.normal(size=(shape[-1], shape[-1]))
    if ties:
        x[..., 1:] = x[..., 1:].round()
        x[..., 0, :], x[..., 1, :] = -9, 9
    return x


def expected(statistic, x):
    return [[ORACLES[statistic](a, b).statistic for a in x.T] for b in x.T]


@each_statistic
@each_path
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("n", [2, 3, 64, 65, 777])
def test_agrees_with_scipy(statistic, path, ties, n):
    x = data((n, 3), ties)
    with path():
        assert_right(statistic(x), expected(statistic, x))


@each_statistic
def test_batches_dtypes_and_devices(statistic, dtype, device, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 100)
    x = torch.tensor(data((2, 4, 4, 4), ties=True)).to(device, dtype)
    before = x.clone()
    with torch.device("meta"):
        result = statistic(x)
    assert (result.dtype, result.device.type) == (dtype, device.type)
    assert torch.equal(result, result.mT)
    assert (result.diagonal(dim1=-2, dim2=-1) == 1).all()
    assert torch.equal(x, before)
    for member in [(0, 1), (1, 3)]:
        assert_right(result[member].cpu(), expected(statistic, x[member].double().cpu().numpy()))
    assert statistic(x[:0]).shape == (0, 4, 4, 4)
    assert statistic(x[0, 0, :, :1]).tolist() == [[1]]


@each_path
@pytest.mark.parametrize("ties", [False, True])
def test_pseudo_observations_are_average_ranks(path, ties):
    x = data((2, 50, 3), ties)
    ranks = stats.rankdata(x, axis=1) / 51
    with path():
        assert_right(pseudo_observations(x), ranks)
        assert_right(pseudo_observations(x[0, :, 1]), ranks[0, :, 1])
        assert pseudo_observations(x[:, :0]).shape == (2, 0, 3)
        assert pseudo_observations([[3.0], [3.0]]).tolist() == [[0.5], [0.5]]


def test_inversions_of_every_short_permutation():
    for n in range(1, 7):
        rows = list(itertools.permutations(range(n)))
        counts = [sum(a > b for a, b in itertools.combinations(row, 2)) for row in rows]
        assert count_inversions(torch.tensor(rows)).tolist() == counts


@pytest.mark.parametrize("ties", [False, True])
def test_kendall_on_a_million_rows(ties):
    x = data((1_000_000, 2), ties)
    assert_right(kendall_tau(x)[0, 1], stats.kendalltau(*x.T).statistic)


@pytest.mark.parametrize("function", [*ORACLES, pseudo_observations])
def test_input_forms(function):
    x = (data((30, 3), ties=True) * 10).round()
    clean = function(torch.tensor(x))
    reversed_view = x[::-1].copy()[::-1]
    reversed_view.setflags(write=False)
    frame = pd.DataFrame(x)
    for form in [frame, frame.astype({0: "Int64", 1: "Float64"}), reversed_view]:
        assert_close(function(form), clean)
    for form in [x.tolist(), x.astype(int), torch.tensor(x).long(), torch.tensor(x).half()]:
        assert_close(function(form), clean.float())


@pytest.mark.parametrize("statistic", [spearman_rho, kendall_tau])
def test_conversion_invents_no_ties(statistic):
    steps = np.array([[0, 0], [1, 2], [2, 1], [3, 3]])
    forms = [(1 + 1e-12 * steps).tolist(), 2**60 + steps, torch.tensor(2**60 + steps)]
    for form in [*forms, pd.DataFrame(2**60 + steps), (2**40 + steps).tolist()]:
        assert_right(statistic(form), expected(statistic, steps))


def test_close_huge_integers_are_told_apart():
    steps = np.array([[0, 1], [1, 2], [2, 4]])
    for x in (2**60 + steps, steps.astype(np.uint64) + np.uint64(2**63 - 1)):
        assert_right(pearson(x), np.corrcoef(steps.T))
        assert_right(pseudo_observations(x)[:, 0], [0.25, 0.5, 0.75])


def test_infinities_have_ranks_but_no_moments():
    x = [[-np.inf, 1], [0, 3], [np.inf, 2]]
    assert_right(kendall_tau(x)[0, 1], 1 / 3)
    with pytest.raises(ValueError, match="x must be finite"):
        pearson(x)


def test_pearson_far_from_the_origin_and_at_extreme_scales():
    x = (data((200, 3), ties=False) * 8).round()
    right = expected(pearson, x)
    for moved in [x + 1e15, x * 1e200, x * 1e-200, (x + 1e7).astype(np.float32)]:
        assert_right(pearson(moved), right)


def test_pearson_is_differentiable():
    assert torch.autograd.gradcheck(pearson, torch.tensor(data((6, 3), False), requires_grad=True))


@each_statistic
def test_refusals(statistic):
    for x, message in [
        ([[1, 2], [np.nan, 3], [2, 1]], r"x must be free of NaN, but got nan at index \(1, 0\)"),
        ([[1, 2], [3, 2]], "column 1 is constant"),
        ([[[1, 2], [3, 4]], [[1, 2], [1, 4]]], r"column 0 of batch member \(1,\) is constant"),
        ([[1, 2]], "at least 2 rows"),
        ([1, 2, 3], r"x must have shape \(..., n, d\)"),
        (pd.DataFrame({"a": [1, 2], "b": ["u", "v"]}), "x must hold real numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            statistic(x)


def test_pseudo_observations_refuse_nan_and_single_numbers():
    with pytest.raises(ValueError, match="NaN"):
        pseudo_observations([[1.0], [np.nan]])
    with pytest.raises(ValueError, match="x must have shape"):
        pseudo_observations(1.0)


@pytest.mark.parametrize(
    "hold",
    [
        lambda x: x.tolist(),
        lambda x: x.astype(np.uint32),
        lambda x: torch.from_numpy(x.astype(np.uint32)),
        lambda x: pd.DataFrame(x).astype("Int64"),
        lambda x: pd.DataFrame(x).astype("UInt64"),
        lambda x: pd.DataFrame(x + 2**62).astype("Int64"),
        lambda x: pd.DataFrame(x.astype(np.uint64) + np.uint64(2**63)),
        lambda x: (x + 2**62).tolist(),
    ],
)
def test_large_consecutive_integers_keep_their_ranks_in_every_container(hold):
    x = hold(1_700_000_000 + np.array([[0, 1], [1, 0], [2, 2]]))
    assert pseudo_observations(x)[:, 0].tolist() == [0.25, 0.5, 0.75]
    assert kendall_tau(x)[0, 1].item() == pytest.approx(1 / 3)


@pytest.mark.parametrize("n", [2, 40, 41, 700])
def test_kendalls_tau_of_many_columns_with_ties(n):
    x = torch.randn(2, n, 60, generator=torch.Generator().manual_seed(0)).double()
    x = x if n == 2 else x.cumsum(-1).round()
    got = kendall_tau(x)
    assert torch.equal(got, got.mT)
    for i, j in [(0, 1), (7, 59), (30, 31)]:
        assert_right(got[1, i, j], stats.kendalltau(x[1, :, i], x[1, :, j]).statistic)


@pytest.mark.parametrize("shape", [(10_000, 10_000), (3, 100_000)])
def test_kendalls_tau_refuses_at_once_what_could_not_finish(shape):
    x = torch.arange(float(shape[0]))[:, None].expand(shape)
    with pytest.raises(ValueError, match=r"at most 2e\+11 rows times pairs .* 4e\+09 entries"):
        kendall_tau(x)
