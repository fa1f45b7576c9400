import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import seeded
from tests.support.tf32 import TF32
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path

SHAPES = [(4, 4), (5, 3), (2, 4), (3, 1), (1, 1)]


def normal(*shape):
    return torch.randn(shape, generator=seeded(), dtype=torch.float64)


def with_singular_values(n, k, values):
    left, _, right = torch.linalg.svd(normal(n, k), full_matrices=False)
    return left * torch.tensor(values, dtype=torch.float64) @ right


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_factors_agree_with_scipy(shape, dtype, device):
    matrices = normal(2, 3, *shape)
    frame, root = rv.polar(matrices.to(device, dtype))
    assert (frame.dtype, root.device.type) == (dtype, device.type)
    assert torch.equal(root, root.mT)
    for index in np.ndindex(2, 3):
        expected = scipy.linalg.polar(matrices[index].numpy())
        assert_right(frame[index].cpu(), expected[0])
        assert_right(root[index].cpu(), expected[1])


@pytest.mark.parametrize(
    "matrix",
    [
        torch.eye(3, dtype=torch.float64),
        torch.eye(4, 2, dtype=torch.float64),
        with_singular_values(4, 3, [2, 2, 0.5]),
        with_singular_values(3, 3, [2, 1 + 1e-13, 1]),
        normal(2, 2, 3),
    ],
    ids=["identity", "axes", "repeated", "nearly repeated", "wide batch"],
)
def test_two_derivatives_in_both_modes_agree_with_differences(matrix):
    inputs = (matrix.clone().requires_grad_(),)
    assert torch.autograd.gradcheck(rv.polar, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(rv.polar, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_a_turn_in_the_plane_has_the_derivatives_of_its_angle():
    def sine(t):  # I + t J has a repeated singular value for every t, and angle atan(t)
        one = torch.ones_like(t)
        return rv.polar(torch.stack([one, -t, t, one]).view(2, 2))[0][1, 0]

    t = torch.tensor([0.0, 0.7], dtype=torch.float64)
    slopes = [(1 + t**2) ** -1.5, -3 * t * (1 + t**2) ** -2.5, (12 * t**2 - 3) * (1 + t**2) ** -3.5]
    function = sine
    for expected in slopes:
        function = torch.func.grad(function)
        assert_right(torch.func.vmap(function)(t), expected)
    assert_right(torch.func.hessian(sine)(t[1]), slopes[1][1])
    with pytest.raises(NotImplementedError, match="torch.func.hessian"):
        torch.func.jacfwd(torch.func.jacfwd(sine))(t[1])


@pytest.mark.parametrize("values", [[3, 1, 0], [0, 0, 0], [1e20, 1e20, 1e15], [1e-25] * 3], ids=str)
def test_singular_huge_and_tiny_matrices_are_still_factored(values, dtype):
    matrix = with_singular_values(4, 3, values).to(dtype)
    frame, root = rv.polar(matrix)
    assert_right(frame.mT @ frame, torch.eye(3))
    assert_close(frame @ root, matrix, rtol=0, atol=1e-5 * max(values))


def test_input_forms_autocast_and_compile():
    matrix = torch.tensor([[3.0, 1.0], [1.0, -2.0], [0.0, 4.0]], requires_grad=True)
    expected = rv.polar(matrix)
    assert_close(rv.polar(matrix.int().tolist()), expected)
    assert_close(rv.polar(matrix.bfloat16()), expected)
    assert_close(rv.polar(matrix.detach().numpy()[::-1])[0], expected[0].flip(0))
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(rv.polar(matrix), expected)
    assert rv.polar(torch.empty(0, 3, 2))[1].shape == (0, 2, 2)

    def loss(x):
        return rv.polar(x, validate_args=False)[0][0].sum()

    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    assert_close(*(torch.autograd.grad(each(matrix), matrix) for each in (compiled, loss)))


def test_bad_matrices_are_refused_or_stay_in_their_own_batch_member():
    matrices = normal(2, 3, 2)
    matrices[0, 0, 0] = torch.nan
    with pytest.raises(ValueError, match="matrix must be finite"):
        rv.polar(matrices)
    with pytest.raises(ValueError, match="matrix must have shape"):
        rv.polar([1.0, 2.0])
    frame, _ = rv.polar(matrices, validate_args=False)
    assert frame[0].isnan().all()
    assert_close(frame[1], rv.polar(matrices[1])[0])


def test_tf32_changes_neither_factor():
    matrix = torch.randn(200, 6, 4, generator=torch.Generator().manual_seed(0))
    with accelerator_path(), TF32():
        frame, root = rv.polar(matrix)
    assert_close(frame.mT @ frame, torch.eye(4).expand(200, 4, 4))
    assert_close(frame @ root, matrix)
