"""Rejection with fixed shapes, and the rates of acceptance that size it."""

import math
import shutil

import pytest
import torch
from scipy import integrate, stats

import torchrandvec as rv
from benchmarks.accuracy.directional import exact_two_level
from benchmarks.costs import Meter
from tests.directional.support import direction, double
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.noise import rejection
from torchrandvec.directional.bingham import sampler as bingham
from torchrandvec.directional.bingham.normalizer import bingham_log_normalizer, saddle_point
from torchrandvec.directional.sphere import log_sphere_area
from torchrandvec.directional.von_mises_fisher import angle


@pytest.mark.parametrize("members", [1, 300, 100_000], ids=["shared", "one stage", "two stages"])
def test_every_member_gets_an_accepted_candidate_of_its_own(members, dtype):
    generator, sizes = seeded(), []

    def propose(size, offset):
        sizes.append(size)
        uniform = torch.rand(size, generator=generator, dtype=dtype)
        return torch.stack([offset[..., 0].expand(size), uniform], -1), uniform > 0.4

    offsets = torch.arange(members, dtype=dtype)[:, None].expand(members, 2)
    shape = torch.Size([max(members, 300)])
    with accelerator_path(), Meter() as meter:
        owners, values = rejection.draw_accepted(propose, offsets, shape, 0.4, 1).unbind(-1)
    assert not meter.waits
    assert torch.equal(owners, offsets[:, 0].expand(shape))
    assert values.max() <= 0.4
    assert stats.kstest(values / 0.4, "uniform").pvalue > 1e-4
    if members == 1:
        assert stats.binom.cdf(299, sizes[0][0], 0.4) < 1e-19
        return
    assert 0.6 ** sum(size[0] for size in sizes[:2]) <= torch.finfo(dtype).eps / 2
    if len(sizes) > 1:
        (early, rows), (_, places) = sizes[:2]
        assert stats.binom.sf(places, rows, 0.6**early) < 1e-19
        assert sum(map(math.prod, sizes)) < 11 * members


@pytest.mark.skipif(shutil.which("g++") is None, reason="Inductor needs a C++ compiler")
def test_inductor_keeps_the_first_accepted_candidate():
    uniform = torch.rand(40, 100, generator=seeded())

    def draw(rows):
        def propose(size, _):
            return uniform[: size[0]], uniform[: size[0]] > 0.4

        return rejection.draw_accepted(propose, rows, rows.shape, 0.4)

    expected = [next(each for each in column if each <= 0.4) for column in uniform.T.tolist()]
    assert torch.compile(draw, fullgraph=True)(torch.zeros(100)).tolist() == expected


@pytest.mark.parametrize("dim", [2, 4, 10, 1000])
def test_woods_rate_falls_to_its_bound(dim):
    def rate(centre):
        def chance(haversine):
            ratio = 1 / (1 + centre * (1 - 2 * haversine))
            return (ratio * math.exp(1 - ratio)) ** (dim - 1)

        law = stats.beta((dim - 1) / 2, (dim - 1) / 2)
        return integrate.fixed_quad(lambda u: list(map(chance, law.ppf(u))), 0, 1, n=400)[0]

    rates = [rate(centre) for centre in (0.1, 0.5, 0.9, 1)]
    assert rates == sorted(rates, reverse=True)
    assert rates[-1] == pytest.approx(angle.least_rate(dim), rel=1e-5)


@pytest.mark.parametrize("dim", [2, 3, 4, 7, 8, 31, 127])
def test_the_bingham_rate_is_never_below_its_bound(dim):
    scattered = (6 * torch.randn(100, dim, generator=seeded(), dtype=torch.float64)).exp()
    levels = torch.logspace(-1, 6, 29, dtype=torch.float64)[:, None]
    clustered = [levels * (torch.arange(dim) >= count) for count in (1, 2, dim // 2)]
    gaps = torch.cat([scattered - scattered.amin(-1, keepdim=True), *clustered])
    saddle, half = saddle_point(gaps, -1), dim / 2
    envelope = (gaps + saddle).log().sum(-1) / 2 - saddle[:, 0] + half * (1 - math.log(half))
    rates = (bingham_log_normalizer(-gaps) - log_sphere_area(dim) + envelope).exp()
    assert 1 < rates.min() / bingham.least_rate(dim) < 1.01


@pytest.mark.parametrize("members", [(), (40_000,)], ids=["shared", "own"])
def test_bingham_draws_on_a_device_where_fewest_are_accepted(members, dtype):
    matrix = double([0, -1e4, -1e4, -1e4]).diag().to(dtype)
    with accelerator_path():
        eigenvalues = matrix.diagonal().expand(*members, 4)
        x = bingham.draw_bingham(eigenvalues, (40_000,), seeded())
    _, slope, variance = map(float, exact_two_level(4, 3, 1e4))
    share = x.double()[:, 1:].square().sum(-1)
    assert_mean(share / -slope, 1.0, "mean")
    assert_mean((share + slope).square() / variance, 1.0, "variance")


def test_nan_spoils_only_its_own_member_on_a_device():
    with accelerator_path():
        x = rv.VonMisesFisher(direction(5), [math.nan, 1], validate_args=False).sample((9,))
    assert x.isnan().all(0).all(-1).tolist() == [True, False]
