"""The Gaussian and t copulas with some coordinates unobserved or reflected."""

import itertools
import math

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.inputs import correlation
from torchrandvec.special.tails import Tails

MATRIX = torch.tensor(correlation(5))
POINT = torch.tensor([0.02, 0.9, 0.4, 0.15, 0.7], dtype=torch.float64)
degrees = pytest.mark.parametrize("df", [0.3, 4.5, math.inf])


def copula(df):
    return rv.GaussianCopula(MATRIX) if df == math.inf else rv.TCopula(df, MATRIX)


def hidden(observed):
    return Tails.of(torch.where(observed, POINT, 0.5))


@degrees
def test_the_density_of_every_pattern_is_that_of_its_coordinates(df):
    patterns = torch.tensor(list(itertools.product([False, True], repeat=5)))
    single, expected = stats.t(df), [0.0]
    for kept in patterns[1:]:
        x = single.ppf(POINT[kept].numpy())
        joint = stats.multivariate_t(shape=MATRIX[kept][:, kept].numpy(), df=df)
        expected.append(joint.logpdf(x) - single.logpdf(x).sum())
    got = copula(df)._log_prob_observed(hidden(patterns), patterns)
    assert_close(got, got.new_tensor(expected), rtol=1e-8, atol=1e-8)


@degrees
def test_missing_coordinates_are_drawn_from_their_conditional_law(df):
    observed = torch.tensor([True, True, False, False, False]).expand(20_000, 5)
    u = copula(df)._draw_missing(hidden(observed), observed, None).probability
    assert_close(u[:, :2], POINT[:2].expand(20_000, 2))
    for column in copula(df).rosenblatt(u.clamp(1e-300, 1 - 1e-16))[:, 2:].T:
        assert stats.kstest(column.numpy(), "uniform").pvalue > 1e-3


@degrees
def test_reflecting_a_coordinate_takes_its_part_from_the_marginal_cdf(df):
    law, u = copula(df).marginal([0, 1, 2]), POINT[1:4]
    other = torch.stack([u[0], 1 - u[1], u[2]])
    expected = law.marginal([0, 2]).cdf(u[::2]) - law.cdf(other)
    assert_close(rv.RotatedCopula(law, [1]).cdf(u), expected, rtol=0, atol=2e-5)


def test_a_row_with_nothing_observed_is_uniform_where_its_points_overflow():
    observed = torch.zeros(20_000, 5, dtype=torch.bool)
    u = copula(0.002)._draw_missing(hidden(observed), observed, None).probability
    assert stats.kstest(u[:, 3].numpy(), "uniform").pvalue > 1e-3
