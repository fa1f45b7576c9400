import contextlib
import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import kl_divergence
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.accuracy.directional import bingham_errors, exact_two_level
from benchmarks.costs import Meter
from tests.directional.support import direction, double, pole_positions, sphere_grid
from tests.support.cases import covariance, seeded
from tests.support.laws import assert_mean
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.directional.bingham.normalizer import bingham_log_normalizer
from torchrandvec.directional.bingham.sampler import draw_bingham
from torchrandvec.directional.bingham.transport import pull_to_matrix

SPECTRA = {"zero": (0, 0, 0), "bipolar": (4, -1, -1), "girdle": (2, 2, -5), "distinct": (3, 0, -9)}
spectra = pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)


def rotated(spectrum):
    axes = torch.linalg.eigh(covariance(len(spectrum)))[1]
    matrix = axes * double(spectrum) @ axes.T
    return (matrix + matrix.T) / 2


def on_grid(matrix):
    """The grid's points, and their mass and log density, differentiable in the matrix."""
    points, weights = sphere_grid(40)
    exponent = (points @ matrix * points).sum(-1)
    log_density = exponent - (exponent + weights.log()).logsumexp(0)
    return points, weights * log_density.exp(), log_density


@pytest.mark.parametrize(
    ("spectrum", "expected"),
    [
        ((0, 1, 2, 5), 5.644943024530792),
        ((0, -900, -900, -900), -7.792515409038154),
        ((0, -1, -50, -2000), -3.20839172299177),
        ((200,) + (0,) * 99, -4.766423434675872),
    ],
    ids=["mild", "tight", "mixed", "wide"],
)
def test_log_normaliser(spectrum, expected, dtype):
    eigenvalues = torch.tensor(spectrum, dtype=dtype)
    assert_right(bingham_log_normalizer(eigenvalues), expected)
    first_axis = torch.eye(len(spectrum), dtype=dtype)[0]
    assert_right(rv.Bingham(eigenvalues.diag()).log_prob(first_axis), spectrum[0] - expected)


@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
def test_normaliser_and_derivatives_against_mpmath(dtype, path):
    with path():
        errors = bingham_errors([2, 4, 8, 9, 20], 6, dtype)
    assert errors.max() < (1e-9 if dtype == torch.float64 else 1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("batch", [(), (2, 3), (100,)])
@pytest.mark.parametrize("gap", [1e20, 1e30, 1e37])
@pytest.mark.parametrize("dim", [2, 8])
def test_a_very_tight_law_is_normal_about_its_two_modes(dim, gap, batch, dtype):
    matrix = (-gap * (torch.arange(dim) > 0).to(dtype)).diag().repeat(*batch, 1, 1)
    law = rv.Bingham(matrix)
    entropy = math.log(2) + (dim - 1) / 2 * (1 + math.log(math.pi / gap))
    assert_close(law.entropy(), torch.full(batch, entropy, dtype=dtype))
    assert_close(law.variance[..., 1] * gap, torch.full(batch, 0.5, dtype=dtype))


@pytest.mark.parametrize("dim", [50, 200, 1000])
def test_normaliser_with_a_large_cluster_at_a_gap_near_half_the_dimension(dim, dtype):
    gaps = [dim * tenths // 10 for tenths in range(3, 12)]
    eigenvalues = -torch.tensor(gaps, dtype=dtype)[:, None] * (torch.arange(dim) > 0)
    expected = [float(exact_two_level(dim, dim - 1, gap)[0]) for gap in gaps]
    assert_right(bingham_log_normalizer(eigenvalues), expected)


@spectra
def test_closed_forms_and_their_gradients_against_quadrature(spectrum):
    matrix, other = rotated(spectrum).requires_grad_(), (2 * covariance(3, 1)).requires_grad_()
    points, mass, log_density = on_grid(matrix)
    law, uniform, log_area = rv.Bingham(matrix), rv.UniformSphere(3), math.log(4 * math.pi)
    pairs = [
        (law.log_prob(points[::400]), log_density[::400]),
        (law.entropy(), -mass @ log_density),
        (law.covariance_matrix, points.T * mass @ points),
        (law.variance, mass @ points.square()),
        (kl_divergence(law, rv.Bingham(other)), mass @ (log_density - on_grid(other)[2])),
        (kl_divergence(law, uniform), mass @ log_density + log_area),
        (kl_divergence(uniform, law), -on_grid(0 * matrix)[1] @ log_density - log_area),
    ]

    def gradients(result):
        total = result.flatten() @ torch.linspace(1, 2, result.numel(), dtype=result.dtype)
        found = torch.autograd.grad(
            total, [matrix, other], retain_graph=True, materialize_grads=True
        )
        return torch.stack([each + each.T for each in found])

    for got, expected in pairs:
        assert_right(got, expected.detach())
        assert_right(gradients(got), gradients(expected))


@spectra
def test_hessian_of_the_density_against_quadrature(spectrum):
    matrix, point = rotated(spectrum), sphere_grid(40)[0][7]
    expected = torch.autograd.functional.hessian(lambda a: on_grid(a)[2][7], matrix)

    def log_prob(a):
        return rv.Bingham(a).log_prob(point)

    assert_right(torch.autograd.functional.hessian(log_prob, matrix), expected)
    assert_right(torch.func.hessian(log_prob)(matrix), expected)


def test_derivatives_in_the_value_and_the_eigenvalues():
    law = rv.Bingham(rotated((0, 1, 1, -4)), validate_args=False)
    assert gradgradcheck(law.log_prob, direction(2, 4).requires_grad_())
    for dim in (3, 10):
        eigenvalues = double([1, 1] + [-2] * (dim - 2)).requires_grad_()
        assert gradgradcheck(bingham_log_normalizer, eigenvalues, fast_mode=True)


@pytest.mark.parametrize(
    "gaps",
    [
        (0, 0),
        (3, 0),
        (0, 0, 0, 0),
        (50, 20, 5, 0),
        (9, 9, 0, 0),
        (1e4, 1e4, 2, 0),
        (0,) * 10,
        (300, 40, 12, 12, 7, 7, 7, 5, 2, 1, 1, 0),
    ],
    ids=str,
)
def test_the_motion_of_draws_solves_the_continuity_equation(gaps):
    """`div(p v) + dp = 0` at a point makes the pathwise gradient unbiased for every loss."""
    gaps, dim, h = double(gaps), len(gaps), 1e-6
    eigenvalues = (-gaps).requires_grad_()
    moment = torch.autograd.grad(bingham_log_normalizer(eigenvalues), eigenvalues)[0].diag()
    for x in draw_bingham(-gaps, (3,), seeded()):
        tangents = torch.linalg.svd(x[None]).Vh[1:]

        def flow(points, tangents=tangents):
            """Each point's velocity along its tangent, for every entry of the matrix."""
            points = points / points.norm(dim=-1, keepdim=True)
            return pull_to_matrix(tangents, points, gaps.expand(dim - 1, dim))

        divergence = (flow(x + h * tangents) - flow(x - h * tangents)).sum(0) / (2 * h)
        drift = pull_to_matrix(-2 * gaps * x, x, gaps)
        assert_close(divergence + drift, moment - x.outer(x), rtol=0, atol=2e-7)


@spectra
def test_gradient_of_draws_is_unbiased(spectrum, dtype):
    def loss(x):
        return (x @ direction(3).to(x.dtype)).square() + (x[..., 0] * x[..., 1]).square()

    matrix = rotated(spectrum).requires_grad_()
    points, mass, _ = on_grid(matrix)
    (expected,) = torch.autograd.grad(mass @ loss(points), matrix)
    copies = matrix.detach().to(dtype).repeat(100, 1, 1).requires_grad_()
    loss(rv.Bingham(copies).rsample((300,), generator=seeded())).mean(0).sum().backward()
    assert_mean(copies.grad.double(), expected, "gradient")


def test_gradient_of_draws_is_the_same_in_blocks_in_float32_and_forwards():
    gaps = double([[30, 4, 1, 0], [0, 0, 0, 0]])
    x, grad = draw_bingham(-gaps, (2500, 2), seeded()), direction(2500, 2, 4)
    with accelerator_path():
        plain = pull_to_matrix(grad, x, gaps)
    assert_close(pull_to_matrix(grad, x, gaps), plain)
    assert_close(pull_to_matrix(grad, x.float(), gaps), plain, rtol=1e-4, atol=1e-4)

    def draw(matrix):
        return rv.Bingham(matrix).rsample(generator=seeded())

    matrix, tangent = rotated((0, 1, 1, -4)), covariance(4, 2)
    backward = (torch.autograd.functional.jacobian(draw, matrix) * tangent).sum((1, 2))
    assert_close(torch.func.jvp(draw, (matrix,), (tangent,))[1], backward)


def test_gradient_is_finite_for_a_draw_on_an_axis():
    axes = torch.eye(4, dtype=torch.float64)
    assert pull_to_matrix(direction(4, 4), axes, double([9, 2, 0, 0])).isfinite().all()


@pytest.mark.parametrize(
    ("dim", "count", "gap"), [(2, 1, 3), (4, 3, 900), (4, 1, 1e6), (30, 10, 25), (200, 199, 140)]
)
@pytest.mark.parametrize("batch", [(), (2,)], ids=str)
def test_draws_have_the_moments_of_the_hypergeometric_function(dim, count, gap, batch, dtype):
    matrix = torch.tensor([0] * (dim - count) + [-gap] * count, dtype=dtype).diag()
    x = rv.Bingham(matrix.expand(*batch, dim, dim)).sample(
        (200_000 // dim**2 + 100,), generator=seeded()
    )
    share = x.double().reshape(-1, dim)[:, -count:].square().sum(-1)
    _, slope, variance = map(float, exact_two_level(dim, count, gap))
    assert_mean(share / -slope, 1.0, "mean")
    assert_mean((share + slope).square() / variance, 1.0, "variance")


def test_a_multiple_of_the_identity_changes_nothing_in_float32():
    matrix, x = torch.tensor([[2.0, 1, 0], [1, -3, 4], [0, 4, 1]]), direction(5, 3).float()
    expected = rv.Bingham(matrix.double()).log_prob(x)
    assert_right(rv.Bingham(matrix + 1e6 * torch.eye(3)).log_prob(x), expected)


def test_mode_and_its_gradient_with_repeated_lower_eigenvalues():
    matrix = rotated((5, 1, 1, 1))
    mode = rv.Bingham(matrix).mode
    assert_close(matrix @ mode, 5 * mode)
    assert mode.max() == mode.abs().max()
    assert gradcheck(lambda a: rv.Bingham(a + a.T).mode, matrix.requires_grad_())


def test_from_eigen_takes_axes_in_columns():
    axes, values = torch.linalg.eigh(covariance(4))[1], double([[3, -1, 0, 0], [0, 2, 0, 0]])
    matrices = rv.Bingham.from_eigen(axes, values).concentration_matrix
    assert_close(matrices @ axes, axes * values[:, None])
    assert_close(rv.Bingham.from_eigen(axes[:, :2], values[:, :2]).concentration_matrix, matrices)


def test_a_draw_and_its_density_share_one_decomposition_until_the_matrix_changes():
    matrix = rotated([0, -5, -20]).requires_grad_()
    law = rv.Bingham(matrix)
    with Meter() as meter:
        with torch.inference_mode():
            law.sample()
        law.log_prob(x := law.rsample((3,))).sum().backward()
    assert meter.ops["_linalg_eigh"] == 1
    matrix.data.mul_(2)  # which no version counter shows
    assert torch.equal(law.log_prob(x), rv.Bingham(matrix.clone()).log_prob(x))


def test_a_device_decomposes_again_only_after_an_update():
    matrix, x = rotated([0, -5, -20]).requires_grad_(), direction(2, 3)
    with accelerator_path():
        law = rv.Bingham(matrix, validate_args=False)
        with Meter() as meter:
            (law.log_prob(law.expand([2]).rsample()) + law.entropy()).sum().backward()
        assert meter.waits == {"_linalg_eigh": 1}
        torch.optim.SGD([matrix], 1.0).step()
        assert_close(law.log_prob(x), rv.Bingham(matrix.clone()).log_prob(x))


def test_one_dimension_is_a_fair_sign():
    law = rv.Bingham([[7.0]])
    assert_right(law.log_prob([[1], [-1]]), [-math.log(2)] * 2)
    assert law.sample((100_000,), generator=seeded()).mean().abs() < 0.014


def test_nan_spoils_only_its_own_member():
    matrices = torch.stack(
        [torch.eye(3), torch.full((3, 3), math.nan), math.inf * torch.ones(3, 3)]
    )
    law = rv.Bingham(matrices, validate_args=False)
    for result in (law.sample()[:, 0], law.log_prob([1, 0, 0])):
        assert result.isnan().tolist() == [False, True, True]


def test_fit_to_the_pole_positions_matches_their_second_moment():
    x = double(pole_positions())
    matrix = rv.Bingham.fit(pole_positions()).concentration_matrix
    points, mass, _ = on_grid(matrix)
    assert_right(points.T * mass @ points, x.T @ x / len(x))
    assert_right(torch.linalg.eigvalsh(matrix)[-1], 0)


@pytest.mark.parametrize("dim", [1, 2, 4, 12, 40])
def test_fit_solves_the_likelihood_equation_for_a_batch(dim):
    scales = double([0, 1, dim, 1e3, 1e7])[:, None, None]
    patterns = torch.stack(
        [torch.linspace(0, 1, dim), torch.arange(dim) > 0, torch.arange(dim) == 0]
    )
    x = draw_bingham(-scales * patterns, (200, 5, 3), seeded()).movedim(0, -2)
    moment = x.mT @ x / 200
    spread = moment.diagonal(0, -2, -1).sqrt()
    error = (rv.Bingham.fit(x).covariance_matrix - moment) / (
        spread[..., None] * spread[..., None, :]
    )
    assert error.abs().max() < 1e-7


def test_fit_takes_weights_and_is_differentiable():
    x, counts = direction(6, 3), torch.tensor([2, 0, 1, 3, 1, 1])
    assert_close(
        rv.Bingham.fit(x, counts).concentration_matrix,
        rv.Bingham.fit(x.repeat_interleave(counts, 0)).concentration_matrix,
    )
    inputs = [x.requires_grad_(), double(counts + 1).requires_grad_()]
    assert gradcheck(
        lambda *data: rv.Bingham.fit(*data).concentration_matrix, inputs, fast_mode=True
    )


def test_second_derivatives_that_are_not_provided_are_refused():
    matrix = rotated((0, 1, -4)).requires_grad_()
    law = rv.Bingham(matrix)
    for result in (law.rsample()[0], law.entropy(), law.mode[0]):
        (slope,) = torch.autograd.grad(result, matrix, create_graph=True)
        with pytest.raises(NotImplementedError, match="second derivative"):
            slope.sum().backward()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rv.Bingham([[0.8, 0.2], [0.1, 1.4]]), "concentration_matrix must be symmetric"),
        (lambda: rv.Bingham([1, 2]), "concentration_matrix must have shape"),
        (lambda: rv.Bingham(torch.ones(2, 3)), "concentration_matrix must have shape"),
        (lambda: rv.Bingham(torch.eye(2)).log_prob([1, 1]), "value must be a unit vector"),
        (lambda: rv.Bingham.from_eigen(torch.ones(2, 2), [0, 1]), "axes must be .* orthonormal"),
        (lambda: rv.Bingham.from_eigen(torch.eye(2), [0, 1, 2]), "concentrations must have shape"),
        (
            lambda: rv.Bingham.from_eigen(torch.eye(2), [0, math.nan]),
            "concentrations must be finite",
        ),
        (lambda: rv.Bingham.fit(direction(2, 3).float()), "least spread of x"),
        (lambda: rv.Bingham.fit(2 * torch.eye(3)), "x must be a unit vector"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
