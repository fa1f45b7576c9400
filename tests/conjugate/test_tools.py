"""The updates on a device, under TF32 and under the JIT tracer."""

import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import measure
from tests.support.cases import covariance, seeded
from tests.support.mock_device import second_device
from tests.support.tf32 import TF32
from torchrandvec.core.backend.device import accelerator_path

ROWS = torch.randn(40, 5, generator=seeded()) @ covariance(5).float() + 100
LABELS = torch.arange(40) % 3


def results(rows, labels):
    """Everything that takes data, from priors of plain numbers, which follow the data."""
    x, y = rows.split([3, 2], -1)
    mean = rv.NormalInverseWishart([0, 1], 1, 4, [[2, 1], [1, 3]])
    regression = rv.MatrixNormalInverseWishart(
        [[0, 1]] * 3, covariance(3).tolist(), 4, [[2, 1], [1, 3]]
    )
    stats = rv.GaussianStats.from_labels(y, labels, 4).add_at(0, y[0], -1).add_at(3, y[0])
    post = regression.posterior(x, y, x[:, 0].abs() / 100)
    return (
        mean.predictive_log_prob(y[0], stats),
        mean.log_marginal_likelihood(stats[1:] - stats[3]),
        mean.posterior(y).expected_log_likelihood(y),
        regression.log_marginal_likelihood(rv.GaussianStats.from_data(rows)),
        post.predictive(x).mean,
        post.expected_log_likelihood(x, y),
        post.coefficient_marginal().variance,
        regression.conjugate_update(post)[1],
    )


def with_gradient(rows, labels):
    rows = rows.clone().requires_grad_()
    found = results(rows, labels)
    return *found, torch.autograd.grad(sum(each.sum() for each in found), rows)[0]


def test_on_a_device():
    with second_device() as device:
        found = with_gradient(ROWS.double().to(device), LABELS.to(device))
        assert {each.device.type for each in found} == {device.type}
        found = [each.cpu() for each in found]
    assert_close(found, with_gradient(ROWS.double(), LABELS), rtol=1e-6, atol=1e-6)


def test_tf32_leaves_the_updates_alone():
    with accelerator_path(), TF32():
        found = results(ROWS, LABELS)
    assert_close(found, results(ROWS, LABELS), rtol=2e-3, atol=1e-4)
    assert_close(found[3], results(ROWS, LABELS)[3])


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_holds_for_other_data():
    traced = torch.jit.trace(results, (ROWS.double() - 100, LABELS), check_trace=False)
    other = ROWS.double().flip(0) + 1e3, LABELS.flip(0)
    assert_close(traced(*other), results(*other), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("validate", [False, True])
def test_an_update_waits_only_to_validate(validate):
    x, y = ROWS.split([3, 2], -1)
    prior = rv.MatrixNormalInverseWishart(
        torch.zeros(3, 2), torch.eye(3), 4, torch.eye(2), None, validate
    )
    assert measure(lambda: prior.posterior(x, y)).waits.total() == validate
