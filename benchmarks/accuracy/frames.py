"""The exact matrix Bingham normaliser for 3 x 2 frames, and the two laws on rotations.

If `A = s e e'`, then `Q'e` and the missing column's entry make a uniform unit vector, and the
integral has one dimension, for mpmath. Other matrices are compared with a product rule over Euler
angles, which is exact to rounding at these concentrations.
"""

import itertools

import mpmath
import numpy as np
import torch
from scipy import special

import torchrandvec as rv

# Dense where the rule starts to shrink its range, at a stiffness of 32.
SIZES = [1e-8, 1e-2, 1, 5, 12, 20, 31, 33, 45, 64, 100, 1e3, 1e5, 1e8]
WEIGHTS = [(1, 1), (1, 0.5), (1, 2**-10), (0.25, -1), (-0.875, -1)]
EIGENVALUES = [(1, 0.5, 0), (1, 0.875, 0), (1, 2**-6, 0)]
SINGULAR_VALUES = [(1, 0.5, 0.25), (1, 1, 1), (1, 0, 0), (1, 1, -1), (1, 0.5, -0.5), (1, 1, 0)]
ANGLES = [1e-9, 2e-6, 1e-5, 1e-3, 0.049, 0.051, 0.5, 1.5, 2.5, 3.1, np.pi - 1e-4]
# Dense where one series takes over from the other, at 1 in float64 and 1.483 in float32.
SCALES = [1e-5, 1e-3, 0.05, 0.4, 0.999, 1, 1.48, 1.49, 2.5, 6, 100]


def rank_one(weights, size):
    """The log normaliser and its derivative in `s`."""
    with mpmath.workdps(30):
        low, middle, top = sorted(mpmath.mpf(size) * each for each in (*weights, 0))

        def kernel(z, moment):
            x = (1 - z * z) * (top - middle) / 2
            exponent = low * z * z + (1 - z * z) * (top + middle) / 2
            scale = mpmath.exp(exponent - top)
            even = mpmath.besseli(0, x) * (exponent if moment else 1)
            return scale * (even + (x * mpmath.besseli(1, x) if moment else 0))

        width = 1 / mpmath.sqrt(1 + top - low)
        points = [0, *(width * each for each in (1, 3, 12) if width * each < 1), 1]
        mass, first = (mpmath.quad(lambda z, m=m: kernel(z, m), points) for m in (False, True))
        return float(top + mpmath.log(8 * mpmath.pi**2 * mass)), float(first / mass / size)


def by_euler_angles(weights, values, nodes=64):
    """The log integral over rotations of space, whose measure is `sin(b) da db dc`."""
    cos, shares = np.polynomial.legendre.leggauss(nodes)
    turn = np.pi * np.arange(nodes) / nodes
    a, c, sin = turn[:, None, None], turn[:, None], np.sqrt(1 - cos**2)
    first = [
        np.cos(a) * cos * np.cos(c) - np.sin(a) * np.sin(c),
        np.sin(a) * cos * np.cos(c) + np.cos(a) * np.sin(c),
        sin * np.cos(c),
    ]
    third = [np.cos(a) * sin, np.sin(a) * sin, cos]
    rows = [weights[0] * x**2 + weights[1] * z**2 for x, z in zip(first, third)]
    kernel = sum(value * row for value, row in zip(values, rows))
    return special.logsumexp(kernel, b=shares * (2 * np.pi / nodes) ** 2)


def errors(weights, values, expected):
    """For each dtype, those of the value and of the slope in the first eigenvalue."""
    for dtype in (torch.float64, torch.float32):
        diagonal = torch.tensor(values, dtype=dtype, requires_grad=True)
        value = rv.MatrixBingham(weights, diagonal.diag()).log_normalizer
        got = value.item(), torch.autograd.grad(value, diagonal)[0][0].item()
        yield [abs(ours - exact) / max(1, abs(exact)) for ours, exact in zip(got, expected)]


def fisher_log_normalizer(values):
    """For `F = diag(values)`, by the integral over one diagonal entry of a rotation."""
    with mpmath.workdps(30):
        a, b, c = map(mpmath.mpf, values)

        def kernel(u):
            bessels = mpmath.besseli(0, (b + c) * (1 + u) / 2) * mpmath.besseli(
                0, (b - c) * (1 - u) / 2
            )
            return bessels * mpmath.exp(a * u - a - b - c)

        width = 1 / (1 + a + c)
        points = [-1, *(1 - width * each for each in (80, 10, 1) if width * each < 2), 1]
        return float(a + b + c + mpmath.log(4 * mpmath.pi**2 * mpmath.quad(kernel, points)))


def heat_kernel(angle, scale):
    """The log density at an angle from `loc`, by whichever series converges, at mpmath's digits."""
    w, t, pi = mpmath.mpf(angle), mpmath.mpf(scale) ** 2, mpmath.pi
    if t < 2:
        images = [w + 2 * pi * k for k in range(-5, 6)]
        total = sum(
            (-1) ** (k + 1) * r * mpmath.exp(-r * r / (2 * t)) for k, r in enumerate(images)
        )
        total *= mpmath.exp(t / 8) * mpmath.sqrt(2 * pi / t**3)
    else:
        terms = [(2 * n + 1) * mpmath.exp(-n * (n + 1) * t / 2) for n in range(16)]
        total = sum(each * mpmath.sin((n + 0.5) * w) for n, each in enumerate(terms))
    return mpmath.log(total / mpmath.sin(w / 2) / (8 * pi**2))


def heat_kernel_errors(angle, scale, dtype):
    """Of the log density, the score and the slope in the scale, for a turn about the third axis."""
    cos, sin = np.cos(angle), np.sin(angle)
    value = torch.tensor([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]], dtype=dtype)
    scale = torch.tensor(scale, dtype=dtype, requires_grad=True)
    law = rv.IsotropicGaussianSO3(torch.eye(3, dtype=dtype), scale)
    log_prob = law.log_prob(value)
    got = log_prob, law.score(value)[2], torch.autograd.grad(log_prob, scale)[0]
    with mpmath.workdps(60):
        w, s = mpmath.atan2(value[1, 0].item(), value[0, 0].item()), mpmath.mpf(scale.item())
        h = mpmath.mpf(10) ** -25
        expected = [
            heat_kernel(w, s),
            (heat_kernel(w + h, s) - heat_kernel(w - h, s)) / (2 * h),
            (heat_kernel(w, s + h) - heat_kernel(w, s - h)) / (2 * h),
        ]
        return [float(abs(a.item() - b) / max(1, abs(b))) for a, b in zip(got, expected)]


def rotation_rows():
    dtypes = torch.float64, torch.float32
    fisher = []
    for shape, size in itertools.product(SINGULAR_VALUES, [2.0**n for n in (-20, 0, 3, 7, 13, 20)]):
        values = [size * each for each in shape]
        exact = fisher_log_normalizer(values)
        laws = (rv.MatrixFisher(torch.tensor(values, dtype=dtype).diag()) for dtype in dtypes)
        fisher.append([abs(law.log_normalizer.item() / exact - 1) for law in laws])
    grid = itertools.product(ANGLES, SCALES)
    heat = np.max([[heat_kernel_errors(*point, dtype) for dtype in dtypes] for point in grid], 0).T
    span = "angle 1e-9 to pi - 1e-4, scale 1e-5 to 100"
    return [
        ("MatrixFisher log normaliser", "any signs and ties, size 1e-6 to 1e6", np.max(fisher, 0)),
        ("IsotropicGaussianSO3 log density", span, heat[0]),
        ("its score", span, heat[1]),
        ("its derivative in the scale", span, heat[2]),
    ]


def sweep():
    spiked = [
        list(errors(weights, [size, 0, 0], rank_one(weights, size)))
        for weights, size in itertools.product(WEIGHTS, SIZES)
    ]
    general = [
        list(errors(weights, values, [by_euler_angles(weights, values, 112)]))
        for weights, shape, size in itertools.product(WEIGHTS, EIGENVALUES, [1, 20, 33, 64, 100])
        for values in [[size * each for each in shape]]
    ]
    name, wide = "MatrixBingham log normaliser, 3 x 2", "rank 1, size 1e-8 to 1e8"
    value, slope = np.max(spiked, 0).T
    rows = [
        (name, wide, value),
        ("its derivative", wide, slope),
        (name, "any spectrum, size 1 to 100", np.max(general, 0)[:, 0]),
        *rotation_rows(),
    ]
    return [(what, span, f"{worst[0]:.0e}", f"{worst[1]:.0e}") for what, span, worst in rows]
