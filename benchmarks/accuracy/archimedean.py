"""The Gumbel, Frank and Joe copulas against mpmath."""

import itertools

import mpmath
import numpy as np
import torch

from tests.copulas.archimedean.oracles import FAMILIES, Oracle

from .matrix import representable, worst

ROWS = [
    (0.5, 0.5, 0.5),
    (0.3, 0.9, 0.6),
    (0.2, 0.2001, 0.21),
    (1e-12, 2e-12, 1e-10),
    (1e-30, 0.999, 0.4),
    (1 - 2e-7, 1 - 1e-6, 1 - 1e-5),
]
FROM_ONE = [1, 1 + 2**-20, 1.01, 2.5, 10, 100]
SWEEPS = [
    ("gumbel", FROM_ONE, 3),
    ("joe", FROM_ONE, 3),
    ("frank", [0, 1e-6, 0.3, 0.99, 1.01, 5, 40, 100], 3),
    ("frank", [-100, -5, -1e-6, 0, 0.49, 0.51, 5, 100], 2),
]


def quantities(family):
    """Each name with our function of `theta` and the point, the oracle's, and the error's floor."""

    def law(theta, u):
        return FAMILIES[family](theta, len(u))

    def slope(theta, *u):
        theta = theta.clone().requires_grad_()
        return torch.autograd.grad(law(theta, u).log_prob(list(u)), theta)[0]

    def log_density(theta, *u):
        return Oracle(family, theta).log_density(u)

    def exact_slope(theta, *u):
        return mpmath.diff(lambda t: log_density(t, *u), theta, h=1e-30, direction=1)

    return [
        (
            f"{family.title()} log density",
            lambda theta, *u: law(theta, u).log_prob(list(u)),
            log_density,
            1,
        ),
        ("its derivative in theta", slope, exact_slope, 1),
        (
            "its CDF (relative)",
            lambda theta, *u: law(theta, u).cdf(list(u)),
            lambda theta, *u: Oracle(family, theta).cdf(u),
            1e-35,
        ),
        (
            "its last conditional CDF (relative)",
            lambda theta, *u: law(theta, u).rosenblatt(list(u))[-1],
            lambda theta, *u: Oracle(family, theta).conditional_cdf(u),
            1e-30,
        ),
    ]


def sweep():
    rows = []
    with mpmath.workdps(200):
        for family, thetas, dim in SWEEPS:
            points = [representable([t, *u[:dim]]) for t, u in itertools.product(thetas, ROWS)]
            span = f"theta {thetas[0]} to {thetas[-1]}, d {dim}, u 1e-30 to 1 - 2e-7"
            for name, function, oracle, floor in quantities(family):
                exact = np.array([float(oracle(*point)) for point in points])
                rows.append((name, span, *worst(function, points, exact, floor)))
    return rows
