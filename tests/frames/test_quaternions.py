import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import seeded


def hard_quaternions():
    """Random ones, the identity, half turns, and ones within 1e-9 of those."""
    q = torch.randn(6, 50, 4, generator=seeded(), dtype=torch.float64)
    q[1, :, 0], q[2, :, 0] = 0, 1e-9
    q[3, :, 1:] *= 1e-9
    q[4, :4], q[5, :2] = torch.eye(4), torch.tensor([[1.0, 1, 1, 1], [0, 1, -1, 0]])
    return q / q.norm(dim=-1, keepdim=True)


def by_scipy(q):
    rows = np.roll(q.reshape(-1, 4).numpy(), -1, 1)
    return torch.from_numpy(Rotation.from_quat(rows).as_matrix()).view(*q.shape[:-1], 3, 3)


def test_both_conversions_agree_with_scipy_at_every_rotation(dtype):
    q, close = hard_quaternions(), {"rtol": 0, "atol": 4 * torch.finfo(dtype).eps}
    assert_close(rv.quaternion_to_matrix(q.to(dtype)), by_scipy(q).to(dtype), **close)
    back = rv.matrix_to_quaternion(by_scipy(q).to(dtype))
    assert (back[..., 0] >= 0).all()
    assert_close(back, (q * (q * back).sum(-1, keepdim=True).sign()).to(dtype), **close)


@pytest.mark.parametrize("length", [-3, 1e-200, 1e200])
def test_every_multiple_of_a_quaternion_is_one_rotation(length):
    q = hard_quaternions()[0]
    assert_close(rv.quaternion_to_matrix(length * q), by_scipy(q), rtol=0, atol=1e-14)


def test_gradients_hold_at_half_turns_and_at_the_identity():
    q = hard_quaternions()[:, :2].clone().requires_grad_()
    assert torch.autograd.gradcheck(rv.quaternion_to_matrix, q)
    back = rv.matrix_to_quaternion(rv.quaternion_to_matrix(q))
    pull = torch.randn(q.shape, generator=seeded(1), dtype=q.dtype)
    along_sphere = pull - q * (q * pull).sum(-1, keepdim=True)
    expected = along_sphere * (q * back).sum(-1, keepdim=True)
    assert_close(torch.autograd.grad(back, q, pull)[0], expected)


def test_a_printed_rotation_gives_the_quaternion_of_the_nearest_one():
    printed = by_scipy(hard_quaternions()[0]).round(decimals=4)
    left, _, right = torch.linalg.svd(printed)
    assert_close(by_scipy(rv.matrix_to_quaternion(printed)), left @ right, rtol=0, atol=1e-8)


def test_empty_batches_and_lists():
    assert rv.matrix_to_quaternion(rv.quaternion_to_matrix(torch.ones(0, 4))).shape == (0, 4)
    quarter = rv.matrix_to_quaternion([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    assert_close(quarter, torch.tensor([1.0, 0, 0, 1]) / math.sqrt(2))


NO_ROTATIONS = {
    "each of length 1": [[1.1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "at right angles": [[1, 0.6, 0], [0, 0.8, 0], [0, 0, 1]],
    "not a reflection": [[0, 1, 0], [1, 0, 0], [0, 0, 1]],
    "NaN": [[math.nan] * 3] * 3,
}


@pytest.mark.parametrize("how", NO_ROTATIONS)
def test_a_matrix_that_is_no_rotation_is_told_how_it_fails(how):
    matrices = torch.eye(3).repeat(6, 1, 1)
    matrices[4] = torch.tensor(NO_ROTATIONS[how])
    gaussian = rv.IsotropicGaussianSO3(torch.eye(3), 1.0)
    for name, call in [
        ("rotation", rv.matrix_to_quaternion),
        ("value", rv.MatrixFisher(torch.eye(3)).log_prob),
        ("x", rv.MatrixFisher.fit),
        ("loc", lambda loc: rv.IsotropicGaussianSO3(loc, 1.0)),
        ("value", gaussian.log_prob),
        ("value", gaussian.score),
    ]:
        with pytest.raises(ValueError, match=rf"^{name} must be .*{how}.* at index \(4,"):
            call(matrices)


def test_other_refusals():
    for message, call in {
        "q must be a non-zero quaternion": lambda: rv.quaternion_to_matrix([[1] * 4, [0] * 4]),
        "q must be finite": lambda: rv.quaternion_to_matrix([1, 0, 0, math.inf]),
        "q must have shape": lambda: rv.quaternion_to_matrix([1, 0, 0]),
        "rotation must have shape": lambda: rv.matrix_to_quaternion(torch.eye(4)),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
