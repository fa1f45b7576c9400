"""Polya's urn against its step-by-step definition."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats

import torchrandvec as rv
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right


def chance(path, counts, exponent):
    counts, total = counts.copy(), 1.0
    for color in path:
        total *= counts[color] ** exponent / (counts**exponent).sum()
        counts[color] += 1
    return total


@pytest.mark.parametrize("exponent", [0, 0.5, 1, 2.5])
def test_every_short_path_has_its_probability(exponent):
    counts, paths = np.array([0.5, 1, 1.5]), list(itertools.product(range(3), repeat=3))
    expected = torch.tensor([chance(path, counts, exponent) for path in paths])
    urn = rv.PolyaUrn(counts, 3, exponent)
    assert_right(urn.log_prob(paths), expected.log())
    codes = urn.sample((200_000,), generator=seeded()) @ torch.tensor([9, 3, 1.0]).double()
    assert_mean((codes[:, None] == torch.arange(27)).double(), expected, "path frequencies")


def test_the_limiting_share_from_one_ball_of_each_is_uniform():
    urn = rv.PolyaUrn([1, 1], 400)
    counts = urn.counts(urn.sample((5000,), generator=seeded()))[:, -1]
    assert (counts.sum(-1) == 402).all()
    assert stats.kstest(counts[:, 0] / 402, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("exponent", [2, 500])
def test_above_exponent_one_a_colour_takes_all(exponent):
    urn = rv.PolyaUrn([1, 1], 1000, exponent)
    x = urn.sample((400,), generator=seeded())
    late = x[:, 500:].mean(-1)
    assert (torch.minimum(late, 1 - late) < 0.01).double().mean() > 0.95
    assert_mean(late, 0.5, "the winner")
    assert urn.log_prob(x).isfinite().all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rv.PolyaUrn([1, 0], 3), "initial_counts must be positive"),
        (lambda: rv.PolyaUrn(1, 3), "initial_counts must have shape"),
        (lambda: rv.PolyaUrn([1, 1], 3, -1), "exponent must be non-negative"),
        (lambda: rv.PolyaUrn([1, 1], 2).log_prob([0, 2]), "value must be"),
        (lambda: rv.PolyaUrn([1, 1], 2).counts([0, 0.5]), "value must be"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
