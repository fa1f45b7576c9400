"""On a device, solvers get no more at once than CUDA is known to handle."""

from unittest import mock

import torch
from torch.testing import assert_close

from torchrandvec.core import linalg
from torchrandvec.core.backend.device import accelerator_path


def test_eigh_takes_16_000_matrices_at_a_time():
    root = torch.randn(2, 20_000, 2, 2, dtype=torch.float64)
    matrix = root + root.mT
    with accelerator_path(), mock.patch("torch.linalg.eigh", wraps=torch.linalg.eigh) as solver:
        values, axes = linalg.eigh(matrix)
    assert [len(call.args[0]) for call in solver.call_args_list] == [16_000, 16_000, 8_000]
    assert_close(axes * values[..., None, :] @ axes.mT, matrix)


def test_a_triangular_solve_takes_fewer_than_524_280_right_hand_sides():
    tril = torch.tensor([[[2.0, 0.0], [1.0, 3.0]]] * 2, dtype=torch.float64)
    columns = torch.randn(2, 2, 600_000, dtype=torch.float64)
    spy = mock.patch("torch.linalg.solve_triangular", wraps=torch.linalg.solve_triangular)
    with accelerator_path(), spy as solver:
        assert_close(tril @ linalg.solve_triangular(tril, columns, upper=False), columns)
        rows = linalg.solve_triangular(tril, columns.mT, upper=False, left=False)
    assert_close(rows @ tril, columns.mT)
    assert max(max(call.args[1].shape) for call in solver.call_args_list) < 524_280
