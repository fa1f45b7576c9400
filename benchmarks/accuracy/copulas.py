"""Copula densities, the bivariate CDF and its quasi-Monte Carlo estimate, against mpmath."""

import itertools
import math

import mpmath
import numpy as np
import torch

import torchrandvec as rv
from tests.copulas import oracles

from .matrix import representable, worst

PAIRS = [(0.5, 0.5), (0.3, 0.9), (0.3, 0.7001), (0.2, 0.2001), (1e-6, 0.999), (1e-12, 2e-12)]
# The series in theta end at 1e-3 and 0.05, and the form of the sum changes at 0.5.
THETAS = [0, 1e-30, 1e-8, 9e-4, 1.1e-3, 0.049, 0.051, 0.49, 0.51, 2, 30, 1e3, 1e4]


def elliptical(df, rho):
    matrix = [[1, rho], [rho, 1]]
    return rv.GaussianCopula(matrix) if df == math.inf else rv.TCopula(df, matrix)


def clayton_slope(theta, *u):
    theta = theta.clone().requires_grad_()
    return torch.autograd.grad(rv.ClaytonCopula(theta, len(u)).log_prob(list(u)), theta)[0]


def student_slope(df, rho, *u):
    df = df.clone().requires_grad_()
    return df.detach() * torch.autograd.grad(elliptical(df, rho).log_prob(list(u)), df)[0]


def exact_student_slope(df, rho, *u):
    h, matrix = mpmath.mpf(1e-15), [[1, rho], [rho, 1]]
    up, down = (oracles.elliptical_log_density(u, matrix, df * (1 + step)) for step in (h, -h))
    return (up - down) / (2 * h)


def sweep():
    rows = []

    def add(name, span, function, points, oracle, floor=1):
        exact = np.array([float(oracle(*point)) for point in points])
        rows.append((name, span, *worst(function, points, exact, floor)))

    with mpmath.workdps(50):
        points = [representable([t, *u, 0.6]) for t in THETAS for u in [*PAIRS, (1e-30, 0.1)]]
        span = "theta 0 to 1e4, d 3, u to 1e-30"
        add(
            "Clayton log density",
            span,
            lambda theta, *u: rv.ClaytonCopula(theta, 3).log_prob(list(u)),
            points,
            lambda theta, *u: oracles.clayton_log_density(u, theta),
        )
        add(
            "its derivative in theta",
            span,
            clayton_slope,
            points,
            lambda theta, *u: mpmath.diff(lambda t: oracles.clayton_log_density(u, t), theta),
        )
        degrees = [0.01, 0.1, 1, 4.5, 30, 1000, math.inf]
        grid = itertools.product(degrees, [-0.9, 0.3, 0.99], PAIRS)
        add(
            "t and Gaussian copula log density",
            "df 0.01 to inf, correlation -0.9 to 0.99, u to 1e-12",
            lambda df, rho, *u: elliptical(df, rho).log_prob(list(u)),
            [representable([df, rho, *u]) for df, rho, u in grid],
            lambda df, rho, *u: oracles.elliptical_log_density(u, [[1, rho], [rho, 1]], df),
        )
        grid = itertools.product(degrees[:-1], [-0.9, 0.99], PAIRS)
        add(
            "its derivative in log df",
            "df 0.01 to 1000",
            student_slope,
            [representable([df, rho, *u]) for df, rho, u in grid],
            exact_student_slope,
        )
    with mpmath.workdps(20):
        grid = itertools.product([0.3, 1, 4.5, 30, math.inf], [-0.9, 0.3, 0.9999], PAIRS)
        add(
            "bivariate t and Gaussian copula CDF (relative)",
            "df 0.3 to inf, correlation -0.9 to 0.9999, values to 1e-35",
            lambda df, rho, *u: elliptical(df, rho).cdf(list(u)),
            [representable([df, rho, *u]) for df, rho, u in grid],
            lambda df, rho, u, v: oracles.elliptical_cdf(u, v, rho, df),
            floor=1e-35,
        )

    def orthant(df, d):
        matrix = 0.5 + 0.5 * torch.eye(int(d), dtype=df.dtype)
        return rv.TCopula(df, matrix).cdf([0.5] * int(d))

    for dims in [(3, 4, 5), (10, 20)]:
        add(
            "copula CDF by quasi-Monte Carlo (absolute)",
            f"d {dims[0]} to {dims[-1]}, df 1 to inf, correlation 0.5, at the medians",
            orthant,
            list(itertools.product([1, 4.5, math.inf], dims)),
            lambda df, d: 1 / (d + 1),
        )
    return rows
