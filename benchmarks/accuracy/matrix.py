"""Matrix densities and normalisers, and the slope of gamma draws, against mpmath."""

import mpmath
import numpy as np
import torch
from scipy import stats

import torchrandvec as rv
from torchrandvec.core.noise.gamma_slope import log_slope
from torchrandvec.special.multigamma import multigamma_remainder, multigamma_remainder_slope


def worst(function, points, exact, floor):
    """The largest error relative to `max(floor, |exact|)`, in float64 and in float32."""
    errors = []
    for dtype in (torch.float64, torch.float32):
        got = np.array([float(function(*torch.tensor(each, dtype=dtype))) for each in points])
        errors.append(f"{np.max(np.abs(got - exact) / np.maximum(floor, np.abs(exact))):.0e}")
    return errors


def representable(values):
    return np.float32(values).astype(float).tolist()


def remainder(a, dim):
    terms = sum(mpmath.loggamma(a - j / 2) for j in range(int(dim)))
    return terms + dim * (dim - 1) / 4 * mpmath.log(mpmath.pi) - dim * a * (mpmath.log(a) - 1)


def gamma_slope(x, a):
    """`-(dF/da) / f`, from the nearer tail."""
    ends, sign = ((0, x), -1) if x < a else ((x, mpmath.inf), 1)
    slope = mpmath.diff(lambda s: mpmath.gammainc(s, *ends, regularized=True), a)
    return sign * slope / mpmath.exp((a - 1) * mpmath.log(x) - x - mpmath.loggamma(a))


def log_multigamma(a, dim):
    return remainder(a, dim) + dim * a * (mpmath.log(a) - 1)


def lkj_density(eta, x):
    a = eta + mpmath.mpf(x.rows - 1) / 2
    constant = x.rows * mpmath.loggamma(a) - log_multigamma(a, x.rows)
    return constant + (eta - 1) * mpmath.log(mpmath.det(x))


def matrix_t_density(df, x):
    n, p = x.rows, x.cols
    a, b = (df + p - 1) / 2, (df + n + p - 1) / 2
    constant = log_multigamma(b, p) - log_multigamma(a, p) - n * p * mpmath.log(mpmath.pi) / 2
    return constant - b * mpmath.log(mpmath.det(mpmath.eye(p) + x.T * x))


def density_errors(build, exact, parameters):
    """The largest error at a distribution's own draws, relative to `max(1, |exact|)`."""
    errors, generator = [], torch.Generator().manual_seed(0)
    for dtype in (torch.float64, torch.float32):
        found = []
        for parameter in representable(parameters):
            law = build(torch.tensor(parameter, dtype=dtype))
            x = law.sample((10,), generator=generator)
            for point, got in zip(x.tolist(), law.log_prob(x).tolist()):
                right = exact(mpmath.mpf(parameter), mpmath.matrix(point))
                found.append(float(abs(got - right) / max(1, abs(right))))
        errors.append(f"{max(found):.0e}")
    return errors


def sweep():
    rows = []
    with mpmath.workdps(50):
        sizes = np.logspace(0.3, 7, 12)
        errors = density_errors(lambda eta: rv.LKJ(5, eta), lkj_density, sizes)
        rows.append(("`LKJ.log_prob`", "concentration 2 to 1e7, d 5", *errors))
        standard = torch.zeros(5, 4), torch.eye(5), torch.eye(4)
        errors = density_errors(
            lambda df: rv.MatrixStudentT(df, *standard), matrix_t_density, sizes
        )
        rows.append(("`MatrixStudentT.log_prob`", "df 2 to 1e7, 5 x 4", *errors))

        excesses = [*np.logspace(-2, 12, 29), *np.linspace(1900, 2200, 13)]
        points = [representable([(d - 1) / 2 + e, d]) for d in (1, 2, 5, 64) for e in excesses]
        for name, function, order in [
            ("Wishart log normaliser", multigamma_remainder, 0),
            ("its derivative in df", multigamma_remainder_slope, 1),
        ]:
            exact = [float(mpmath.diff(remainder, point, (order, 0))) for point in points]
            errors = worst(lambda a, d, f=function: f(a, int(d)).to(a.dtype), points, exact, 1)
            rows.append((name, "df - (d - 1) 0.02 to 2e12, d 1 to 64", *errors))

        levels = [1e-10, 1e-4, 0.1, 0.4, 0.5, 0.6, 0.9, 1 - 1e-4, 1 - 1e-10]
        shapes = np.logspace(0, 3.5, 12)
        points = [representable([stats.gamma.ppf(p, a), a]) for a in shapes for p in levels]
        exact = [float(gamma_slope(*map(mpmath.mpf, point))) for point in points]
        errors = worst(lambda x, a: x * log_slope(x, a), points, exact, 0)
        rows.append(
            ("derivative of a gamma draw in its shape", "shape 1 to 3000, tails to 1e-10", *errors)
        )
    return rows
