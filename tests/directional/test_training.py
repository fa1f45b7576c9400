"""Long float32 runs, from the uniform law to a very tight one."""

import contextlib

import pytest
import torch
from torch.distributions import kl_divergence
from torch.nn.functional import normalize

import torchrandvec as rv

STEPS = 2000


def von_mises_fisher(output, concentration):
    return rv.VonMisesFisher(normalize(output, dim=-1), concentration)


def bingham(output, concentration):
    axis = normalize(output, dim=-1)
    return rv.Bingham(concentration[:, None, None] * (axis[:, :, None] * axis[:, None, :]))


@pytest.mark.parametrize(("make", "dim"), [(von_mises_fisher, 16), (bingham, 4)])
def test_gradients_stay_finite_from_zero_concentration_to_1e5(make, dim):
    """Every other step runs under bfloat16 autocast, and so passes a half-precision direction."""
    inputs, targets = torch.eye(8), rv.UniformSphere(dim).sample((8,))
    network, uniform = torch.nn.Linear(8, dim), rv.UniformSphere(dim)
    schedule = torch.cat([torch.zeros(10), torch.logspace(-6, 5, STEPS - 10)])
    for step, level in enumerate(schedule):
        concentration = level.repeat(8).requires_grad_()
        with torch.autocast("cpu", torch.bfloat16) if step % 2 else contextlib.nullcontext():
            law = make(network(inputs), concentration)
            x = law.rsample()
            penalty = law.log_prob(x) if step % 20 > 1 else kl_divergence(law, uniform)
        loss = (1e-3 * penalty - (x * targets).sum(-1).square()).sum()
        gradients = torch.autograd.grad(loss, [network.weight, concentration])
        assert all(each.isfinite().all() for each in (loss, *gradients)), f"at {level}"
        with torch.no_grad():
            network.weight -= 0.02 * gradients[0]
    assert (law.mode * targets).sum(-1).abs().min() > 0.99
