"""Balls, ellipsoids and radial laws."""

import math

import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.distributions import transforms
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import covariance, seeded
from tests.support.laws import assert_mean
from tests.support.tf32 import TF32
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path

LOC = torch.tensor([1.0, -2.0, 0.5, 3.0], dtype=torch.float64)
TRIL = torch.linalg.cholesky(covariance(4))


def number(value, dtype=torch.float64):
    return torch.tensor(float(value), dtype=dtype)


def root_of(law):
    return dist.TransformedDistribution(law, transforms.PowerTransform(law.mean.new_tensor(0.5)))


def ball_volume(d):
    return math.pi ** (d / 2) / math.gamma(d / 2 + 1)


@pytest.mark.parametrize("d", [1, 2, 3, 9])
def test_the_ball_has_its_volume_and_radius_law(d, dtype):
    law = rv.UniformBall(d, dtype=dtype)
    x = law.sample((50_000,), generator=seeded())
    assert_right(law.log_prob(x[0]), -math.log(ball_volume(d)))
    assert stats.kstest(x.double().norm(dim=-1) ** d, "uniform").pvalue > 1e-4


def test_float32_draws_stay_inside_a_ball_of_many_dimensions():
    assert rv.UniformBall(300).sample((20_000,), generator=seeded()).double().norm(dim=-1).max() < 1


def test_the_ellipsoid_has_its_volume_and_covariance():
    law = rv.UniformEllipsoid(LOC, TRIL)
    x = law.sample((100_000,), generator=seeded()) - LOC
    assert_right(law.log_prob(LOC), -math.log(ball_volume(4) * covariance(4).det().sqrt()))
    assert_right(law.covariance_matrix, covariance(4) / 6)
    assert_mean(x[:, :, None] * x[:, None], covariance(4) / 6, "covariance")
    assert ((x @ covariance(4).inverse() * x).sum(1) <= 1).all()


@pytest.mark.parametrize("d", [1, 2, 5])
def test_a_gamma_radius_gives_the_density_exp_of_minus_the_norm(d, dtype):
    law = rv.SphericallySymmetric(dist.Gamma(number(d, dtype), 1.0), d)
    x = torch.cat([law.sample((20,), generator=seeded()), torch.zeros(1, d, dtype=dtype)])
    log_integral = math.log(ball_volume(d) * math.factorial(d))
    assert_right(law.log_prob(x), -x.double().norm(dim=-1) - log_integral)


@pytest.mark.parametrize(("k", "d"), [(2, 3), (-1.5, 2), (0, 4)])
def test_a_beta_radius_gives_a_power_of_the_norm_on_the_ball(k, d, dtype):
    law = rv.SphericallySymmetric(dist.Beta(number(k + d, dtype), number(1, dtype)), d)
    x = law.sample((20,), generator=seeded())
    log_integral = math.log(d * ball_volume(d) / (k + d))
    assert_right(law.log_prob(x), k * x.double().norm(dim=-1).log() - log_integral)


def test_draws_from_a_density_have_its_radius_law():
    """The other direction: rejection from the ball knows the density and nothing of the radius."""
    x = rv.UniformBall(3, dtype=torch.float64).sample((60_000,), generator=seeded())
    radius = x.norm(dim=-1)
    kept = radius[torch.rand(len(x), generator=seeded(1)) < radius**2]
    ours = rv.SphericallySymmetric(dist.Beta(5.0, 1.0), 3).sample((60_000,), generator=seeded())
    assert stats.ks_2samp(kept, ours.norm(dim=-1)).pvalue > 1e-4


def test_chi_and_f_radii_give_the_normal_and_the_t(dtype):
    loc, tril, four = LOC.to(dtype), TRIL.to(dtype), number(4, dtype)
    x = torch.cat([LOC + 3 * torch.randn(9, 4, generator=seeded()), LOC[None]])
    normal = rv.Elliptical(root_of(dist.Chi2(four)), loc, tril)
    assert_right(
        normal.log_prob(x.to(dtype)), stats.multivariate_normal.logpdf(x, LOC, TRIL @ TRIL.T)
    )
    steps = [transforms.AffineTransform(0.0, 4.0), transforms.PowerTransform(four / 8)]
    radius = dist.TransformedDistribution(dist.FisherSnedecor(four, 3.5), steps)
    expected = stats.multivariate_t.logpdf(x, LOC, TRIL @ TRIL.T, df=3.5)
    assert_right(rv.Elliptical(radius, loc, tril).log_prob(x.to(dtype)), expected)


def test_a_float32_radius_keeps_float64_accuracy_and_its_gradient():
    rate = torch.tensor(1.0, requires_grad=True)
    x = torch.tensor([[0.1, 0.2, 0.3], [0, 0, 0]], dtype=torch.float64)
    radius, identity = dist.Gamma(3.0, rate), torch.eye(3, dtype=torch.float64)
    for law in (rv.SphericallySymmetric(radius, 3), rv.Elliptical(radius, x[1], identity)):
        log_prob = law.log_prob(x)
        assert_right(log_prob, -x.norm(dim=-1) - math.log(8 * math.pi))
        assert_right(torch.autograd.grad(log_prob[0], rate)[0], 3 - x[0].norm())
    assert radius.rate.dtype == torch.float32


def test_moments_exist_where_those_of_the_radius_do():
    law = rv.Elliptical(dist.Pareto(1.0, torch.tensor([0.5, 1.5, 3.0])), LOC, TRIL)
    assert law.mean[0].isnan().all()
    assert torch.equal(law.mean[1], LOC)
    assert law.variance[:2].isinf().all()
    assert_right(law.covariance_matrix[2], covariance(4) * 3 / 4)


def mixture():
    return dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.Gamma(torch.arange(2.0, 4), 1)
    )


def scaled_beta():
    return dist.TransformedDistribution(dist.Beta(2.0, 2.0), transforms.AffineTransform(3.0, -2.0))


@pytest.mark.parametrize(
    ("radius", "inside", "outside"),
    [
        (dist.Beta(2.0, 3.0), [0, 0.5, 1], [1.01]),
        (dist.Uniform(1.0, 2.0), [1, 2], [0, 0.99, 2.01]),
        (dist.Pareto(2.0, 3.0), [2, 1e30], [0, 1.99]),
        (scaled_beta(), [1, 2, 3], [0.99, 3.01]),
        (dist.HalfCauchy(1.0), [0, 1e-30, 1e15], []),
        (dist.Weibull(1.0, 2.0), [0, 5], []),
        (mixture(), [0, 5], []),
    ],
    ids=lambda each: type(each).__name__,
)
def test_the_support_is_where_the_radius_lives(radius, inside, outside):
    law, unchecked = (rv.SphericallySymmetric(radius, 2, validate) for validate in (True, False))
    direction = torch.tensor([0.6, -0.8])
    assert law.log_prob(torch.tensor(inside)[:, None] * direction).isfinite().all()
    assert law.log_prob(law.sample((500,))).isfinite().all()
    for r in outside:
        assert unchecked.log_prob(r * direction) == -math.inf
        with pytest.raises(ValueError, match="value must be a point whose norm"):
            law.log_prob(r * direction)


def test_outside_a_ball_or_an_ellipsoid_the_density_is_zero():
    points = torch.tensor([[0.99, 0, 0, 0], [0, 0, 1.01, 0]], dtype=torch.float64)
    ball = rv.UniformBall(4, validate_args=False).log_prob(points)
    ellipsoid = rv.UniformEllipsoid(LOC, TRIL, validate_args=False).log_prob(LOC + points @ TRIL.T)
    assert ball.isneginf().tolist() == ellipsoid.isneginf().tolist() == [False, True]


@pytest.mark.parametrize(
    "tril", [[[1e-2, 0], [0, 1e-2]], [[1, 0], [1, 1e-5]]], ids=["small", "thin"]
)
@pytest.mark.parametrize("loc", [[0, 0], [1000, -1000]], ids=str)
def test_rounded_draws_stay_in_a_thin_or_distant_support(loc, tril):
    for law in (rv.UniformEllipsoid(loc, tril), rv.Elliptical(dist.Beta(5.0, 0.2), loc, tril)):
        assert law.log_prob(law.sample((5000,), generator=seeded())).isfinite().all()


@pytest.mark.parametrize("radius", [dist.Delta(torch.tensor(2.0)), dist.Poisson(3.0)], ids=str)
def test_a_discrete_radius_can_be_sampled_and_has_no_density(radius):
    law = rv.SphericallySymmetric(radius, 3)
    x = law.sample((100,))
    assert_close(x.norm(dim=-1), x.norm(dim=-1).round())
    assert law.has_rsample == radius.has_rsample
    with pytest.raises(NotImplementedError, match="radius is discrete"):
        law.log_prob(x)


def test_every_member_of_a_batch_draws_its_own_radius():
    law = rv.Elliptical(dist.Exponential(torch.ones(2, 1)), torch.zeros(3, 2), torch.eye(2))
    assert law.radius.batch_shape == (2, 3)
    assert law.expand((4, 2, 3)).sample((2,)).norm(dim=-1).unique().numel() == 48


def test_refusals():
    gamma, shifted = dist.Gamma(2.0, 1.0), transforms.AffineTransform(-1.0, 1.0)
    for message, call in [
        ("radius must be a torch distribution", lambda: rv.SphericallySymmetric(1.0, 3)),
        (
            "radius must be a scalar distribution",
            lambda: rv.SphericallySymmetric(rv.UniformBall(2), 3),
        ),
        ("can be negative", lambda: rv.SphericallySymmetric(dist.Normal(5.0, 1.0), 3)),
        ("can be negative", lambda: rv.SphericallySymmetric(dist.Uniform(-1.0, 1.0), 3)),
        (
            "can be negative",
            lambda: rv.SphericallySymmetric(dist.TransformedDistribution(gamma, shifted), 3),
        ),
        ("dim must be an integer", lambda: rv.SphericallySymmetric(gamma, 0)),
        ("dim must be an integer", lambda: rv.UniformBall(2.0)),
        ("scale_tril must be lower triangular", lambda: rv.Elliptical(gamma, LOC, covariance(4))),
        ("scale_tril must have shape", lambda: rv.UniformEllipsoid(LOC, torch.eye(3))),
        ("must broadcast", lambda: rv.Elliptical(gamma.expand([2]), LOC.expand(3, 4), TRIL)),
        ("norm is between 0 and 1", lambda: rv.UniformBall(2).log_prob([1.0, 1.0])),
        ("Mahalanobis radius", lambda: rv.UniformEllipsoid(LOC, TRIL).log_prob(-LOC)),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_under_tf32_an_ellipsoid_keeps_its_draws_in_high_dimension():
    tril = torch.linalg.cholesky(covariance(40)).float()
    law = rv.UniformEllipsoid(torch.zeros(40), tril)
    valid = law.sample((5000,), generator=seeded())
    with accelerator_path(), TF32():
        x = law.sample((5000,), generator=seeded())
        assert law.support.check(valid).all()
    radii = torch.linalg.solve_triangular(tril.double(), x.double().T, upper=False).norm(dim=0)
    assert radii.max() <= 1 + 1e-5
