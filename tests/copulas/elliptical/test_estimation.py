"""The search for `df`, against SciPy's optimiser on SciPy's densities."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import Meter
from benchmarks.inputs import correlation, correlations


def loss(parameters, u):
    df, rho = math.exp(parameters[0]), math.tanh(parameters[1])
    x = stats.t.ppf(u, df)
    joint = stats.multivariate_t.logpdf(x, shape=[[1, rho], [rho, 1]], df=df)
    return (stats.t.logpdf(x, df).sum(-1) - joint).mean()


def test_a_batch_of_pairs_reaches_each_maximum():
    truth = rv.TCopula([0.4, 1.5, 5, 9], correlations(4, 2).double())
    u = truth.sample((600,)).movedim(0, 1)
    fitted = rv.TCopula.fit(u)
    for rows, df, matrix in zip(u.numpy(), fitted.df, fitted.correlation_matrix):
        best = optimize.minimize(loss, [0.5, 0], (rows,), method="Powell", tol=1e-8)
        ours = [df.log().item(), matrix[0, 1].atanh().item()]
        assert loss(ours, rows) <= best.fun + 1e-10
        np.testing.assert_allclose(ours, best.x, atol=1e-3)


def test_the_search_stops_at_its_smallest_df_with_a_warning():
    u = rv.TCopula(0.02, torch.tensor(correlation(3))).sample((300,))
    with pytest.warns(RuntimeWarning, match="df falls below 0.1"):
        assert rv.TCopula.fit(u).df == 0.1


def test_seeking_df_takes_a_few_times_the_work_of_holding_it():
    u, moved = rv.TCopula(4.5, torch.tensor(correlation(100))).sample((1000,)), []
    for df in (4.5, None):
        with Meter() as meter:
            fitted = rv.TCopula.fit(u, df)
        moved.append(meter.bytes)
    assert 0.12 * moved[1] < moved[0] and abs(fitted.df - 4.5) < 0.3


@pytest.mark.parametrize("family", [rv.GaussianCopula, rv.TCopula])
def test_lists_are_read_at_full_precision_and_inference_mode_changes_nothing(family):
    u = rv.TCopula(3, torch.tensor(correlation(3))).sample((200,))
    u[0] = 1 - 1e-12  # float32 would round this to 1
    with torch.inference_mode():
        fitted = family.fit(u.tolist())
    assert_close(fitted.scale_tril, family.fit(u).scale_tril.float())


@pytest.mark.parametrize(
    "search", [rv.TCopula.fit, lambda u: rv.GaussianCopula.from_kendall_tau(u[0, 0], repair=True)]
)
def test_a_search_refuses_to_be_frozen_by_the_tracer(search):
    with pytest.raises(NotImplementedError, match="until it has converged"):
        torch.jit.trace(lambda u: search(u).scale_tril, torch.rand(20, 2))
