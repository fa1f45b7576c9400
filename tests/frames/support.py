"""Checks that the laws on rotations share."""

import torch

from tests.support.cases import seeded
from tests.support.laws import THRESHOLD


def turns(vectors):
    """The rotation by the length of each vector about it."""
    vectors = torch.as_tensor(vectors, dtype=torch.float64)
    identity = torch.eye(3, dtype=torch.float64).expand(*vectors.shape, 3)
    return torch.linalg.matrix_exp(torch.linalg.cross(identity, vectors[..., None, :]))


LEFT, RIGHT = turns([[0.3, -1.2, 0.8], [2.0, 0.5, -0.4]])


def assert_gradients_agree(build, loss, count, dtype=torch.float64):
    """The pathwise and score-function derivatives of the mean of `loss` under `build(t)`, at 0.

    Each of 50 groups of draws has its own `t`. Returns the derivative and the error of the gap.
    """
    t = torch.zeros(50, dtype=dtype, requires_grad=True)
    law = build(t)
    x = law.rsample((count // 50,), generator=seeded())
    losses = loss(x.double())
    (pathwise,) = torch.autograd.grad(losses.mean(0).sum(), t, retain_graph=True)
    weighted = (losses - losses.mean()).detach() * law.log_prob(x.detach())
    (by_score,) = torch.autograd.grad(weighted.mean(0).sum(), t)
    gap = pathwise - by_score
    error = gap.std() / len(gap) ** 0.5
    assert gap.mean().abs() < THRESHOLD * error, f"{pathwise.mean()} against {by_score.mean()}"
    return pathwise.mean(), error
