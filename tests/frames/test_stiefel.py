import math

import pytest
import torch
from scipy import special, stats
from torch.distributions import kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right
from torchrandvec.core.noise import haar

DOUBLE = {"dtype": torch.float64}


@pytest.fixture(params=["unrolled", "lapack"])
def route(request, monkeypatch):
    monkeypatch.setattr(haar, "_UNROLL_FROM_BATCH", 0 if request.param == "unrolled" else math.inf)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (2, 2), (3, 1), (5, 3), (40, 40)])
def test_density_is_one_over_the_measure(n, k, dtype):
    law = rv.UniformStiefel(n, k, dtype=dtype)
    log_volume = k * math.log(2) + n * k / 2 * math.log(math.pi) - special.multigammaln(n / 2, k)
    assert_right(law.log_prob(law.sample()), -log_volume)
    assert_right(law.entropy(), log_volume)


def test_the_groups_have_their_known_measures():
    rotations, both = (rv.UniformOrthogonal(3, special, **DOUBLE) for special in (True, False))
    assert_right(rotations.entropy().exp(), 8 * math.pi**2)
    assert_right(both.entropy().exp(), 16 * math.pi**2)
    assert_right(kl_divergence(rotations, both), math.log(2))
    assert kl_divergence(both, rotations) == math.inf
    assert kl_divergence(both, rv.UniformStiefel(3, 3)) == 0
    point = rv.UniformOrthogonal(1, special=True)
    assert (point.mean, point.variance) == (1, 0)
    assert_right(point.entropy(), 0.0)
    assert point.sample((40,)).allclose(point.mean)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("dim", [1, 2, 5])
def test_half_the_determinants_are_negative(dim):
    frames = rv.UniformOrthogonal(dim, **DOUBLE).sample((60_000,), generator=seeded())
    assert_mean(torch.linalg.det(frames), 0.0, "determinant")


@pytest.mark.usefixtures("route")
def test_frames_have_the_fourth_moments_of_the_haar_law():
    n = 5
    q = rv.UniformStiefel(n, 3, **DOUBLE).sample((60_000,), generator=seeded())
    down, across = q.roll(1, 1), q.roll(1, 2)
    diagonal, size = down.roll(1, 2), n * (n + 2)
    assert_mean(q, 0.0, "an entry")
    assert_mean(q**4, 3 / size, "an entry")
    assert_mean((q * down) ** 2, 1 / size, "one column")
    assert_mean((q * diagonal) ** 2, (n + 1) / ((n - 1) * size), "two columns")
    assert_mean(q * down * across * diagonal, -1 / ((n - 1) * size), "a rectangle")


@pytest.mark.usefixtures("route")
def test_the_angle_of_a_rotation_has_density_one_minus_cosine():
    q = rv.UniformOrthogonal(3, True, **DOUBLE).sample((60_000,), generator=seeded())
    assert_right(torch.linalg.det(q), torch.ones(len(q)))
    angle = ((q.diagonal(dim1=1, dim2=2).sum(1) - 1) / 2).acos()
    assert stats.kstest((angle - angle.sin()) / math.pi, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(("n", "k", "special"), [(4, 4, True), (3, 3, False), (7, 3, False)])
@pytest.mark.parametrize("count", [5, 5000])
def test_the_two_routes_make_the_same_frames_even_from_zeros(n, k, special, count, dtype):
    normal = torch.randn(count, n, k, generator=seeded(), dtype=dtype)
    normal[0], normal[1, -1] = 0, 0
    columns = tuple(normal[:, j:, j].T.clone() for j in range(k))
    frames = haar.frames_unrolled(columns, special).permute(2, 0, 1)
    assert_close(frames, haar.frames_by_lapack(normal, special))
    assert_close(frames.mT @ frames, torch.eye(k, dtype=dtype).expand(count, k, k))


@pytest.mark.parametrize(("dim", "count"), [(3, 300_000), (16, 600), (200, 2)])
def test_float32_frames_are_orthonormal_to_rounding(dim, count):
    q = rv.UniformOrthogonal(dim, True).sample((count,), generator=seeded()).double()
    assert (q.mT @ q - torch.eye(dim)).abs().max() < 3e-6
    assert (torch.linalg.det(q) > 0).all()


def test_refusals():
    reflection = torch.diag(torch.tensor([1.0, 1.0, -1.0]))
    for message, call in {
        "k must be at most n = 2": lambda: rv.UniformStiefel(2, 3),
        "k must be an integer": lambda: rv.UniformStiefel(2, 0),
        "dim must be an integer": lambda: rv.UniformOrthogonal(2.5),
        "special must be True or False": lambda: rv.UniformOrthogonal(3, "yes"),
        "orthonormal columns": lambda: rv.UniformStiefel(3, 2).log_prob(torch.ones(3, 2)),
        "determinant 1": lambda: rv.UniformOrthogonal(3, True).log_prob(reflection),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert rv.UniformOrthogonal(3, True, validate_args=False).log_prob(reflection) == -math.inf
