import math

import mpmath
import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.accuracy.frames import by_euler_angles
from tests.support.cases import seeded
from tests.support.laws import THRESHOLD, assert_mean
from tests.support.values import assert_right
from torchrandvec.core.noise.von_mises import HalfAngles
from torchrandvec.frames.matrix_bingham import columns, estimate


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def axes(d):
    return torch.linalg.qr(torch.randn(d, d, generator=seeded(d), dtype=torch.float64)).Q


def rotated(values):
    matrix = axes(len(values)) * tensor(values) @ axes(len(values)).T
    return (matrix + matrix.T) / 2


def build(weights, values, **options):
    return rv.MatrixBingham(tensor(weights), rotated(values), **options)


def log_volume(d, k):
    return k * math.log(2) + d * k / 2 * math.log(math.pi) - special.multigammaln(d / 2, k)


def uniform_frames(count, d, k):
    return torch.linalg.qr(torch.randn(count, d, k, generator=seeded(), dtype=torch.float64)).Q


def exponent(weights, matrix, frames):
    return torch.einsum("j,...ij,il,...lj->...", tensor(weights), frames, matrix, frames)


def by_laplace(weights, values):
    """The limit for stiff angles; `weights` are positive and both arguments descend."""
    d, k = len(values), len(weights)
    b = [*weights, *[0] * (d - k)]
    pairs = [(values[i] - values[j]) * (b[i] - b[j]) for i in range(k) for j in range(i + 1, d)]
    return np.dot(b, values) + k * math.log(2) + sum(math.log(math.pi / each) for each in pairs) / 2


def two_levels(d, k, size):
    """For `A = size e e'` and equal weights, the squared projection of `e` has a Beta law."""
    return log_volume(d, k) + float(mpmath.log(mpmath.hyp1f1(k / 2, d / 2, size)))


@pytest.mark.parametrize(
    ("weights", "values"),
    [
        ([0, 0], [1, 2, 3]),
        ([2, 0.5], [3, 1, -1]),
        ([1, 1], [40, 3, 0]),
        ([-2, 3], [9, 9, 0]),
        ([0.1, 5], [0, 14, 0.5]),
        ([-1, -1.1], [33, 31, 0]),
    ],
)
def test_normalizer_in_three_dimensions_agrees_with_euler_angles(weights, values, dtype):
    expected, matrix = by_euler_angles(weights, values), rotated(values).to(dtype)
    law = rv.MatrixBingham(weights, matrix)
    assert_right(law.log_normalizer, expected)
    assert law.log_normalizer_error == 0
    square = rv.MatrixBingham([weights[0] + 0.5, 0.5, weights[1] + 0.5], matrix)
    assert_right(square.log_normalizer, expected + math.log(2) + sum(values) / 2)


@pytest.mark.parametrize("size", [1e-8, 1, 31.9, 32.1, 1e3, 1e6, -20, -1e6])
def test_normalizer_is_exact_at_any_concentration(size):
    for d, k in [(3, 2), (2, 1), (3, 1), (30, 1)]:
        law = rv.MatrixBingham([1] * k, tensor([size] + [0] * (d - 1)).diag())
        assert_close(law.log_normalizer.item(), two_levels(d, k, size), rtol=1e-14, atol=1e-9)


def test_normalizer_of_the_smallest_groups():
    assert_right(build([2], [3]).log_normalizer, 6 + math.log(2))
    circle = integrate.quad(
        lambda t: math.exp(6 * math.cos(t) ** 2 - 2 * math.sin(t) ** 2), 0, 2 * math.pi
    )
    assert_right(build([3, -1], [2, 0]).log_normalizer, math.log(2 * circle[0]))


@pytest.mark.parametrize(
    ("weights", "values"),
    [([2, 1], [3e6, 1e6, 0]), ([3, 2, 1], [9e6, 5e6, 3e6, 1e6, 0, 0])],
    ids=["exact", "estimate"],
)
def test_normalizer_reaches_the_laplace_limit(weights, values):
    law = build(weights, values)
    allowed = 1e-5 + THRESHOLD * law.log_normalizer_error
    assert (law.log_normalizer - by_laplace(weights, values)).abs() < allowed < 2e-3


ESTIMATED = [
    ([1.5, 0.5], [3, 1, 0, -1]),
    ([1, -1, 0.3], [4, 2, 2, 1, 0]),
    ([2, 1, 0.5, 0], [2, 1.5, 0.5, 0]),
    ([1, 1], [7, 2, 1, 0, 0, 0]),
]


@pytest.mark.parametrize(("weights", "values"), ESTIMATED)
def test_estimate_and_chains_agree_with_uniform_frames(weights, values):
    """Uniform frames give the integral by averaging, and the law by weighing."""
    law, d, k = build(weights, values), len(values), len(weights)
    frames = uniform_frames(100_000, d, k)
    ratios = (
        exponent(weights, rotated(values), frames) + log_volume(d, k) - law.log_normalizer
    ).exp()
    error = (ratios.var() / len(ratios) + law.log_normalizer_error**2).sqrt()
    assert (ratios.mean() - 1).abs() < THRESHOLD * error < 0.08

    def features(q):
        return (axes(d).T @ q).square().flatten(1)

    ratios = (ratios / ratios.mean())[:, None]
    exact = (ratios * features(frames)).mean(0)
    variance = (ratios * (features(frames) - exact)).var(0) / len(frames)
    chains = features(law.sample((8000,), generator=seeded()))
    assert (
        (chains.mean(0) - exact).abs() < THRESHOLD * (variance + chains.var(0) / 8000).sqrt()
    ).all()


@pytest.mark.parametrize("proposal", ["_by_columns", "_by_subspace"])
@pytest.mark.parametrize(("weights", "values"), [([2, 1.5], [9, 6, 0]), ([1, -2], [4, 3, 0])])
def test_each_proposal_alone_is_unbiased(proposal, weights, values):
    """In three dimensions, where the integral is known."""
    a, b = estimate._mode_first(tensor(values), tensor(weights))
    normals = torch.from_numpy(estimate._fixed_noise(2, 3, 100_000))[:, 3:]
    normals = normals[:, :3] if proposal == "_by_columns" else normals
    columns, log_density = getattr(estimate, proposal)(a, b, normals)
    kernel = torch.einsum("i,j,jin->n", a, b, torch.stack(columns) ** 2)
    ratios = (kernel - log_density - by_euler_angles(weights, values)).exp()
    assert ratios.std() / len(ratios) ** 0.5 < 0.01
    assert_mean(ratios, 1.0, "the mean weight")


def test_the_reported_error_is_the_size_of_the_real_one():
    scores = []
    for d, k in [(4, 2), (4, 3), (6, 2), (7, 3)]:
        for size in (2, 10, 100, 1e4, -5, -300):
            matrix = tensor([size] + [0] * (d - 1)).diag()
            law = rv.MatrixBingham([1] * k, matrix, normalizer_draws=2000 + len(scores))
            scores.append((law.log_normalizer - two_levels(d, k, size)) / law.log_normalizer_error)
    assert 0.5 < tensor(scores).square().mean().sqrt() < 1.6


def test_the_estimate_is_reproducible_exact_at_zero_and_improves_with_draws():
    state = torch.get_rng_state()
    first, second = (build(*ESTIMATED[1]).log_normalizer for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())
    assert_right(build([2, 1, -1], [0] * 6).log_normalizer, log_volume(6, 3))
    few, many = (build(*ESTIMATED[0], normalizer_draws=n).log_normalizer_error for n in (500, 8000))
    assert 3 < few / many < 5


@pytest.mark.parametrize(("d", "k", "tolerance"), [(3, 2, 1e-9), (5, 1, 1e-9), (5, 2, 0.02)])
def test_gradients_at_repeated_eigenvalues_are_moments(d, k, tolerance):
    weights = tensor([2, 0.5][:k]).requires_grad_()
    matrix = torch.eye(d, dtype=torch.float64, requires_grad=True)
    law = rv.MatrixBingham(weights, matrix)
    slopes = torch.autograd.grad(law.log_normalizer, (weights, matrix), create_graph=True)
    assert_close(slopes, (weights**0, matrix * weights.sum() / d), rtol=0, atol=tolerance)
    with pytest.raises(NotImplementedError, match="repeated eigenvalues"):
        torch.autograd.grad(slopes[1][0, 1], matrix)


def test_mode_pairs_eigenvectors_with_weights_of_either_sign():
    weights, values = [-1, 0.5, 2, -3], [5, 1, 4, -2, 0, 3]
    law = build(weights, values)
    assert_right((axes(6).T @ law.mode).abs(), torch.eye(6)[:, [4, 2, 0, 3]])
    assert_right(law.unnormalized_log_prob(law.mode), 18.0)
    spiked = rotated([5, 2, 0, 0]).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda matrix: rv.MatrixBingham([1, 2], (matrix + matrix.T) / 2).mode, spiked
    )


def test_float32_keeps_its_accuracy_under_a_tight_law():
    matrix = tensor([3e5, 1e5, 0]).diag().flip(0, 1) + 1e4
    exact, narrow = rv.MatrixBingham([2, 1], matrix), rv.MatrixBingham([2, 1], matrix.float())
    frames = exact.sample((50,), generator=seeded())
    assert_close(
        narrow.log_prob(frames.float()).double(), exact.log_prob(frames), rtol=0, atol=1e-3
    )


@pytest.mark.parametrize("weights", [[2, 1], [3, 2, 1, 0]], ids=["tall", "square"])
def test_tight_chains_lose_a_half_for_each_angle(weights):
    law = build(weights, [9e4, 5e4, 2e4, 0])
    frames = law.sample((6000,), generator=seeded())
    loss = law.unnormalized_log_prob(law.mode) - law.unnormalized_log_prob(frames)
    assert_mean(loss, 2.5 if len(weights) == 2 else 3.0, "loss of the exponent")
    assert_mean(frames, 0.0, "signs")
    if len(weights) == 4:
        assert_mean(torch.linalg.det(frames), 0.0, "determinant")


def test_chains_continue_from_any_start_and_leave_it_alone():
    law = rv.MatrixBingham([2, 1], torch.diag(torch.tensor([900.0, 300, 100, 0])).expand(3, 4, 4))
    start = torch.eye(4)[:, [3, 2]].expand(500, 1, 4, 2)
    frames = law.gibbs(start, sweeps=4, generator=seeded())
    assert (frames.shape, frames.dtype) == ((500, 3, 4, 2), torch.float32)
    assert torch.equal(start[0, 0], torch.eye(4)[:, [3, 2]])
    assert_close(frames, law.gibbs(start, sweeps=4, generator=seeded()))
    loss = 2100 - law.unnormalized_log_prob(law.gibbs(frames, 3, generator=seeded(1))).flatten()
    assert_mean(loss, 2.5, "loss of the exponent", slack=0.01)


def test_the_factors_of_a_normal_matrix():
    """For `X = U D V'` with N(0, S) rows: uniform `U`, matrix Bingham `V`, Wishart polar root."""
    n, count, s = 4, 60_000, tensor([[9, 1.5], [1.5, 1]])
    x = (
        torch.randn(count, n, 2, generator=seeded(), dtype=torch.float64)
        @ torch.linalg.cholesky(s).T
    )
    u, d, vh = torch.linalg.svd(x, full_matrices=False)

    def features(frames):  # even in each column, whose sign the SVD leaves open
        return torch.cat([frames**2, frames**4, frames * frames.roll(1, 1)], 1)

    uniform = rv.UniformStiefel(n, 2, dtype=torch.float64).sample((count,), generator=seeded(1))
    assert_mean(features(u) - features(uniform), 0.0, "U")
    given_d = rv.MatrixBingham(d**2, -s.inverse() / 2, sweeps=1)
    v = given_d.sample(generator=seeded(2))
    gap = features(vh.mT) - features(v)
    assert_mean(torch.cat([gap, gap * d[:, :1, None]], 1), 0.0, "V given D")
    assert_mean(given_d.log_prob(vh.mT) - given_d.log_prob(v), 0.0, "the density of V")

    frame, root = rv.polar(x)
    square, wishart = root @ root, rv.Wishart(n, s)
    assert_mean(torch.cat([frame, features(frame) - features(uniform)], 1), 0.0, "the frame")
    assert_mean(square, n * s, "the Wishart mean")
    assert_mean(-wishart.log_prob(square), wishart.entropy(), "the Wishart entropy")
    spread = (square - n * s).flatten(1)[:, None]
    assert_mean((frame.flatten(1) ** 2 - 1 / n)[..., None] * spread, 0.0, "independence")


def test_refusals():
    identity, law = torch.eye(3), build([2, 1], [1, 2, 3])
    for message, call in {
        "weights must have at most 3": lambda: rv.MatrixBingham([1] * 4, identity),
        "weights must have shape": lambda: rv.MatrixBingham(1.0, identity),
        "concentration_matrix must be symmetric": lambda: rv.MatrixBingham([1], [[1, 2], [0, 1]]),
        "sweeps must be an integer": lambda: rv.MatrixBingham([1], identity, sweeps=0),
        "normalizer_draws must be": lambda: rv.MatrixBingham([1], identity, normalizer_draws=1),
        "frames must be a matrix with orthonormal": lambda: law.gibbs(torch.ones(3, 2)),
        "frames must have shape": lambda: law.gibbs(identity),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_normalizer_too_large_to_estimate_is_refused_and_the_rest_works():
    weights, matrix = torch.linspace(1, 0, 500), torch.linspace(1, 0, 500).diag()
    law = rv.MatrixBingham(weights, matrix)
    with pytest.raises(ValueError, match="normalizer_draws must be at most 1,500,000,000"):
        law.log_prob(torch.eye(500))
    assert_right(law.unnormalized_log_prob(law.mode), weights.double().square().sum())


@pytest.mark.parametrize("stiffness", [0, 0.3, 4, 1e3, 1e12])
def test_half_angles_are_von_mises_whatever_their_neighbours(stiffness):
    rows = tensor([stiffness, 50, 0]).expand(10_000, 3).contiguous()
    supply = HalfAngles(4 * rows.numel(), rows, seeded())
    doubled = 2 * torch.cat([supply.take(rows) for _ in range(4)])
    law = (
        stats.norm(0, (stiffness / 2) ** -0.5) if stiffness > 1e6 else stats.vonmises(stiffness / 2)
    )
    assert stats.kstest(doubled[:, 0], law.cdf).pvalue > 1e-4
    assert_mean(doubled.cos()[:, 1], special.i1e(25) / special.i0e(25), "the neighbour")
    assert_mean(
        (doubled[:, 0] / doubled[:, 0].std()) ** 2 * doubled[:, 2].cos(), 0.0, "independence"
    )


@pytest.mark.parametrize("values", [[0, -2, -9], [3, 3, -1e4], [0, 0, 0], [1e6, 0, -1e6]])
def test_candidates_made_ahead_give_the_bingham_law(values):
    ahead = columns._CandidatesAhead(160, torch.Size([100]), 3, tensor(values), seeded())
    x = torch.cat([ahead.draw(tensor(values).expand(100, 3)) for _ in range(160)])
    spread = rv.Bingham(tensor(values).diag()).variance
    assert_mean(x.square() / spread, 1.0, "squares")


@pytest.mark.parametrize("ahead_up_to", [0, 1 << 17])
def test_either_source_of_columns_keeps_the_law(ahead_up_to, monkeypatch):
    """With `A = s e e'` and equal weights, the squared projection of `e` is a tilted Beta."""
    monkeypatch.setattr(columns, "_AHEAD_UP_TO", ahead_up_to)
    law, generator = build([1, 1], [6, 0, 0, 0, 0], sweeps=3), seeded()
    frames = torch.cat([law.sample((400,), generator=generator) for _ in range(15)])
    expected = 0.4 * special.hyp1f1(2, 3.5, 6) / special.hyp1f1(1, 2.5, 6)
    assert_mean((axes(5)[:, 0] @ frames).square().sum(-1), expected, "projection")
    assert_close(frames.mT @ frames, torch.eye(2).double().expand(6000, 2, 2), rtol=0, atol=1e-13)


def test_a_traced_chain_continues_at_other_parameters():
    def step(matrix, frames):
        return rv.MatrixBingham([2, 1], matrix).gibbs(frames, 3)

    start = uniform_frames(4, 5, 2)
    traced = torch.jit.trace(step, (rotated([1, 0, 0, 0, 0]), start), check_trace=False)
    ends = []
    for run in (traced, step):
        torch.manual_seed(0)
        ends.append(run(rotated([0, 50, 100, 300, 900]), start))
    assert_close(*ends)


def test_a_continued_chain_may_be_changed_in_place_under_autograd():
    law = rv.MatrixBingham([2.0, 1.0], torch.diag(torch.tensor([2.0, 1.0, 0.0])))
    frames, shift = law.gibbs(torch.eye(3, 2)), torch.zeros((), requires_grad=True)
    frames += shift
    assert torch.autograd.grad(frames.sum(), shift)[0] == 6
