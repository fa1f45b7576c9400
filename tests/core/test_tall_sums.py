"""The routes for many short rows, against plain products and sums."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.support.cases import seeded
from torchrandvec.core import linalg
from torchrandvec.core.cpu import blocks, tall_sums


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=seeded())


def test_tall_products_agree_with_plain_ones():
    left, right = normal(2, 5003, 7), normal(5003, 7)
    assert_close(tall_sums.column_sums(left), left.sum(-2))
    assert_close(tall_sums.cross_products(left, right), left.mT @ right)


@pytest.mark.parametrize("d", [1, 2, 3, 4, 16, 17])
def test_products_and_sums_of_short_rows_with_their_gradients(d):
    matrix, rows = normal(d + 1, d).requires_grad_(), normal(3, 1500, d).requires_grad_()
    routes = [
        (linalg.matvec, lambda m, x: x @ m.mT),
        (linalg.strided_matvec, lambda m, x: x @ m.mT),
        (lambda m, x: linalg.row_sums(x * m[0]), lambda m, x: x @ m[0]),
    ]
    for route, plain in routes:
        with torch.no_grad():
            assert_close(route(matrix, rows), plain(matrix, rows))
        sides = (f(matrix, rows).sin().sum() for f in (route, plain))
        assert_close(*(torch.autograd.grad(each, (matrix, rows)) for each in sides))
    assert linalg.matvec(matrix, rows).is_contiguous()


@pytest.mark.parametrize("rows", [4096, 20_011])
@pytest.mark.parametrize("spike", [0, 1e6])
def test_centred_sums_give_the_scatter_far_from_zero(rows, spike, dtype, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 1 << 13)
    data = normal(2, rows, 3) + (1e9 if dtype == torch.float64 else 1e3)
    data[:, ::16] += spike  # the worst case for a centre taken from some of the rows
    data = data.to(dtype)
    before, wide = data.clone(), data.numpy().astype(np.longdouble)
    centre, first, second = tall_sums.centred_sums(data)
    mean = wide.mean(1)
    z = wide - mean[:, None]
    scatter = second - first[..., None] * first[:, None] / rows
    np.testing.assert_allclose(centre + first / rows, mean, rtol=0, atol=1e-15 * float(wide.max()))
    right = z.swapaxes(1, 2) @ z
    np.testing.assert_allclose(scatter, right, rtol=0, atol=1e-13 * float(right.max()))
    assert torch.equal(data, before)
