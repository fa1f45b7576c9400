import mpmath
import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from tests.support.cases import seeded
from torchrandvec.core import noise
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.backend.tables import look_up
from torchrandvec.core.noise import random_bits, ziggurat
from torchrandvec.core.noise.gamma import _SQUEEZE, _rejection_chance, gamma, log_gamma
from torchrandvec.core.stock.sampling import draw_from

N = 400_001


def test_splitmix_matches_its_definition_across_spans():
    def reference(seed, index):
        z = (seed + (index + 1) * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    assert reference(0, 0) == 0xE220A8397B1DCDAF  # the published first output
    for seed in (0, -(2**63), 2**63 - 1):
        words = random_bits.splitmix64(seed, 600_000)
        for index in (0, 1, 2**18 - 1, 2**18, 599_999):
            assert words[index].item() % 2**64 == reference(seed, index)


@pytest.mark.parametrize(
    ("name", "law"), [("uniform",) * 2, ("normal", "norm"), ("exponential", "expon")]
)
def test_bulk_noise_has_its_law_and_is_independent(name, law, dtype):
    x = getattr(noise, name)((N,), torch.zeros((), dtype=dtype), seeded())
    assert x.dtype == dtype
    assert stats.kstest(x.double(), law).pvalue > 1e-4
    for lag in (1, 2, 1 << 18):  # the last is the length of a run of random words
        for f in (x, (x - x.mean()).square()):
            correlation = torch.corrcoef(torch.stack([f[lag:], f[:-lag]]))[0, 1]
            assert abs(correlation) < 4.5 / (N - lag) ** 0.5


def test_the_ziggurat_and_what_it_leaves_over_add_up_to_the_normal_law():
    """The pieces left over hold 0.05% of the draws, so they are tested on their own."""
    staircase = ziggurat._staircase()
    widths = staircase.widths.numpy()
    like = torch.zeros((), dtype=torch.float64)
    x, rejected = ziggurat._propose_left_over(staircase, seeded(), (2 * N,), like)
    edges = np.array([0, 0.05, 0.1, 0.11, 0.2, 0.5, 1, 2, 3, 4, 4.5, 4.6, 4.8, 5, 5.5, 40])
    steps = np.minimum(edges[:, None] / widths, 1).mean(1) * (1 - ziggurat._LEFT_OVER)
    shares = np.diff(stats.halfnorm.cdf(edges) - steps) / ziggurat._LEFT_OVER
    for side in (x[~rejected & (x > 0)], -x[~rejected & (x < 0)]):
        assert abs(len(side) / (~rejected).sum() - 0.5) < 0.004
        assert stats.chisquare(np.histogram(side, edges)[0], len(side) * shares).pvalue > 1e-4


def test_bulk_normals_reach_the_tail_and_the_cap(dtype):
    x = noise.normal((20_000_000,), torch.zeros((), dtype=dtype), seeded()).abs_()
    for edge in (0.1, 1, 3, 4.54):
        share = 2 * stats.norm.sf(edge)
        assert stats.binomtest(int((x > edge).sum()), len(x), share).pvalue > 1e-4


@pytest.mark.parametrize("count", [1000, N])
def test_every_bit_of_a_word_is_fair(count):
    generator = seeded()
    words = torch.cat([random_bits.random_words(count, generator) for _ in range(N // count)])
    ones = np.unpackbits(words.numpy().view(np.uint8)).reshape(-1, 64).mean(0)
    assert np.abs(ones - 0.5).max() < 4.5 * 0.5 / len(words) ** 0.5


@pytest.mark.parametrize("count", [0, 7, 6, 640])
def test_look_up_is_indexing(count):
    table, index = (
        torch.randn(9, generator=seeded()),
        torch.randint(9, (count,), generator=seeded()),
    )
    assert torch.equal(look_up(table, index), table[index])


def test_uniforms_exclude_both_ends(monkeypatch, dtype):
    for word in (0, -1):
        monkeypatch.setattr(noise.basic, "random_words", lambda n, _, w=word: torch.full((n,), w))
        like = torch.zeros((), dtype=dtype)
        u = noise.uniform((N,), like)
        assert 0 < u.min() <= u.max() < 1


@pytest.mark.parametrize("shape", [0.3, 1.0, 2.5, 1e4])
def test_gamma_law(shape, dtype):
    x = gamma(torch.tensor(shape, dtype=dtype), (N,), seeded())
    assert stats.kstest(x.double(), "gamma", (shape,)).pvalue > 1e-4


def test_the_squeeze_never_accepts_what_the_gamma_density_would_reject():
    z = torch.linspace(-12, 12, 24_001, dtype=torch.float64)
    for shape in (1, 1.1, 2, 10, 1e3):
        d = shape - 1 / 3
        v = (1 + z / (9 * d) ** 0.5).clamp_min(0).numpy()
        with np.errstate(divide="ignore"):
            density = stats.gamma.logpdf(d * v**3, shape) + 2 * np.log(v)
        log_ratio = torch.tensor(density - stats.gamma.logpdf(d, shape)) + z.square() / 2
        chance = _rejection_chance(z, z.new_tensor(d))
        assert_close(chance, -log_ratio.expm1(), rtol=0, atol=1e-10)
        assert (chance <= _SQUEEZE * z**4 / d + 1e-12).all()


def test_gamma_keeps_each_shape_in_its_place_on_both_paths():
    shapes = torch.tensor([1.0, 30.0], dtype=torch.float64)
    host = gamma(shapes, (100_000, 2), seeded())
    with accelerator_path():
        plain = gamma(shapes, (100_000, 2), seeded())
    for x in (host, plain):
        for j in range(2):
            assert stats.kstest(x[:, j], "gamma", (shapes[j].item(),)).pvalue > 1e-4


def test_log_gamma_does_not_underflow():
    x = log_gamma(torch.tensor(1e-4), (N,), seeded())
    assert stats.kstest(x.double(), "loggamma", (1e-4,)).pvalue > 1e-4


@pytest.mark.parametrize("shape", [1.0, 1.7, 12.0, 3000.0])
def test_gamma_derivative_is_the_implicit_one(shape):
    a = torch.full((12,), shape, dtype=torch.float64, requires_grad=True)
    x = gamma(a, a.shape, seeded())
    (got,) = torch.autograd.grad(x.sum(), a, create_graph=True)
    with mpmath.workdps(30):
        expected = [
            float(
                mpmath.diff(
                    lambda b, v=v: mpmath.gammainc(b, v, mpmath.inf, regularized=True), shape
                )
                / mpmath.exp((shape - 1) * mpmath.log(v) - v - mpmath.loggamma(shape))
            )
            for v in x.tolist()
        ]
    assert_close(got, torch.tensor(expected, dtype=torch.float64), rtol=1e-11, atol=0)
    with pytest.raises(NotImplementedError, match="second derivative"):
        got.sum().backward()


def test_invalid_gamma_shapes_give_nan_at_once():
    assert gamma(torch.tensor([torch.nan, -2.0, torch.inf]), (5000, 3)).isnan().all()


def test_a_stock_distribution_follows_the_generator():
    law, state = torch.distributions.Beta(2.0, 3.0), torch.get_rng_state()
    assert torch.equal(draw_from(law, (5,), seeded()), draw_from(law, (5,), seeded()))
    assert torch.equal(torch.get_rng_state(), state)
