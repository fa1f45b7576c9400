"""Squared distances between all pairs of points."""

import pytest
import torch
from scipy.spatial import distance
from torch.testing import assert_close

from benchmarks.costs import Meter
from tests.support.cases import seeded
from torchrandvec.core.linalg import point_distances
from torchrandvec.core.linalg.point_distances import squared_distances


def leaves(*shapes):
    return [
        (1 + torch.rand(each, generator=seeded(i))).double().requires_grad_()
        for i, each in enumerate(shapes)
    ]


@pytest.mark.parametrize("numbers", [1, 50, 10**6])
@pytest.mark.parametrize("count", [2, 3])
def test_values_and_two_derivatives(numbers, count, monkeypatch):
    monkeypatch.setattr(point_distances, "_NUMBERS_AT_ONCE", numbers)
    inputs = leaves((2, 3, 5), (4, 5), (2, 5))[:count]
    x, y, *units = (each.detach().numpy() for each in inputs)
    expected = distance.cdist(x[1], y, "sqeuclidean", w=units[0][1] ** -2 if units else None)
    assert_close(squared_distances(*inputs)[1], torch.tensor(expected))
    assert torch.autograd.gradcheck(squared_distances, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(squared_distances, inputs, fast_mode=True)


def test_memory_does_not_grow_with_the_dimension(monkeypatch):
    monkeypatch.setattr(point_distances, "_NUMBERS_AT_ONCE", 1)
    (x,) = leaves((200, 40))
    with Meter() as meter:
        squares = squared_distances(x, x)
        squares.sum().backward()
    assert meter.peak < 8 * squares.nbytes
