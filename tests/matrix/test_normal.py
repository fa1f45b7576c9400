import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import covariance, seeded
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


def test_precisions_stand_in_for_covariances():
    law = example()
    rows, cols = law.row_covariance.inverse(), law.col_covariance.inverse()
    twin = rv.MatrixNormal(law.loc, row_precision=rows, col_precision=cols)
    x = twin.sample((3,))
    assert_right(twin.log_prob(x), stacked(law).log_prob(x.mT.flatten(1)))
    assert_close((law.row_precision, law.col_precision), (rows, cols))
    with pytest.raises(ValueError, match="row_precision must be positive definite"):
        rv.MatrixNormal(law.loc, row_precision=torch.ones(4, 4), col_precision=cols)


def test_fit_solves_the_likelihood_equations(dtype):
    units = torch.tensor([1e-3, 1, 1e3], dtype=dtype)
    x = example().sample((2, 9), generator=seeded()).to(dtype) * units
    law = rv.MatrixNormal.fit(x)
    assert (law.batch_shape, law.loc.dtype) == ((2,), dtype)
    z, rows, cols = x.double() - x.double().mean(1, True), law.row_covariance, law.col_covariance
    assert_right(law.loc / units, x.double().mean(1) / units)
    assert_right(rows.diagonal(0, 1, 2).sum(-1), [4.0, 4.0])
    assert_right(rows, (z @ cols.double().inverse()[:, None] @ z.mT).mean(1) / 3)
    expected = (z.mT @ rows.double().inverse()[:, None] @ z).mean(1) / 4
    assert_right(cols / units.outer(units), expected / units.outer(units))


def test_fit_is_differentiable_and_refuses_what_has_no_maximum():
    x = example().sample((8,), generator=seeded())
    assert torch.autograd.gradcheck(
        lambda x: rv.MatrixNormal.fit(x).col_covariance, x.clone().requires_grad_(), fast_mode=True
    )
    for bad in (x[:1], x[:2], x[..., [0, 1, 1]], torch.cat([x, x.sum(1, True)], 1).float()):
        with pytest.raises(ValueError, match="no maximum-likelihood covariances"):
            rv.MatrixNormal.fit(bad)
