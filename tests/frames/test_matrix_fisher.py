import math

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.accuracy.frames import fisher_log_normalizer
from tests.frames.support import LEFT, RIGHT, assert_gradients_agree, turns
from tests.support.cases import seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right

LOG_VOLUME = math.log(8 * math.pi**2)
GENERAL = torch.tensor([[1, 2, 0], [3, -1, 1], [0, 1, 4]], dtype=torch.float64)
UNIFORM = rv.UniformOrthogonal(3, special=True, dtype=torch.float64)
# From mpmath: singular values, the log normaliser under the Haar probability, the mean's diagonal.
KNOWN = [
    ([5, 2, 1], 4.07394753513098, [0.835998390118453, 0.731981807324135, 0.718512527898796]),
    ([5, 2, -1], 2.93681559337346, [0.789684976452687, 0.399085979861842, 0.338230158760955]),
    ([10, 10, -10], 8.27001198123125, [0.316880453321275, 0.316880453321275, -0.316880453321275]),
    ([10000, 5000, 1000], 15984.57746943, None),
    ([10000, 5000, -4999], 9990.47620475662, None),
    ([0.001, 0, 0], 1.66666661111111e-07, None),
    ([0, 0, 0], 0, [0, 0, 0]),
]


def rotated(values):
    return LEFT * torch.as_tensor(values, dtype=torch.float64) @ RIGHT.T


@pytest.mark.parametrize(("values", "log_mean", "diagonal"), KNOWN)
def test_reference_values(values, log_mean, diagonal, dtype):
    for matrix in (torch.tensor(values, dtype=dtype).diag(), rotated(values).to(dtype)):
        law = rv.MatrixFisher(matrix.requires_grad_())
        assert_right(law.log_normalizer, log_mean + LOG_VOLUME)
    if diagonal:
        assert_right(law.mean, rotated(diagonal))
        assert_right(torch.autograd.grad(law.log_normalizer, matrix)[0], rotated(diagonal))
        mean_exponent = sum(a * b for a, b in zip(values, diagonal))
        assert_right(law.entropy(), log_mean + LOG_VOLUME - mean_exponent)
        assert_right(kl_divergence(law, UNIFORM).to(dtype), mean_exponent - log_mean)
        assert_right(kl_divergence(UNIFORM, law).to(dtype), log_mean)


def test_the_density_of_a_general_matrix_and_its_mode(dtype):
    x, law = UNIFORM.sample((20,), generator=seeded()), rv.MatrixFisher(GENERAL.to(dtype))
    expected = (GENERAL * x).sum((1, 2)) - 2.54542713409915 - LOG_VOLUME
    assert_right(law.log_prob(x.to(dtype)), expected)
    assert_right(rv.MatrixFisher(rotated([5, 2, -1]).to(dtype)).mode, LEFT @ RIGHT.T)


def test_divergence_between_two_laws():
    (a, log_a, mean), (b, log_b, _) = KNOWN[:2]
    p, q = rv.MatrixFisher(rotated(a)), rv.MatrixFisher(torch.stack([rotated(b), rotated(a)]))
    assert_right(kl_divergence(p, q), [2 * mean[2] - log_a + log_b, 0])
    assert kl_divergence(rv.UniformOrthogonal(3), p) == math.inf
    assert_right(kl_divergence(p, rv.UniformOrthogonal(3)) - kl_divergence(p, UNIFORM), math.log(2))


@pytest.mark.parametrize("values", [[2**20, 2**19, 2**18], [2**20, 0, 0], [2**14, 2**13, -8191]])
def test_float32_keeps_its_accuracy_under_a_tight_law(values):
    law = rv.MatrixFisher(torch.tensor(values, dtype=torch.float32).diag())
    x = law.sample((200,), generator=seeded())
    left, _, right = torch.linalg.svd(x.double())
    exponent = (left @ right).diagonal(0, 1, 2) @ torch.tensor(values, dtype=torch.float64)
    assert_right(law.log_prob(x), exponent - fisher_log_normalizer(values))


def test_small_turns_have_the_stated_precisions(dtype):
    values = torch.tensor([4e5, 2e5, -1e5], dtype=torch.float64)
    x = rv.MatrixFisher(rotated(values).to(dtype)).sample((60_000,), generator=seeded())
    turn = LEFT.T @ x.double() @ RIGHT
    angles = (turn - turn.mT)[:, [2, 0, 1], [1, 2, 0]] / 2
    assert_mean(angles**2 * (values.sum() - values), 1.0, "squared angles")


@pytest.mark.parametrize(
    "values", [[0, 0, 0], [3, 3, 3], [4, 0, 0], [10, 10, -10], [5, 2, -1], [1e4, 5e3, -4999]]
)
def test_pathwise_gradients_agree_with_the_score_function(values):
    """The loss is the score itself, so that the derivative is large against its noise."""
    step = GENERAL / 4
    slope, error = assert_gradients_agree(
        lambda t: rv.MatrixFisher(rotated(values) + t[:, None, None] * step),
        lambda x: (x * step).sum((-2, -1)),
        60_000,
    )
    assert error < 0.012 * slope


def test_fit_gives_the_law_with_the_weighted_mean():
    law = rv.MatrixFisher(torch.stack([GENERAL, rotated([300, 100, -90]), 0 * GENERAL]))
    x = law.sample((4000,), generator=seeded()).movedim(0, 1)
    weights = torch.rand(4000, generator=seeded(1), dtype=torch.float64)
    fitted = rv.MatrixFisher.fit(x, weights)
    assert_right(fitted.mean, torch.einsum("n,bnij->bij", weights / weights.sum(), x))
    assert (kl_divergence(law, fitted) < 0.006).all()  # about 9 / (2 * 3000)
    assert rv.MatrixFisher.fit(x[0].float()).mean.dtype == torch.float32


def test_fit_is_differentiable():
    vectors = torch.randn(7, 3, generator=seeded(), dtype=torch.float64).requires_grad_()
    weights = torch.linspace(1, 2, 7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda v, w: rv.MatrixFisher.fit(turns(v), w).concentration_matrix,
        (vectors, weights),
        fast_mode=True,
    )


def test_refusals():
    about_one_axis = turns(torch.arange(9.0)[:, None] * torch.tensor([0.0, 0.3, 0.0]))
    for message, call in {
        "concentration_matrix must have shape": lambda: rv.MatrixFisher(torch.eye(4)),
        "concentration_matrix must be finite": lambda: rv.MatrixFisher(GENERAL / 0),
        "x must have shape": lambda: rv.MatrixFisher.fit(LEFT),
        "turns about one axis": lambda: rv.MatrixFisher.fit(about_one_axis),
        "under four rotations": lambda: rv.MatrixFisher.fit([LEFT, RIGHT, LEFT.T]),
        "weights must be non-negative": lambda: rv.MatrixFisher.fit([LEFT, RIGHT], [2, -1]),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_printed_rotations_score_as_the_nearest_ones():
    law = rv.MatrixFisher(rotated([3e3, 2e3, 1e3]))
    printed = law.sample((100,), generator=seeded()).round(decimals=4)
    left, _, right = torch.linalg.svd(printed)
    assert_close(law.log_prob(printed), law.log_prob(left @ right), rtol=0, atol=1e-3)
    assert (rv.MatrixFisher.fit(printed.tolist()).mode - law.mode).abs().max() < 0.01
