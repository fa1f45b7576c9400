import copy
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import covariance, seeded
from tests.support.values import assert_right
from torchrandvec.core.cpu import blocks

Stats = rv.GaussianStats


class Named(Stats):
    def __init__(self, name, *arguments):
        super().__init__(*arguments)
        self.name = name


def labelled(n, apart):
    """Rows in groups 0 to 3 of 5, far from each other."""
    labels = torch.randint(4, (n,), generator=seeded())
    noise = torch.randn(n, 4, generator=seeded(1), dtype=torch.float64) @ covariance(4)
    return noise + apart * labels[:, None], labels


def assert_groups(stats, data, labels, weights=None):
    data, weights = data.double().numpy(), np.ones(len(data)) if weights is None else weights
    for k in range(stats.batch_shape[0]):
        x, w = data[labels == k], np.asarray(weights)[labels == k]
        mean = np.average(x, 0, w) if len(x) else np.zeros(4)
        assert_right(stats[k].count, w.sum())
        assert_right(stats[k].mean, mean)
        assert_right(stats[k].scatter, (x - mean).T * w @ (x - mean))


def test_large_integers_and_lists_keep_their_digits():
    assert_right(Stats.from_data(1_700_000_000 + np.arange(10)[:, None]).scatter, [[82.5]])
    stats = Stats.from_data([[5411000.1], [5411000.2]])
    assert stats.scatter.dtype == torch.float32
    for each in (stats, Stats(1, [5411000.1], [[0]]).add_at((), [5411000.2])):
        assert each.scatter.item() == pytest.approx(0.005, rel=1e-6)


def test_a_subclass_keeps_its_attributes_when_stored():
    stats = Named(["first"], 2, [1, 2], torch.eye(2))
    for twin in (pickle.loads(pickle.dumps(stats)), copy.deepcopy(stats), copy.copy(stats)):
        assert (type(twin), twin.name, twin.count) == (Named, ["first"], 2)
    assert copy.deepcopy(stats).name is not stats.name


def test_from_labels(dtype, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 1 << 10)
    data, labels = labelled(200, 1e4)
    data, weights = data.to(dtype), torch.rand(200, generator=seeded()).to(dtype)
    assert_groups(Stats.from_labels(data, labels.tolist(), 5), data, labels)
    both = Stats.from_labels(data, torch.stack([labels, 3 - labels]), 5, weights)
    assert (both.batch_shape, both.mean.dtype) == ((2, 5), dtype)
    assert_groups(both[1], data, 3 - labels, weights.double())
    assert_close(both[..., [2, 0]].scatter, both.scatter[:, [2, 0]])
    assert_close(both[both.count > 0].mean, both.mean[:, :4].flatten(0, 1))
    assert Stats.from_labels(data[:0], labels[:0], 3).count.tolist() == [0, 0, 0]


def test_many_moves_of_single_rows_leave_the_statistics_of_the_new_labels():
    data, labels = labelled(12, 0)
    data = data + 1e4
    first = stats = Stats.from_labels(data, labels, 5)
    before = labels.clone()
    for step, label in enumerate(torch.randint(5, (300,), generator=seeded(2))):
        i = step % 12
        stats = stats.add_at(labels[i], data[i], -1).add_at(int(label), data[i])
        labels[i] = label
    assert_groups(stats, data, labels)
    assert_groups(first, data, before)
    for i in range(12):
        stats = stats.add_at(labels[i], data[i], -1)
    assert not stats.mean.any()
    assert not stats.scatter.any()


def test_grouping_and_moving_are_twice_differentiable():
    data, labels = labelled(9, 1)
    prior = rv.NormalInverseWishart(torch.zeros(4), 1, 6, covariance(4))

    def evidence(data, weights):
        stats = Stats.from_labels(data[1:], labels[1:], 5, weights[1:])
        return prior.log_marginal_likelihood(stats.add_at(2, data[0], weights[0])[1:])

    inputs = data.requires_grad_(), (data[:, 0].detach().abs() + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(evidence, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(evidence, inputs, fast_mode=True)


def test_refusals():
    data, labels = labelled(20, 1)
    for bad in (labels - 1, labels + 2, labels / 2):
        with pytest.raises(ValueError, match="labels must be integers from 0 to 4"):
            Stats.from_labels(data, bad, 5)
    with pytest.raises(ValueError, match=r"labels must have shape \(..., 20\)"):
        Stats.from_labels(data, labels[1:], 5)
    stats = Stats.from_labels(data, labels, 5)
    with pytest.raises(ValueError, match="removal must be non-negative"):
        stats.add_at(4, data[0], -1)
    with pytest.raises(ValueError, match=r"row must have shape \(4,\)"):
        stats.add_at(labels, data)
    with pytest.raises(ValueError, match="row must be finite"):
        stats.add_at(0, data[0] / 0)
    with pytest.raises(IndexError):
        stats[0, 0]
