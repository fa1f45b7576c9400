"""Many vectors under many locations and factors, against SciPy's solver."""

import contextlib
import itertools

import numpy as np
import pytest
import torch
from scipy.linalg import solve_triangular
from torch.testing import assert_close

from benchmarks.costs import Meter
from tests.support.cases import covariance, seeded
from torchrandvec.core import linalg
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.linalg import pairwise

PATHS = [contextlib.nullcontext, accelerator_path]


def mixture(d, count, rows, apart, dtype):
    """Rows near one location each, `apart` standard deviations from the others."""
    tril = torch.linalg.cholesky(torch.stack([covariance(d, seed) for seed in range(count)]))
    loc = apart * (10 + torch.randn(count, d, generator=seeded(), dtype=torch.float64))
    x = loc.repeat(rows // count, 1) + torch.randn(rows, d, generator=seeded(1))
    return tril.to(dtype), x[:, None].to(dtype), loc.to(dtype)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(("d", "shared"), [(4, False), (20, False), (20, True)])
@pytest.mark.parametrize("apart", [1, 1e4])
def test_distances_keep_their_digits_far_from_the_origin(path, d, shared, apart, dtype):
    tril, x, loc = mixture(d, 8, 512, apart, dtype)
    tril = tril[0] if shared else tril
    assert linalg.crossed(x.shape[:-1], loc.shape[:-1])
    with path():
        got = linalg.mahalanobis(tril, x, loc)
    pairs = zip(tril.double().expand(8, d, d).numpy(), loc.double().numpy())
    white = [solve_triangular(a, (x[:, 0].double().numpy() - b).T, lower=True) for a, b in pairs]
    tolerance = 3e-6 if dtype == torch.float32 else 1e-11
    np.testing.assert_allclose(got, np.square(white).sum(1).T, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("shared", [False, True])
def test_two_derivatives_in_a_batch_of_mixtures(path, shared, monkeypatch):
    monkeypatch.setattr(pairwise, "BLOCK_ELEMENTS", 4096)
    tril, x, loc = mixture(4, 8, 512, 1, torch.float64)
    inputs = tril[0] if shared else tril, x.view(2, 256, 1, 4), torch.stack([loc, -loc])[:, None]
    inputs = [each.clone().requires_grad_() for each in inputs]

    def derivatives(function):
        total = function(inputs[0].tril(), *inputs[1:]).log1p().mean()
        first = torch.autograd.grad(total, inputs, create_graph=True)
        return first, torch.autograd.grad(sum(each.square().sum() for each in first), inputs)

    expected = derivatives(lambda a, v, b: (a.inverse() @ (v - b)[..., None]).square().sum((3, 4)))
    with path():
        assert_close(derivatives(linalg.mahalanobis), expected, rtol=1e-9, atol=1e-12)


def test_factor_of_rows_keeps_what_the_product_would_lose():
    rows = torch.tensor([[1, 1e-10, 0], [1, 0, 1e-10]], dtype=torch.float64)
    for each in (rows, rows.clone().requires_grad_()):
        assert linalg.factor_of_rows(each)[1, 1].item() == pytest.approx(2**0.5 * 1e-10, rel=1e-9)
    wide = torch.randn(2, 3, 5, generator=seeded(), dtype=torch.float64, requires_grad=True)
    assert_close(linalg.factor_of_rows(wide), torch.linalg.cholesky(wide @ wide.mT))
    assert torch.autograd.gradcheck(linalg.factor_of_rows, wide, fast_mode=True)
    assert torch.autograd.gradgradcheck(linalg.factor_of_rows, wide, fast_mode=True)


@pytest.mark.parametrize(("d", "shared"), [(16, False), (64, False), (64, True)])
def test_no_tensor_holds_every_difference(d, shared, dtype):
    tril, x, loc = mixture(d, 64, 2048, 1, dtype)
    inputs = [each.requires_grad_() for each in (tril[0] if shared else tril, loc)]
    with accelerator_path(), Meter() as meter:
        form = linalg.mahalanobis(inputs[0], x, inputs[1])
        form.sum().backward()
    # The direct formula holds four such tensors at once.
    assert meter.peak < d * form.nbytes * (1.5 if d == 16 else 0.5)


@pytest.mark.parametrize("transposed", itertools.product([False, True], repeat=2))
@pytest.mark.parametrize("shapes", [((50, 1), (4,)), ((50,), (4, 1)), ((3, 50, 1), (3, 1, 4))])
def test_inner_products_do_not_depend_on_the_layout(shapes, transposed):
    left, right = (
        torch.randn(7, *shape).movedim(0, -1) if flag else torch.randn(*shape, 7)
        for shape, flag in zip(shapes, transposed)
    )
    assert_close(linalg.inner(left, right), (left * right).sum(-1))
