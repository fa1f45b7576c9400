import warnings
from functools import partial

import mpmath
import numpy as np
import pandas
import pyro.distributions
import pytest
import torch
from scipy import stats
from torch.distributions import kl_divergence
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchrandvec as rv
from tests.support.cases import covariance, seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right

PAIRS = [(rv.Wishart, stats.wishart), (rv.InverseWishart, stats.invwishart)]
FAMILIES = [rv.Wishart, rv.InverseWishart, rv.WishartCholesky, rv.InverseWishartCholesky]


def test_reference_values(dtype):
    scale = torch.tensor([[2, 1], [1, 3]], dtype=dtype)
    law = rv.InverseWishart(8, scale)
    assert_right(law.log_prob([[1, 0.5], [0.5, 2]]), -7.464696357173529)
    assert_mean(law.sample((400_000,)).double(), scale / 5, "mean")
    variance = rv.InverseWishart(6, torch.tensor([[2, 0.5], [0.5, 1]], dtype=dtype)).variance
    assert variance[0, 1].item() == pytest.approx(0.20138889, abs=1e-7)


@pytest.mark.parametrize(("cls", "oracle"), PAIRS)
@pytest.mark.parametrize(("d", "count"), [(2, 3), (5, 300), (30, 300), (60, 2)])
def test_density_and_moments_agree_with_scipy(cls, oracle, d, count, dtype):
    scale, df = covariance(d).to(dtype), d + 6.5
    law, reference = cls(df, scale), oracle(df, scale.double().numpy())
    x = law.sample((count,))
    assert_right(law.log_prob(x), reference.logpdf(x.double().permute(1, 2, 0).numpy()))
    assert_right(law.mean, reference.mean())
    assert_right(law.mode, reference.mode())
    assert_right(law.variance, reference.var())


def test_one_by_one_matrices_are_gamma_variables():
    scale = torch.tensor([[1.7]], dtype=torch.float64)
    scalars = [stats.gamma(1.6, scale=3.4), stats.invgamma(1.6, scale=0.85)]
    for (cls, _), scalar in zip(PAIRS, scalars):
        law = cls(3.2, scale)
        assert_right(law.log_prob([[0.8]]), scalar.logpdf(0.8))
        assert_right(law.entropy(), scalar.entropy())
        assert stats.kstest(law.sample((200_000,)).flatten(), scalar.cdf).pvalue > 1e-4


def test_entropy_agrees_with_scipy():
    scale = covariance(4)
    assert_right(rv.Wishart(7.5, scale).entropy(), stats.wishart(7.5, scale.numpy()).entropy())


@pytest.mark.parametrize("d", [3, 20, 50])
def test_quadratic_forms_of_draws_are_chi_square(d):
    scale, v, df = covariance(d), torch.linspace(-1, 2, d).double(), d + 1.5
    count = 300_000 // d**2 + 2000
    x = rv.Wishart(df, scale).sample((count,))
    assert stats.kstest(v @ x @ v / (v @ scale @ v), "chi2", (df,)).pvalue > 1e-4
    x = rv.InverseWishart(df, scale).sample((count,))
    assert stats.kstest(v @ scale @ v / (v @ x @ v), "chi2", (df - d + 1,)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("dtype", "df"), [(torch.float32, 1e6), (torch.float64, 5e3), (torch.float64, 1e11)]
)
def test_density_at_large_df(dtype, df):
    law = rv.Wishart(df, scale_tril=torch.tensor([[1, 0], [0.5, 2]], dtype=dtype))
    x = rv.WishartCholesky(df, scale_tril=law.scale_tril).mode
    with mpmath.workdps(50):
        c, nu = mpmath.matrix(x.tolist()), mpmath.mpf(df)
        scale = mpmath.matrix([[1, 0.5], [0.5, 4.25]])
        product = scale**-1 * c * c.T
        expected = (nu - 3) * mpmath.log(mpmath.det(c)) - (product[0, 0] + product[1, 1]) / 2
        expected -= nu * mpmath.log(2) + nu / 2 * mpmath.log(4) + mpmath.log(mpmath.pi) / 2
        expected -= mpmath.loggamma(nu / 2) + mpmath.loggamma((nu - 1) / 2)
    assert_right(law.log_prob(x @ x.T), float(expected))


@pytest.mark.parametrize(
    ("cls", "matrix_cls"),
    [(rv.WishartCholesky, rv.Wishart), (rv.InverseWishartCholesky, rv.InverseWishart)],
)
def test_factor_density_includes_the_jacobian_and_peaks_at_the_mode(cls, matrix_cls):
    law, index = cls(7.5, covariance(4)), tuple(torch.tril_indices(4, 4))
    factor = law.sample()

    def squared(entries):
        lower = torch.zeros_like(factor).index_put(index, entries)
        return (lower @ lower.T)[index]

    jacobian = torch.autograd.functional.jacobian(squared, factor[index]).slogdet().logabsdet
    expected = matrix_cls(7.5, covariance(4)).log_prob(factor @ factor.T) + jacobian
    assert_right(law.log_prob(factor), expected)
    mode = law.mode.clone().requires_grad_()
    assert_right(torch.autograd.grad(law.log_prob(mode), mode)[0][index], torch.zeros(10))


@pytest.mark.parametrize("cls", FAMILIES)
def test_divergence_and_its_gradient_in_df(cls):
    df = torch.tensor(9.0, dtype=torch.float64, requires_grad=True)
    p, q = cls(df, covariance(4)), cls(6.5, covariance(4, 1))
    x = p.sample((200_000,))
    with torch.no_grad():
        assert_mean(p.log_prob(x) - q.log_prob(x), kl_divergence(p, q), "KL")
    assert_right(kl_divergence(p, p), 0.0)
    assert torch.autograd.gradcheck(lambda v: kl_divergence(cls(v, covariance(4)), q), df)
    assert kl_divergence(p.expand([2, 1]), q.expand([3])).shape == (2, 3)


def test_wishart_stands_in_for_torchs():
    scale = covariance(4)
    forms = {
        "covariance_matrix": scale,
        "precision_matrix": scale.inverse(),
        "scale_tril": torch.linalg.cholesky(scale),
    }
    df = torch.tensor([5.5, 9.0], dtype=torch.float64)
    for name, value in forms.items():
        ours, theirs = (
            cls(df, **{name: value}) for cls in (rv.Wishart, torch.distributions.Wishart)
        )
        for attribute in ("df", "mean", "mode", "variance", *forms):
            assert_close(getattr(ours, attribute), getattr(theirs, attribute))
        x = ours.rsample((3,), max_try_correction=0)
        assert_close(ours.log_prob(x), theirs.log_prob(x), rtol=1e-6, atol=1e-6)
        assert_close(kl_divergence(ours, ours.expand([2])), torch.zeros_like(df))


def test_no_draw_is_redrawn_or_warned_about():
    law = rv.Wishart(14, torch.eye(4))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        x = law.sample((100_000,), generator=seeded())
    factor = rv.WishartCholesky(14, torch.eye(4)).sample((100_000,), generator=seeded())
    assert_close(x, factor @ factor.mT)


@pytest.mark.parametrize("cls", FAMILIES)
@pytest.mark.parametrize("excess", [-0.5, 0.0])
@pytest.mark.parametrize("d", [1, 3, 12])
def test_float32_draws_near_the_lowest_df_stay_in_the_support(cls, excess, d):
    law = cls(torch.tensor(d + excess, requires_grad=True), covariance(d).float())
    for x in (law.sample((200_000 // d**2,)), law.rsample((1000,))):
        assert law.support.check(x).all()
        with torch.no_grad():
            assert law.log_prob(x).isfinite().all()


def test_a_draw_that_overflows_is_an_error():
    with pytest.raises(ValueError, match="overflows torch.float32"):
        rv.InverseWishart(1.01, 100 * torch.eye(2)).sample((1000,))


def test_moments_that_do_not_exist():
    law = rv.InverseWishart([2.5, 3.0, 4.5, 5.5], torch.eye(2))
    assert law.mean[:, 0, 0].isinf().tolist() == [True, True, False, False]
    assert law.mean[:, 0, 1].isnan().tolist() == [True, True, False, False]
    assert law.variance[:, 0, 0].isnan().tolist() == [True, True, False, False]
    assert law.variance[2:, 0, 0].isinf().tolist() == [True, False]
    assert rv.Wishart(2.5, torch.eye(2)).mode.isnan().all()


def test_affine_and_fit():
    scale, matrix = covariance(4), torch.randn(2, 3, 4, dtype=torch.float64)
    law = rv.Wishart(6.5, scale)
    assert_close(law.affine(matrix).mean, 6.5 * matrix @ scale @ matrix.mT)
    x = law.sample((2, 50))
    fitted = rv.Wishart.fit(x, 6.5).covariance_matrix.clone().requires_grad_()
    rv.Wishart(6.5, fitted[:, None]).log_prob(x).sum().backward()
    assert_right(fitted.grad, np.zeros((2, 4, 4)))
    with pytest.raises(ValueError, match="C must be of full row rank"):
        law.affine([[1, 2, 3, 4], [2, 4, 6, 8]])
    with pytest.raises(ValueError, match="matrices must be positive definite"):
        rv.Wishart.fit(-x, 6.5)


@pytest.mark.parametrize("cls", FAMILIES)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((5, [[0.8, 0.2], [0.1, 1.4]]), "matrix must be symmetric"),
        ((5, [[1, 2], [2, 1]]), "matrix must be positive definite"),
        ((1, torch.eye(2)), "df must be greater than d - 1 = 1, but got 1"),
        ((torch.inf, torch.eye(2)), "df must be finite"),
        ((5, torch.ones(2, 3)), r"must have shape \(..., d, d\)"),
        ((5,), "exactly one of .* none"),
        ((5, torch.eye(2), torch.eye(2)), "exactly one of .* and"),
        (([5, 6], torch.eye(2).expand(3, 2, 2)), "must broadcast"),
    ],
)
def test_refusals(cls, arguments, message):
    with pytest.raises(ValueError, match=message):
        cls(*arguments)


@pytest.mark.parametrize("d", [3, 6])
@pytest.mark.parametrize(("entry", "cause"), [((0, 1), "symmetric"), ((2, 2), "positive definite")])
def test_one_bad_value_in_a_large_batch_is_found(d, entry, cause):
    x = torch.eye(d).repeat(1000, 1, 1)
    x[(700, *entry)] = -0.5
    with pytest.raises(ValueError, match=f"value must be {cause}"):
        rv.InverseWishart(9, torch.eye(d)).log_prob(x)


def test_asymmetry_from_rounding_is_accepted():
    scale = covariance(5).float().inverse()
    scale[0, 1] *= 1 + 3e-7
    assert rv.InverseWishart(9, scale.double()).log_prob(scale.double()).isfinite()


def test_inverse_wishart_fit_is_the_maximum():
    x = rv.InverseWishart(6.5, covariance(4)).sample((2, 300))
    expected = 6.5 * np.linalg.inv(np.linalg.inv(x.numpy()).mean(1))
    assert_right(rv.InverseWishart.fit(x, 6.5).scale_matrix, expected)
    assert rv.InverseWishart.fit(x.float(), [6.5, 8]).scale_matrix.dtype == torch.float32
    with pytest.raises(ValueError, match="df must be greater than d - 1"):
        rv.InverseWishart.fit(x, 3)


@pytest.mark.parametrize("cls", [rv.Wishart, rv.InverseWishart])
def test_fit_takes_a_list_of_frames(cls):
    x = rv.Wishart(6.5, covariance(4)).sample((5,))
    assert_close(
        cls.fit([pandas.DataFrame(each.numpy()) for each in x], 7).mean, cls.fit(x, 7).mean
    )


@pytest.mark.parametrize("stock", [torch.distributions.Wishart, pyro.distributions.Wishart])
def test_divergence_with_the_stock_wishart(stock):
    df, scales = torch.tensor([9.0, 6.5]).double(), [covariance(4), covariance(4, 1)]
    ours, theirs = ([cls(*each) for each in zip(df, scales)] for cls in (rv.Wishart, stock))
    a, b, ratio = df[0] / 2, df[1] / 2, torch.linalg.solve(scales[1], scales[0])
    expected = a * (ratio.trace() - 4) - b * ratio.logdet() + b.mvlgamma(4) - a.mvlgamma(4)
    expected += (a - b) * (a - torch.arange(4).double() / 2).digamma().sum()
    assert isinstance(ours[0], stock)
    assert_right(kl_divergence(ours[0], theirs[1]), expected)
    assert_right(kl_divergence(theirs[0].expand([2]), ours[1]), expected.expand(2))


def test_gradients_under_reentrant_checkpointing():
    df, size = (torch.tensor(each, requires_grad=True) for each in (5.0, 1.0))

    def draw(df, size):
        return rv.Wishart(df, size * torch.eye(3)).rsample((20_000,))

    found = []
    for run in (draw, partial(checkpoint, draw, use_reentrant=True)):
        torch.manual_seed(0)
        df.grad = size.grad = None
        run(df, size)[:, 0, 1].square().mean().backward()
        found.append((df.grad.item(), size.grad.item()))
    assert found[1] == pytest.approx(found[0], rel=1e-4)
    assert found[1] == pytest.approx((1, 10), rel=0.05)
