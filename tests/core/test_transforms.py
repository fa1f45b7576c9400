import math

import pytest
import torch
from scipy import integrate
from torch.distributions import biject_to, transform_to
from torch.distributions import constraints as stock
from torch.testing import assert_close

from tests.support.tf32 import TF32
from torchrandvec.core import constraints
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.constraints.covariances import CoefficientsAndCovariance


def triangle(offset):
    return lambda y: y[tuple(torch.tril_indices(*y.shape, offset))]


PRODUCT = constraints.ProductSupport([stock.positive, stock.real, stock.interval(-1.0, 3.0)])
# constraint, unconstrained size, and the coordinates that densities are taken against
BIJECTIONS = [
    (constraints.symmetric, 10, triangle(0)),
    (constraints.positive_definite, 10, triangle(0)),
    (constraints.positive_definite, 1, triangle(0)),
    (constraints.lower_cholesky, 10, triangle(0)),
    (constraints.corr_cholesky, 10, triangle(-1)),
    (constraints.correlation_matrix, 10, triangle(-1)),
    (constraints.mean_and_covariance, 14, lambda y: torch.cat([y[0], triangle(0)(y[1:])])),
    (
        CoefficientsAndCovariance(3),
        22,
        lambda y: torch.cat([y[:3].flatten(), triangle(0)(y[3:])]),
    ),
    (constraints.open_unit_cube, 4, lambda y: y),
    (PRODUCT, 3, lambda y: y),
]


@pytest.mark.parametrize(("constraint", "size", "coordinates"), BIJECTIONS)
def test_log_jacobian_agrees_with_autodiff(constraint, size, coordinates):
    transform = biject_to(constraint)
    x = torch.randn(size, dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(lambda v: coordinates(transform(v)), x)
    assert_close(transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet().logabsdet)


@pytest.mark.parametrize(("constraint", "size"), [each[:2] for each in BIJECTIONS], ids=str)
@pytest.mark.parametrize("registry", [biject_to, transform_to], ids=["biject", "transform"])
def test_round_trip_from_zero_and_elsewhere(constraint, size, registry):
    transform = registry(constraint)
    x = torch.randn(2, 3, size, dtype=torch.float64)
    x[0, 0] = 0
    y = transform(x)
    assert constraint.check(y).all()
    assert (transform.forward_shape(x.shape), transform.inverse_shape(y.shape)) == (
        y.shape,
        x.shape,
    )
    assert transform.log_abs_det_jacobian(x, y).shape == (2, 3)
    assert_close(transform.inv(y), x)


@pytest.mark.parametrize("d", [10, 50])
def test_random_starting_points_survive_float32(d):
    transform = biject_to(constraints.positive_definite)
    x = torch.rand(200, d * (d + 1) // 2) * 4 - 2  # where NUTS starts
    assert_close(transform.inv(transform(x)), x, atol=0.05, rtol=0)


@pytest.mark.parametrize("d", [2, 3, 40])
def test_sphere_jacobian_leaves_surface_measure(d):
    """Along every ray the weight integrates to 1, so a density on the sphere keeps its law."""
    transform = biject_to(constraints.sphere)
    direction = torch.nn.functional.normalize(torch.randn(d, dtype=torch.float64), dim=0)
    origin = transform.inv(direction) - direction

    def weight(radius):
        x = origin + radius * direction
        assert_close(transform(x), direction)
        return math.exp(transform.log_abs_det_jacobian(x, direction)) * radius ** (d - 1)

    assert integrate.quad(weight, 0.05, 10, points=[1])[0] == pytest.approx(1, rel=1e-9)
    start = transform(torch.zeros(d))
    assert constraints.sphere.check(start)
    assert_close(transform.inv(start), torch.zeros(d))


@pytest.mark.parametrize(("constraint", "size"), [each[:2] for each in BIJECTIONS], ids=str)
def test_mapped_values_are_the_same_under_tf32(constraint, size):
    transform, x = biject_to(constraint), torch.rand(500, size) * 4 - 2
    with accelerator_path(), TF32():
        y = transform(x)
    assert constraint.check(y).all()
    assert_close(y, transform(x))
