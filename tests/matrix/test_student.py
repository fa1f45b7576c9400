import contextlib

import mpmath
import pytest
import torch
from scipy import stats

import torchrandvec as rv
from tests.support.cases import covariance, seeded
from tests.support.values import assert_right
from torchrandvec.core.backend.device import accelerator_path

MEAN = [[1, 0], [0, 2], [-1, 1]]
ROWS, COLS = [[2, 0.5, 0], [0.5, 1, 0.25], [0, 0.25, 3]], [[1, -0.5], [-0.5, 2]]
POINT = [[0.5, 1], [-1, 2.5], [0, 0]]


@pytest.fixture(params=[contextlib.nullcontext, accelerator_path])
def _either_path(request):
    with request.param():
        yield


@pytest.mark.usefixtures("_either_path")
@pytest.mark.parametrize(
    ("df", "times", "expected"),
    [
        (5, 1, -7.6973713072377),
        (0.5, 1, -9.88722346263303),
        (10_000, 1, -5601.81847450661),
        (5, 10_000, -170.795123501459),
    ],
)
def test_reference_values(df, times, expected, dtype):
    loc, x = torch.tensor(MEAN, dtype=dtype), times * torch.tensor(POINT, dtype=dtype)
    assert_right(rv.MatrixStudentT(df, loc, ROWS, COLS).log_prob(x), expected)
    assert_right(rv.MatrixStudentT(df, loc.T, COLS, ROWS).log_prob(x.T), expected)


@pytest.mark.parametrize(("n", "p", "count"), [(1, 4, 3), (20, 10, 300), (4, 60, 3)])
def test_density_agrees_with_scipy(n, p, count, dtype):
    arguments = [each.to(dtype) for each in (torch.randn(n, p), covariance(n), covariance(p, 1))]
    law = rv.MatrixStudentT(4.5, *arguments)
    x = law.sample((count,))
    reference = stats.matrix_t(*(each.double().numpy() for each in arguments), df=4.5)
    assert_right(law.log_prob(x), reference.logpdf(x.double().numpy()))


@pytest.mark.usefixtures("_either_path")
@pytest.mark.parametrize("large", [False, True], ids=["large df", "one large singular value"])
def test_density_at_the_extremes(large, dtype):
    wide = dtype == torch.float64
    df = 1.0 if large else 1e12 if wide else 1e7
    x = torch.tensor(POINT, dtype=dtype) / df**0.5 + large * (1e5 if wide else 1e3)
    with mpmath.workdps(60):
        nu, z = mpmath.mpf(df), mpmath.matrix(x.tolist())
        expected = -(nu + 4) / 2 * mpmath.log(mpmath.det(mpmath.eye(2) + z.T * z))
        expected += sum(
            mpmath.loggamma((nu + 3 + j) / 2) - mpmath.loggamma((nu + j) / 2) for j in (0, 1)
        )
        expected -= 3 * mpmath.log(mpmath.pi)
    law = rv.MatrixStudentT(df, torch.zeros_like(x), torch.eye(3), torch.eye(2))
    assert_right(law.log_prob(x), float(expected))


@pytest.mark.parametrize(("n", "p"), [(5, 4), (2, 6)])
@pytest.mark.parametrize("df", [0.7, 6.0])
def test_bilinear_forms_of_draws_are_t_variables(n, p, df):
    rows, cols = covariance(n), covariance(p, 1)
    a, b = torch.linspace(-1, 2, n).double(), torch.linspace(3, -1, p).double()
    x = rv.MatrixStudentT(df, torch.ones(n, p), rows, cols).sample((50_000,), generator=seeded())
    scale = ((a @ rows @ a) * (b @ cols @ b) / df).sqrt()
    assert stats.kstest(a @ (x - 1) @ b / scale, "t", (df,)).pvalue > 1e-4


def test_one_row_is_a_multivariate_t_and_moments_may_not_exist():
    law = rv.MatrixStudentT(3.5, torch.zeros(1, 4), [[3.5]], covariance(4))
    assert_right(law.entropy(), stats.multivariate_t(shape=covariance(4).numpy(), df=3.5).entropy())
    law = rv.MatrixStudentT([0.5, 1.5, 3], MEAN, ROWS, COLS)
    assert law.mean[:, 0, 0].isnan().tolist() == [True, False, False]
    assert law.variance[1:, 0, 0].tolist() == [torch.inf, pytest.approx(2)]
    with pytest.raises(ValueError, match=r"row_scale must have shape \(..., 3, 3\)"):
        rv.MatrixStudentT(3, MEAN, COLS, ROWS)
