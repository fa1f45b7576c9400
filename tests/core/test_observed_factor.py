"""Factors of the observed blocks of a scale matrix, against NumPy row by row."""

import contextlib

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.support.cases import covariance, seeded
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.linalg.observed import ObservedFactor


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
@pytest.mark.parametrize(("rows", "d"), [(3, 5), (40, 4), (40, 9), (40, 70)])
def test_every_way_of_sharing_patterns_gives_each_row_its_own_block(rows, d, path):
    matrices = torch.stack([covariance(d), covariance(d, 1)])
    observed = (torch.rand(6, 1, d, generator=seeded()) < 0.6)[torch.arange(rows) % 6]
    observed[0] = False
    x = torch.randn(rows, 1, d, generator=seeded(1), dtype=torch.float64)
    with path():
        factor = ObservedFactor(torch.linalg.cholesky(matrices), observed)
        forms = factor.whiten(x.masked_fill(~observed, torch.nan)).square().sum(-1)
        means = factor.complete(x, torch.zeros_like(x))
    for i, k in np.ndindex(min(rows, 8), 2):
        seen, matrix = observed[i, 0].numpy(), matrices[k].numpy()
        block, known = matrix[seen][:, seen], x[i, 0].numpy()[seen]
        solved = np.linalg.solve(block, known)
        assert_close(factor.half_log_det[i, k].item(), np.linalg.slogdet(block)[1].item() / 2)
        assert_close(forms[i, k].item(), (known @ solved).item())
        assert_close(means[i, k].numpy(), matrix[:, seen] @ solved)
