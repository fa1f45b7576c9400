import mpmath
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from tests.support.cases import seeded
from torchrandvec.core import bits, noise
from torchrandvec.core.device import accelerator_path
from torchrandvec.core.gamma import gamma, log_gamma
from torchrandvec.core.streams import draw_from

N = 400_001


def test_splitmix_matches_its_definition_across_spans():
    def reference(seed, index):
        z = (seed + (index + 1) * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    assert reference(0, 0) == 0xE220A8397B1DCDAF  # the published first output
    for seed in (0, -(2**63), 2**63 - 1):
        words = bits.splitmix64(seed, 600_000)
        for index in (0, 1, 2**18 - 1, 2**18, 599_999):
            assert words[index].item() % 2**64 == reference(seed, index)


@pytest.mark.parametrize(
    ("name", "law"), [("uniform",) * 2, ("normal", "norm"), ("exponential", "expon")]
)
def test_bulk_noise_has_its_law_and_is_independent(name, law, dtype):
    x = getattr(noise, name)((N,), torch.zeros((), dtype=dtype), seeded())
    assert x.dtype == dtype
    assert stats.kstest(x.double(), law).pvalue > 1e-4
    for lag in (1, 2, (N + 1) // 2):  # the last pairs the two outputs of one Box-Muller step
        for f in (x, (x - x.mean()).square()):
            assert (
                abs(torch.corrcoef(torch.stack([f[lag:], f[:-lag]]))[0, 1]) < 4.5 / (N - lag) ** 0.5
            )


def test_uniforms_exclude_both_ends(monkeypatch, dtype):
    for word in (0, -1):
        monkeypatch.setattr(noise, "random_words", lambda n, _, w=word: torch.full((n,), w))
        like = torch.zeros((), dtype=dtype)
        u = noise.uniform((N,), like)
        assert 0 < u.min() <= u.max() < 1
        assert noise.normal((N,), like).isfinite().all()


@pytest.mark.parametrize("shape", [0.3, 1.0, 2.5, 1e4])
def test_gamma_law(shape, dtype):
    x = gamma(torch.tensor(shape, dtype=dtype), (N,), seeded())
    assert stats.kstest(x.double(), "gamma", (shape,)).pvalue > 1e-4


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
