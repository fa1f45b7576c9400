"""Each map onto a frame or a shell gives the right law, and starts at a valid point."""

import math
import pickle

import pyro.distributions as dist
import pytest
import torch
from torch.distributions import biject_to, transform_to
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import covariance, seeded
from tests.support.laws import assert_mean
from tests.support.tf32 import TF32
from torchrandvec.core.backend.device import accelerator_path

DOUBLE = {"dtype": torch.float64}
LOC = torch.tensor([1.0, -2.0, 0.5], **DOUBLE)
TRIL = torch.linalg.cholesky(covariance(3))
ONE = torch.ones((), **DOUBLE)
SOLID = {
    "ball": rv.UniformBall(3, **DOUBLE),
    "interval": rv.UniformBall(1, **DOUBLE),
    "ellipsoid": rv.UniformEllipsoid(LOC, TRIL),
    "bounded radius": rv.Elliptical(dist.Uniform(0 * ONE, 2.5), LOC, TRIL),
}
AUXILIARY = {
    "tall": rv.UniformStiefel(3, 2, **DOUBLE),
    "column": rv.UniformStiefel(4, 1, **DOUBLE),
    "orthogonal": rv.UniformOrthogonal(2, **DOUBLE),
    "signs": rv.UniformOrthogonal(1, **DOUBLE),
    "rotations": rv.UniformOrthogonal(2, True, **DOUBLE),
    "shell": rv.Elliptical(dist.Uniform(ONE, 2), LOC, TRIL),
    "outside": rv.SphericallySymmetric(dist.Pareto(ONE, 6), 2),
    "two intervals": rv.SphericallySymmetric(dist.Uniform(ONE, 2), 1),
}
LAWS = SOLID | AUXILIARY


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("registry", [biject_to, transform_to], ids=["biject", "transform"])
def test_round_trip_and_the_start_at_zero(name, registry):
    law = LAWS[name]
    transform = registry(pickle.loads(pickle.dumps(law.support)))
    y = law.sample((2, 5), generator=seeded())
    x = transform.inv(y)
    assert (x.shape, y.shape) == (
        transform.inverse_shape(y.shape),
        transform.forward_shape(x.shape),
    )
    assert_close(transform(x), y)
    zero = torch.zeros_like(x, requires_grad=True)
    start = transform(zero)
    assert_close(transform.inv(start), zero)
    potential = law.log_prob(start) + transform.log_abs_det_jacobian(zero, start)
    assert potential.isfinite().all()
    assert torch.autograd.grad(potential.sum() + start.sum(), zero)[0].isfinite().all()


@pytest.mark.parametrize("name", SOLID)
@pytest.mark.parametrize("size", [0, 1e-9, 2e-3, 3e-3, 0.5, 4])
def test_log_jacobian_agrees_with_autodiff(name, size):
    transform = biject_to(SOLID[name].support)
    x = size * torch.tensor([0.8, 0, -0.6], **DOUBLE)[: SOLID[name].event_shape[0]]
    expected = torch.autograd.functional.jacobian(transform, x).slogdet().logabsdet
    assert_close(transform.log_abs_det_jacobian(x, transform(x)), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", AUXILIARY)
def test_the_unconstrained_density_has_mass_one_and_the_right_image(name):
    """Importance sampling around the point whose frame is undefined."""
    law, count = AUXILIARY[name], 60_000
    transform = biject_to(law.support)
    shape = transform.inverse_shape(law.event_shape)
    centre, scale = torch.zeros(shape, **DOUBLE), torch.full(shape, 0.75, **DOUBLE)
    if len(shape) == 2:
        centre -= torch.eye(*shape)
    else:
        centre[0], centre[-1], scale[-1] = -1, -1, 2.5
    proposal = dist.StudentT(8.0, centre, scale).to_event()
    x = proposal.sample((count,))
    y = transform(x)
    weights = (law.log_prob(y) + transform.log_abs_det_jacobian(x, y) - proposal.log_prob(x)).exp()
    assert weights.std() / count**0.5 < 0.02
    assert_mean(weights, 1.0, "mass")
    weights = weights.view(-1, *[1] * law.event_dim)
    assert_mean(weights * (y - law.mean), 0.0, "mean")
    assert_mean(weights * ((y - law.mean).square() - law.variance), 0.0, "variance")


@pytest.mark.parametrize(("n", "k", "special"), [(6, 3, False), (4, 4, False), (4, 4, True)])
def test_the_auxiliary_density_does_not_depend_on_the_frame(n, k, special):
    law = (
        rv.UniformOrthogonal(n, special, **DOUBLE) if n == k else rv.UniformStiefel(n, k, **DOUBLE)
    )
    transform = biject_to(law.support)
    points = rv.UniformStiefel(n, k, **DOUBLE).sample((8,)) @ covariance(k)
    x = points - torch.eye(n, k)
    y = transform(x)
    assert law.support.check(y).all()
    log_jacobian = transform.log_abs_det_jacobian(x, y)
    assert_close(log_jacobian, log_jacobian[0].expand(8))


def test_far_points_and_boundary_points_stay_finite_in_float32():
    transform = biject_to(rv.UniformBall(2).support)
    x = torch.tensor([[300.0, -400.0]])
    y = transform(x)
    assert rv.UniformBall(2).log_prob(y).isfinite()
    assert transform.inv(y).isfinite().all()
    assert_close(
        transform.log_abs_det_jacobian(x, y).item(), math.log(4 / 500) - 1000, rtol=1e-6, atol=0
    )
    hollow = biject_to(rv.SphericallySymmetric(dist.Pareto(2.0, 3.0), 2).support)
    assert hollow.inv(torch.tensor([1.2, 1.6])).isfinite().all()


def test_a_batch_of_supports_broadcasts():
    for lower in (0.0, 1.0):
        law = rv.Elliptical(
            dist.Uniform(lower, torch.tensor([[2.0], [3.0]])), LOC.expand(4, 3), TRIL
        )
        transform = biject_to(law.support)
        x = torch.ones(transform.inverse_shape(law.event_shape)[-1], **DOUBLE)
        y = transform(x)
        assert y.shape == transform.forward_shape(x.shape) == (2, 4, 3)
        assert transform.log_abs_det_jacobian(x, y).shape == law.log_prob(y).shape == (2, 4)


@pytest.mark.parametrize(
    ("constraint", "shape"),
    [("stiefel", (6, 4)), ("stiefel", (5, 5)), ("special_orthogonal", (4, 4))],
)
def test_tf32_moves_no_mapped_frame_and_refuses_none(constraint, shape):
    constraint = getattr(rv.constraints, constraint)
    transform, x = biject_to(constraint), torch.randn(300, *shape, generator=seeded())
    expected = transform(x), transform.log_abs_det_jacobian(x, None)
    with accelerator_path(), TF32():
        got = transform(x), transform.log_abs_det_jacobian(x, None)
        assert constraint.check(got[0]).all()
    assert_close(got, expected, rtol=1e-5, atol=1e-5)
