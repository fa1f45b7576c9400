"""Sequential inversion: textbook laws, dependent supports, gradients and Pyro."""

import math

import pyro
import pytest
import torch
from pyro import distributions as dist
from scipy import stats
from torch.distributions import biject_to, constraints
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right


def double(values):
    return torch.tensor(values, dtype=torch.float64)


class Ramp(torch.distributions.Distribution):
    """The density `(x + c) / (1/2 + c)` on the unit interval."""

    support = constraints.unit_interval

    def __init__(self, c):
        self.c = c
        super().__init__(c.shape, validate_args=False)

    def icdf(self, u):
        return (self.c**2 + u * (1 + 2 * self.c)).sqrt() - self.c

    def log_prob(self, x):
        return ((x + self.c) / (0.5 + self.c)).log()


def wedge(rate):
    """The density `rate^2 exp(-rate x)` on `0 < y < x`."""
    first = dist.Gamma(2.0, torch.as_tensor(rate, dtype=torch.float64))
    return rv.SequentialInversion([first, lambda x: dist.Uniform(0, x[..., 0])])


def test_the_density_x_plus_y_on_the_unit_square(dtype):
    half = torch.tensor(0.5, dtype=dtype)
    law = rv.SequentialInversion([lambda x: Ramp(half), lambda x: Ramp(x[..., 0])])
    x = law.sample((500_000,), generator=seeded())
    assert x.dtype == dtype
    assert_right(law.log_prob(x[:100]), x[:100].double().sum(-1).log())
    assert_mean(x.double(), 7 / 12, "means")
    assert_mean((x.double() - 7 / 12).prod(-1), -1 / 144, "covariance")


def test_gaussian_conditionals_give_the_cholesky_map():
    loc, factor = double([1, -2, 0.5]), double([[2, 0, 0], [1, 1, 0], [-1, 0.5, 3]])
    joint = rv.MultivariateNormal(loc, scale_tril=factor)

    def conditional(x):
        rest = joint.condition(range(x.shape[-1]), x.double())
        return dist.Normal(rest.mean[..., 0], rest.stddev[..., 0])

    law = rv.SequentialInversion([conditional] * 3)
    w = torch.rand(20, 3, dtype=torch.float64)
    x = law.inverse_rosenblatt(w)
    assert_right(x, loc + double(stats.norm.ppf(w)) @ factor.T)
    assert_right(law.log_prob(x), stats.multivariate_normal(loc, factor @ factor.T).logpdf(x))


def test_a_law_without_icdf_passes_gradients_down_the_chain():
    rate = torch.full((4000,), 2.0, dtype=torch.float64, requires_grad=True)
    law = wedge(rate)
    assert law.batch_shape == (4000,)
    y = law.rsample(generator=seeded())[:, 1]
    assert stats.kstest(2 * y.detach(), "expon").pvalue > 1e-4
    assert_close(torch.autograd.grad(y.sum(), rate)[0], -y / 2)


def test_a_support_that_depends_on_earlier_coordinates():
    law = wedge(1.0)
    points = double([[3, 1], [1, 3], [-1, -2]])
    assert law.support.check(points).tolist() == [True, False, False]
    with pytest.raises(ValueError, match="value must be in the support .* at coordinate 1"):
        law.log_prob(points[1])
    unchecked = rv.SequentialInversion(law.conditionals, validate_args=False)
    assert_close(unchecked.log_prob(points), double([-3, -math.inf, -math.inf]))

    transform, z = biject_to(law.support), double([0.3, -1.2])
    jacobian = torch.autograd.functional.jacobian(transform, z)
    assert_close(transform.log_abs_det_jacobian(z, transform(z)), jacobian.logdet())
    assert_close(transform.inv(transform(z)), z)


def test_the_density_in_float64_of_a_float32_chain():
    law = rv.SequentialInversion([dist.Gamma(2.0, 1.0), lambda x: dist.Uniform(0, x[..., 0])])
    assert_right(law.log_prob(double([math.pi, 1])), -math.pi)


def test_the_posterior_mode_on_a_dependent_support():
    def model():
        z = pyro.sample("z", wedge(1.0))
        pyro.sample("x", dist.Normal(z, 1.0).to_event(1), obs=double([5, 2]))

    guide = pyro.infer.autoguide.AutoDelta(model)
    svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), pyro.infer.Trace_ELBO())
    for _ in range(120):
        svi.step()
    assert_close(guide()["z"], double([4, 2]), atol=0.02, rtol=0)


def test_the_bijection_finds_the_edge_that_a_shifted_law_does_not_declare():
    def later(x):
        shift = dist.transforms.AffineTransform(x[..., 0], 1.0)
        return dist.TransformedDistribution(dist.Exponential(double(1.0)), shift)

    law = rv.SequentialInversion([dist.Gamma(double(2.0), 1.0), later])
    transform, x = torch.distributions.biject_to(law.support), double([0.3, -2.0])
    assert_right(transform(x), [math.exp(0.3), math.exp(0.3) + math.exp(-2)])
    assert_right(transform.log_abs_det_jacobian(x, transform(x)), -1.7)
    assert_close(transform.inv(transform(x)), x)


def test_a_discrete_coordinate_has_no_rsample():
    law = rv.SequentialInversion([dist.Exponential(double(1.0)), lambda x: dist.Poisson(x[..., 0])])
    assert not law.has_rsample
    with pytest.raises(NotImplementedError):
        law.rsample()
    counts = law.sample((20_000,), generator=seeded())[:, 1]
    assert_mean((counts[:, None] == torch.arange(3)).double(), double([0.5, 0.25, 0.125]), "shares")
    assert_right(law.log_prob([2.0, 3.0]), -2 + stats.poisson.logpmf(3, 2))


def test_batches_and_dtypes_are_found_along_the_chain():
    scale = double([[1], [2], [3]])
    chain = [dist.Normal(torch.zeros(2), 1), lambda x: dist.Normal(x[..., 0], scale)]
    law = rv.SequentialInversion(chain)
    x = law.sample((4,))
    assert (x.shape, x.dtype, law.log_prob(x).shape) == ((4, 3, 2, 2), torch.float64, (4, 3, 2))
    assert rv.SequentialInversion(chain[:1], dtype=torch.float64).sample().dtype == torch.float64


def test_float32_draws_never_land_on_an_edge_without_density():
    law = rv.SequentialInversion([dist.Uniform(1000.0, 1001.0)])
    assert law.log_prob(law.sample((200_000,))).isfinite().all()


def test_refusals():
    normal = dist.Normal(torch.zeros(2), 1)
    for conditionals, message in [
        ([], "conditionals must be a list"),
        (normal, "conditionals must be a list"),
        ([normal, 3], r"conditionals\[1\] must be a function"),
        ([lambda x: 0.5], r"conditionals\[0\] must be a torch distribution"),
        ([normal.to_event(1)], "must be a scalar distribution"),
        ([torch.distributions.Distribution(validate_args=False)], "must have a cdf or an icdf"),
        ([normal, dist.Normal(torch.zeros(3), 1)], "batch shapes must broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            rv.SequentialInversion(conditionals)
    with pytest.raises(ValueError, match="w must be strictly between 0 and 1"):
        wedge(1.0).inverse_rosenblatt([0.5, 1.0])
