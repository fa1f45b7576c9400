import math

import pytest
import torch
from scipy import stats

import torchrandvec as rv
from tests.directional.support import direction
from tests.support.cases import seeded
from tests.support.values import assert_right


@pytest.mark.parametrize(
    ("dim", "area"), [(1, 2), (2, 2 * math.pi), (3, 4 * math.pi), (4, 2 * math.pi**2)]
)
def test_density_is_one_over_the_area(dim, area, dtype):
    law = rv.UniformSphere(dim, dtype=dtype)
    assert_right(law.log_prob(law.sample()), -math.log(area))
    assert_right(law.entropy(), math.log(area))
    assert torch.distributions.kl_divergence(law, law.expand([2])).tolist() == [0, 0]


@pytest.mark.parametrize("dim", [2, 3, 4, 30])
def test_a_projection_has_its_beta_law(dim, dtype):
    x = rv.UniformSphere(dim, dtype=dtype).sample((40_000,), generator=seeded()).double()
    shape = (dim - 1) / 2
    assert stats.kstest(x @ direction(dim), stats.beta(shape, shape, -1, 2).cdf).pvalue > 1e-4


def test_one_dimension_is_a_fair_sign():
    x = rv.UniformSphere(1).sample((100_000,), generator=seeded())
    assert x.unique().tolist() == [-1, 1]
    assert x.mean().abs() < 0.014


def test_refusals():
    for dim in (0, 2.5):
        with pytest.raises(ValueError, match="dim must be an integer of at least 1"):
            rv.UniformSphere(dim)
    with pytest.raises(ValueError, match="dtype"):
        rv.UniformSphere(3, dtype=torch.int64)
    with pytest.raises(ValueError, match="value must be a unit vector"):
        rv.UniformSphere(2).log_prob([1, 1])
