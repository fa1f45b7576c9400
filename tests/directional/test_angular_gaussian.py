import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchrandvec as rv
from tests.directional.support import direction, double, pole_positions, sphere_grid
from tests.support.cases import covariance, seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right


@pytest.mark.parametrize(
    ("matrix", "vector", "expected"),
    [
        ([[4, 1, 0], [1, 2, 0.5], [0, 0.5, 1]], [2, 1, 2], -2.59440871846463),
        (np.diag([1e6, 1, 1e-6]), [2, 1, 2], -22.0378951345927),
        (np.diag([1, 2, 3, 4, 5]), [3, 1, 1, 1, 2], -4.70064450813792),
    ],
    ids=["mild", "flat", "five"],
)
def test_values(matrix, vector, expected, dtype):
    x, matrix = (double(vector) / double(vector).norm()).to(dtype), double(matrix).to(dtype)
    assert_right(rv.AngularCentralGaussian(matrix).log_prob(x), expected)
    law = rv.AngularCentralGaussian(scale_tril=7 * torch.linalg.cholesky(matrix))
    assert_right(law.log_prob(-x), expected)
    assert_right(law.scale_matrix, 49 * matrix)


def test_draws_are_the_directions_of_normal_vectors(dtype):
    matrix, target = covariance(5), direction(5)
    x = rv.AngularCentralGaussian(matrix.to(dtype)).sample((50_000,), generator=seeded())
    normal = stats.multivariate_normal(cov=matrix).rvs(50_000, random_state=0)
    expected = normal @ target.numpy() / np.linalg.norm(normal, axis=1)
    assert stats.ks_2samp(x.double() @ target, expected).pvalue > 1e-4


def test_gradient_of_draws_against_quadrature():
    points, weights = sphere_grid(40)
    matrix, target = covariance(3).requires_grad_(), direction(3)
    mass = weights * (points @ matrix.inverse() * points).sum(-1) ** -1.5
    (expected,) = torch.autograd.grad(mass @ (points @ target).square() / mass.sum(), matrix)
    copies = matrix.detach().repeat(100, 1, 1).requires_grad_()
    x = rv.AngularCentralGaussian(copies).rsample((300,), generator=seeded())
    (x @ target).square().mean(0).sum().backward()
    assert_mean(copies.grad, expected, "gradient")


def test_mode_is_the_first_principal_axis():
    values, axes = np.linalg.eigh(covariance(4))
    mode = rv.AngularCentralGaussian(covariance(4)).mode
    assert_right((mode @ double(axes[:, values.argmax()])).abs(), 1)


def test_fit_to_the_pole_positions_maximises_the_likelihood():
    x = pole_positions()

    def scatter(entries):
        root = np.eye(3)
        root[np.tril_indices(3)] = [1, *entries]
        return root @ root.T

    def loss(entries):
        forms = (x @ np.linalg.inv(scatter(entries)) * x).sum(1)
        return 3 * np.log(forms).mean() + np.linalg.slogdet(scatter(entries))[1]

    best = scatter(optimize.minimize(loss, [0, 1, 0, 0, 1], tol=1e-10).x)
    fitted = rv.AngularCentralGaussian.fit(x).scale_matrix
    assert_close(fitted, double(3 * best / best.trace()), rtol=0, atol=1e-5)


@pytest.mark.parametrize(("dim", "count"), [(1, 2), (2, 3), (6, 7), (20, 200)])
def test_fit_solves_the_likelihood_equation_for_a_batch(dim, count):
    stretch = double([1, 1e-4])[:, None, None] ** torch.linspace(0, 1, dim)
    x = (direction(2, count, dim) * stretch) @ torch.linalg.eigh(covariance(dim))[1]
    x = x / x.norm(dim=-1, keepdim=True)
    tril = rv.AngularCentralGaussian.fit(x).scale_tril
    white = torch.linalg.solve_triangular(tril, x.mT, upper=False)
    white = white / white.norm(dim=-2, keepdim=True)
    assert_right(white @ white.mT * dim / count, torch.eye(dim).expand(2, dim, dim))
    assert_right(tril.square().sum((1, 2)), [dim, dim])


def test_fit_takes_weights_and_is_differentiable():
    x, counts = direction(7, 3), torch.tensor([2, 0, 1, 2, 1, 1, 2])
    assert_close(
        rv.AngularCentralGaussian.fit(x, counts).scale_matrix,
        rv.AngularCentralGaussian.fit(x.repeat_interleave(counts, 0)).scale_matrix,
    )

    def fitted(x, weights):
        return rv.AngularCentralGaussian.fit(x, weights).scale_matrix

    weights = 2 + direction(4, 7)
    inputs = [x.requires_grad_(), weights.requires_grad_()]
    assert gradcheck(fitted, inputs, fast_mode=True, check_forward_ad=True)


IN_A_PLANE = torch.nn.functional.pad(direction(9, 2), (0, 1))
MOSTLY_ON_A_LINE = torch.cat([direction(5, 3), direction(1, 3, seed=1).expand(5, 3)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rv.AngularCentralGaussian(), "exactly one of scale_matrix or scale_tril"),
        (lambda: rv.AngularCentralGaussian([[1, 2], [2, 1]]), "must be positive definite"),
        (lambda: rv.AngularCentralGaussian(torch.ones(2, 3)), "scale_matrix must have shape"),
        (lambda: rv.AngularCentralGaussian(torch.eye(2)).log_prob([1, 1]), "must be a unit vector"),
        (lambda: rv.AngularCentralGaussian.fit(direction(3, 3)), "more rows than coordinates"),
        (lambda: rv.AngularCentralGaussian.fit(IN_A_PLANE), "least spread of x"),
        (lambda: rv.AngularCentralGaussian.fit(MOSTLY_ON_A_LINE), "least spread of x"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
