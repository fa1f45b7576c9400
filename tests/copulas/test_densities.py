"""Copula densities, entropies and divergences against mpmath, and refusals."""

import contextlib
import math

import mpmath as mp
import pytest
import torch
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.copulas import oracles
from tests.support.cases import correlation, seeded
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path

POINTS = [
    [0.3, 0.9, 0.6],
    [0.5, 0.5, 0.5],
    [1e-12, 2e-12, 1e-10],
    [1e-30, 0.4, 1 - 2.0**-20],
    [1 - 2.0**-23, 1 - 2.0**-22, 0.999],
]


@pytest.fixture(autouse=True)
def _digits():
    with mp.workdps(40):
        yield


def pair(rho, dtype=torch.float64):
    return torch.tensor([[1, rho], [rho, 1]], dtype=dtype)


def every_route(law, u):
    """The densities of a few rows, of many, with a gradient, and on the accelerator path."""
    yield law.log_prob(u)
    yield law.log_prob(u.repeat(400, 1))[-len(u) :]
    yield law.log_prob(u.clone().requires_grad_())
    with accelerator_path():
        yield law.log_prob(u)


def test_reference_values(dtype):
    def clayton(theta, dim):
        return rv.ClaytonCopula(torch.tensor(theta, dtype=dtype), dim)

    assert_right(clayton(2, 3).log_prob([0.7] * 3), 0.9605587990337778)
    assert_right(clayton(100, 2).log_prob([1e-5] * 2), 14.734820148886)
    assert_right(clayton(1e-17, 2).log_prob([[0.5, 0.5], [1e-9, 0.99]]), [0, 0])
    assert_right(clayton(1e-17, 2).cdf([0.5, 0.5]), 0.25)
    assert_right(rv.GaussianCopula(pair(0.5, dtype)).log_prob([1e-20] * 2), 28.7408223492548)
    got = rv.TCopula(4.5, pair(0.6, dtype)).log_prob([[0.3, 0.9], [1e-12, 1e-12]])
    assert_right(got, [-0.9910339751436577, 25.513103007792125])


@pytest.mark.parametrize("df", [0.01, 0.3, 1, 4.5, 300, math.inf])
def test_elliptical_densities_in_the_bulk_and_the_corners(df, dtype):
    u, matrix = torch.tensor(POINTS, dtype=dtype), correlation(3).to(dtype)
    df = torch.tensor(df, dtype=dtype).item()
    expected = [float(oracles.elliptical_log_density(p, matrix.tolist(), df)) for p in u.tolist()]
    laws = [rv.TCopula(df, matrix), *[rv.GaussianCopula(matrix)] * (df == math.inf)]
    for law in [*laws, rv.SurvivalCopula(laws[-1])]:
        for got in every_route(law, u):
            assert_right(got, expected)


@pytest.mark.parametrize("df", [1e13, 1e15, 1e30])
def test_huge_df_is_the_gaussian_copula(df, dtype):
    u, matrix = torch.tensor(POINTS[:3], dtype=dtype), correlation(3).to(dtype)
    expected = [float(oracles.elliptical_log_density(p, matrix.tolist())) for p in u.tolist()]
    for got in every_route(rv.TCopula(df, matrix), u):
        assert_right(got, expected)


@pytest.mark.parametrize("theta", [0, 1e-30, 1e-8, 9e-4, 0.04, 0.49, 0.5, 3, 40, 1e4])
def test_clayton_densities_in_the_bulk_and_the_corners(theta, dtype):
    u, theta = torch.tensor(POINTS, dtype=dtype), torch.tensor(theta, dtype=dtype)
    with mp.workdps(80):
        rows = [[mp.mpf(p) for p in row] for row in u.tolist()]
        plain = [float(oracles.clayton_log_density(row, theta.item())) for row in rows]
        rows = [[1 - p for p in row] for row in rows]
        flipped = [float(oracles.clayton_log_density(row, theta.item())) for row in rows]
    for learnable in (False, True):
        law = rv.ClaytonCopula(theta.clone().requires_grad_(learnable), 3)
        for got in every_route(law, u):
            assert_right(got, plain)
        for got in every_route(rv.SurvivalCopula(law), u):
            assert_right(got, flipped)


@pytest.mark.parametrize("theta", [0, 1e-9, 8e-4, 2e-3, 0.04, 0.06, 3, 500])
def test_clayton_derivatives_in_theta(theta, dtype):
    u = torch.tensor([0.3, 0.9, 0.01, 0.02], dtype=dtype)
    theta = torch.tensor(theta, dtype=dtype, requires_grad=True)
    with mp.workdps(80):
        exact = [
            float(mp.diff(lambda t: oracles.clayton_log_density(u.tolist(), t), theta.item(), n))
            for n in (1, 2)
        ]
    for path in (contextlib.nullcontext, accelerator_path):
        with path():
            log_prob = rv.ClaytonCopula(theta, 4).log_prob(u)
        (first,) = torch.autograd.grad(log_prob, theta, create_graph=True)
        (second,) = torch.autograd.grad(first, theta)
        assert_right(first, exact[0])
        assert second.item() == pytest.approx(
            exact[1], rel=1e-3 if dtype == torch.float32 else 1e-8
        )


@pytest.mark.parametrize(
    ("df", "point"), [(4.5, [0.5, 0.5]), (4.5, [0.5, 0.1]), (0.02, [1e-9, 2e-9]), (2, [1e-30, 0.7])]
)
def test_t_gradients_at_the_centre_and_where_quantiles_overflow(df, point, dtype):
    values = [torch.tensor(each, dtype=dtype, requires_grad=True) for each in (df, 0.6, point[1])]

    def exact(df, rho, v):
        return oracles.elliptical_log_density([point[0], v], [[1, rho], [rho, 1]], df)

    law = rv.TCopula(values[0], [[1, values[1]], [values[1], 1]])
    gradients = torch.autograd.grad(law.log_prob([point[0], values[2]]), values)
    at = [each.item() for each in values]
    for j, got in enumerate(gradients):
        order = [int(i == j) for i in range(3)]
        assert_right(got, float(mp.diff(exact, at, order, h=at[j] * 1e-9)))


def test_infinite_df_has_finite_gradients_beside_a_finite_one(dtype):
    df = torch.tensor([3, math.inf], dtype=dtype, requires_grad=True)
    matrix = correlation(3).to(dtype).requires_grad_()
    law = rv.TCopula(df, matrix)
    u = law.rsample((50,), generator=seeded())
    total = law.log_prob(u).sum() + law.entropy().sum() + law.tail_dependence()[0].sum()
    in_df, in_matrix = torch.autograd.grad(total, [df, matrix])
    assert in_df[0] != 0 and in_df[1] == 0 and in_df.isfinite().all() and in_matrix.isfinite().all()
    assert_right(law.entropy()[1], torch.logdet(correlation(3)) / 2)


def test_one_coordinate_is_uniform():
    one = torch.ones(1, 1, dtype=torch.float64)
    for law in [rv.GaussianCopula(one), rv.TCopula(2, one), rv.ClaytonCopula(3 * one[0, 0], 1)]:
        assert_right(law.log_prob([[0.2], [1e-20]]), [0, 0])
        assert_right(law.cdf([[0.2], [1.0]]), [0.2, 1])
        assert_right(law.entropy(), 0)


def test_gaussian_divergence_is_that_of_the_normal_laws(dtype):
    first, second = correlation(4), torch.stack([correlation(4, 1), correlation(4)])
    zeros = torch.zeros(4, dtype=torch.float64)
    expected = kl_divergence(MultivariateNormal(zeros, first), MultivariateNormal(zeros, second))
    p, q = rv.GaussianCopula(first.to(dtype)), rv.GaussianCopula(second.to(dtype))
    assert_right(kl_divergence(p, q), expected)
    assert_right(kl_divergence(rv.SurvivalCopula(p).expand([2]), rv.SurvivalCopula(q)), expected)
    with pytest.raises(ValueError, match="event shape"):
        kl_divergence(p, rv.GaussianCopula(correlation(3)))


def test_divergence_of_close_laws_keeps_its_digits():
    close = kl_divergence(rv.GaussianCopula(pair(1e-4).float()), rv.GaussianCopula(torch.eye(2)))
    assert close.item() == pytest.approx(-math.log1p(-1e-8) / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rv.GaussianCopula([[2, 0.5], [0.5, 1]]), "correlation_matrix.*ones on the diag"),
        (lambda: rv.GaussianCopula([[1, 0.2], [0.1, 1]]), "correlation_matrix must be symmetric"),
        (lambda: rv.TCopula(3, [[1, 1.2], [1.2, 1]]), "must be positive definite"),
        (lambda: rv.GaussianCopula(scale_tril=[[1, 0], [1, 1]]), "scale_tril.*norm 1"),
        (lambda: rv.GaussianCopula([1, 0.5]), "correlation_matrix must have shape"),
        (lambda: rv.GaussianCopula(), "exactly one of"),
        (lambda: rv.TCopula(3, torch.eye(2), torch.eye(2)), "exactly one of"),
        (lambda: rv.TCopula(0, torch.eye(2)), "df must be positive"),
        (lambda: rv.TCopula(torch.ones((), device="meta"), torch.eye(2)), "one device"),
        (lambda: rv.TCopula([3, 4, 5], torch.eye(2).expand(2, 2, 2)), "must broadcast"),
        (lambda: rv.ClaytonCopula(-0.5), "theta must be non-negative"),
        (lambda: rv.ClaytonCopula(math.inf), "theta must be finite"),
        (lambda: rv.ClaytonCopula(1, 2.5), "dim must be an integer"),
        (lambda: rv.SurvivalCopula(rv.ClaytonCopula), "copula must be a copula"),
        (lambda: rv.SurvivalCopula(rv.ClaytonCopula(1).condition(0, 0.5)), "must be a copula"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("bad", [0, 1, -0.1, 1.1, math.nan])
@pytest.mark.parametrize("count", [1, 3000])
def test_values_outside_the_open_cube_are_refused(bad, count):
    u = torch.full((count, 2), 0.4)
    u[-1, 1] = bad
    clayton = rv.ClaytonCopula(2)
    eye = torch.eye(2)
    for law in [rv.GaussianCopula(eye), rv.TCopula(3, eye), clayton, rv.SurvivalCopula(clayton)]:
        with pytest.raises(ValueError, match="value must be"):
            law.log_prob(u)


def test_matrix_attributes():
    matrix = correlation(4)
    factor = torch.linalg.cholesky(matrix)
    assert_close(rv.TCopula([3, 4], matrix).scale_tril, factor.expand(2, 4, 4))
    assert_close(rv.GaussianCopula(scale_tril=factor).correlation_matrix, matrix)
    nearly_singular = rv.GaussianCopula(scale_tril=[[1, 0], [1, 1e-6]]).correlation_matrix
    assert rv.constraints.correlation_matrix.check(nearly_singular)
