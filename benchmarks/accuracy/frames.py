"""The exact matrix Bingham normaliser for 3 x 2 frames, and its gradient.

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
    ]
    return [(what, span, f"{worst[0]:.0e}", f"{worst[1]:.0e}") for what, span, worst in rows]
