"""What the laws on the sphere ask of a device, and that they work there."""

import numpy as np
import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.device_costs import cost_of
from tests.directional.support import direction
from tests.support.cases import covariance, seeded
from tests.support.mock_device import second_device
from tests.support.tf32 import TF32
from torchrandvec.core.backend.device import accelerator_path

# The most operations, traffic and peak: of 1e5 draws, of their density, and of a step of 256 laws.
BUDGETS = {
    rv.VonMisesFisher: ((63, 60, 6), (52, 6, 6), (200, None, 63)),
    rv.PowerSpherical: ((63, 60, 6), (52, 10, 6), (200, None, 63)),
    rv.Bingham: ((80, 80, 12), (38, 18, 12), (286, None, 200)),
    rv.AngularCentralGaussian: ((80, 80, 12), (38, 17, 12), (286, None, 200)),
}
FITTED = [rv.VonMisesFisher, rv.Bingham, rv.AngularCentralGaussian]


def parameters(cls, dim, *batch):
    if cls in (rv.VonMisesFisher, rv.PowerSpherical):
        return direction(*batch, dim).float(), torch.full(batch, 10.0)
    return (5 * covariance(dim).float().repeat(*batch, 1, 1),)


@pytest.mark.parametrize("dim", [4, 5, 6])
@pytest.mark.parametrize("cls", BUDGETS, ids=lambda cls: cls.__name__)
def test_budgets(cls, dim):
    law = cls(*parameters(cls, dim), validate_args=False)
    x = law.sample((100_000,))
    leaves = [each.requires_grad_() for each in parameters(cls, dim, 256)]

    def step():
        law = cls(*leaves, validate_args=False)
        torch.autograd.grad(law.log_prob(law.rsample()).sum(), leaves)

    costs = [
        cost_of(lambda: law.sample((100_000,)), x.nbytes),
        cost_of(lambda: law.log_prob(x), x.nbytes),
        cost_of(step, x[:256].nbytes),
    ]
    assert [each.waits for each in costs] == [0, 0, cls is rv.Bingham]
    for cost, (operations, traffic, peak) in zip(costs, BUDGETS[cls]):
        assert cost.operations <= operations, cost
        assert traffic is None or cost.traffic <= traffic, cost
        assert cost.peak <= peak, cost


@pytest.mark.parametrize("cls", BUDGETS, ids=lambda cls: cls.__name__)
@pytest.mark.parametrize("batch", [(), (3,)], ids=str)
def test_tf32_changes_no_draw(cls, batch):
    law = cls(*parameters(cls, 5, *batch))
    with accelerator_path():
        expected = law.sample((200,), generator=seeded())
        with TF32():
            assert torch.equal(law.sample((200,), generator=seeded()), expected)


@pytest.mark.parametrize("cls", FITTED, ids=lambda cls: cls.__name__)
def test_fit_on_a_device(cls):
    x, weights = direction(2, 30, 4), direction(30).square()
    expected = cls.fit(x, weights).log_prob(x[:, 0])
    with second_device() as device:
        rows = x.to(device)
        got = cls.fit(rows, weights.to(device)).log_prob(rows[:, 0]).cpu()
    assert_close(got, expected)


@pytest.mark.parametrize("cls", FITTED, ids=lambda cls: cls.__name__)
def test_half_precision_rows_are_accepted_beside_float64_weights(cls):
    x = direction(50, 8).half()
    law = cls.fit(x, np.ones(50))
    assert_close(law.log_prob(x), cls.fit(x).log_prob(x).double(), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("cls", list(BUDGETS)[:3], ids=lambda cls: cls.__name__)
def test_the_uniform_law_follows_the_other_side_of_a_divergence(cls):
    def both_ways(law):
        uniform = rv.UniformSphere(3)
        return torch.stack([kl_divergence(law, uniform), kl_divergence(uniform, law)])

    values = parameters(cls, 3, 2)
    with second_device() as device:
        got = both_ways(cls(*(each.to(device) for each in values)))
        assert got.device == device
        got = got.cpu()
    assert_close(got, both_ways(cls(*values)))
