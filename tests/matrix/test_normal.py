import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import covariance
from tests.support.laws import assert_mean
from tests.support.values import assert_right


def example(seed=0):
    loc = torch.linspace(seed, 3, 12, dtype=torch.float64).view(4, 3)
    return rv.MatrixNormal(loc, covariance(4, seed), covariance(3, seed + 5))


def stacked(law):
    """The same law from torch, through the Kronecker product."""
    kron = torch.kron(law.col_covariance.contiguous(), law.row_covariance.contiguous())
    return MultivariateNormal(law.loc.T.flatten(), kron)


def test_reference_value(dtype):
    columns = [[1, 0.3, 0], [0.3, 2, 0.4], [0, 0.4, 1.5]]
    law = rv.MatrixNormal(torch.zeros(2, 3, dtype=dtype), [[2, 0.5], [0.5, 1]], columns)
    assert_right(law.log_prob([[1, 0, -1], [0.5, 2, 0]]), -8.918793181071548)


@pytest.mark.parametrize(("n", "p"), [(1, 4), (20, 10), (200, 200)])
def test_density_and_entropy_agree_with_scipy(n, p, dtype):
    arguments = [each.to(dtype) for each in (torch.randn(n, p), covariance(n), covariance(p, 1))]
    law = rv.MatrixNormal(*arguments)
    reference = stats.matrix_normal(*(each.double().numpy() for each in arguments))
    x = law.sample((4,))
    assert_right(law.log_prob(x), reference.logpdf(x.double().numpy()))
    assert_right(law.entropy(), reference.entropy())


def test_draws_have_the_kronecker_covariance():
    law = example()
    z = (law.sample((100_000,)) - law.loc).mT.flatten(1)
    assert_mean(z[:, :, None] * z[:, None], stacked(law).covariance_matrix, "covariance")


def test_vec_and_divergence_agree_with_the_stacked_law():
    p, q = example(), example(1)
    assert_close(p.vec().loc, stacked(p).loc)
    assert_close(p.vec().covariance_matrix, stacked(p).covariance_matrix)
    assert_right(kl_divergence(p, q), kl_divergence(stacked(p), stacked(q)))
    assert p.expand([2]).vec().batch_shape == kl_divergence(p, q.expand([2])).shape == (2,)


def test_affine():
    law, left, right = example(), torch.randn(2, 4).double(), torch.randn(3, 2).double()
    mapped = law.affine(left, right, 1.0)
    assert_close(mapped.mean, left @ law.loc @ right + 1)
    assert_close(mapped.row_covariance, left @ law.row_covariance @ left.T)
    assert_close(mapped.col_covariance, right.T @ law.col_covariance @ right)
    assert_close(law.affine(right=right).row_covariance, law.row_covariance)
    with pytest.raises(ValueError, match="left must have no more rows"):
        law.affine(torch.randn(5, 4))


def test_batch_shape_comes_from_one_factor():
    rows = torch.eye(15).repeat(2, 1, 1)
    law = rv.MatrixNormal(torch.zeros(15, 3), row_scale_tril=rows, col_scale_tril=torch.eye(3))
    assert (law.batch_shape, law.sample().shape) == ((2,), (2, 15, 3))


def test_refusals():
    with pytest.raises(ValueError, match=r"row_covariance must have shape \(..., 2, 2\)"):
        rv.MatrixNormal(torch.zeros(2, 3), torch.eye(3), torch.eye(2))
    with pytest.raises(ValueError, match="exactly one of col_covariance or col_scale_tril"):
        rv.MatrixNormal(torch.zeros(2, 3), torch.eye(2))
    with pytest.raises(ValueError, match="row_scale_tril must be lower triangular"):
        rv.MatrixNormal(torch.zeros(2, 2), None, torch.eye(2), row_scale_tril=torch.ones(2, 2))
    with pytest.raises(ValueError, match="one event shape"):
        kl_divergence(example(), example().affine(torch.eye(4)[:2]))
