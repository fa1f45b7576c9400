import pytest
import torch
from torch.testing import assert_close

from torchrandvec.core import linalg
from torchrandvec.core.linalg import triangular


def triangles(*shape):
    noise = torch.randn(*shape, shape[-1], dtype=torch.float64).tril() / shape[-1]
    return noise + torch.diag_embed(2 + torch.rand(*shape, dtype=torch.float64) + 3 / shape[-1])


@pytest.mark.parametrize("d", [1, 2, 5, 30, 49])
@pytest.mark.parametrize("other_batch", [(), (3,), (100, 3)], ids=str)
def test_kernels_agree_with_lapack(d, other_batch):
    a, b = triangles(100, 3, d), triangles(*other_batch, d)
    vectors = torch.randn(100, 3, d, dtype=torch.float64)
    before = a.clone(), b.clone(), vectors.clone()
    assert_close(triangular.cholesky(a @ a.mT), a)
    assert_close(triangular.gram(a), a @ a.mT)
    assert_close(triangular.invert(a), a.inverse())
    unrolled = triangular.cholesky(a @ a.mT)  # with the batch innermost in memory
    assert_close(triangular.mahalanobis(unrolled, vectors), linalg.mahalanobis(a, vectors))
    assert torch.equal(triangular.gram(a), triangular.gram(a).mT)
    assert_close(triangular.squares_below_diagonal(a), a.tril(-1).square().sum((-2, -1)))
    for left, right in ((a, b), (b, a)):
        assert_close(triangular.multiply(left, right), left @ right)
        assert_close(triangular.solve_left(left, right), left.inverse() @ right)
        assert_close(triangular.solve_right(left, right), left @ right.inverse())
        expected = (left.inverse() @ vectors[..., None]).square().sum((-2, -1))
        assert_close(triangular.mahalanobis(left, vectors), expected)
    assert all(map(torch.equal, before, (a, b, vectors)))


@pytest.mark.parametrize("count", [2, 300])
def test_a_failed_factorisation_is_nan_for_that_member_alone(count):
    matrices = torch.eye(3).repeat(count, 1, 1)
    matrices[1, 2, 2] = -1
    failed = linalg.half_log_det(triangular.cholesky(matrices)).isnan()
    assert failed.nonzero().tolist() == [[1]]
