"""The Matern correlation and its derivatives, against mpmath's Bessel function K."""

import itertools

import mpmath
import numpy as np
import torch

from torchrandvec.special.bessel.second_kind import matern_correlation

# Dense near whole numbers, where series for K cancel. Below 1 the slope at 0 is infinite.
ORDERS = [0.01, 0.1, 0.37, 0.999, 1.0, 1.001, 1.8, 2.0, 3.3, 9.99, 10.01, 31.0, 250.2]
HALF_INTEGERS = [0.5, 1.5, 2.5, 3.5, 7.5, 30.5, 250.5]
DISTANCES = [*np.logspace(-12, -1, 7), 0.3, 0.6, 1.0, 1.7, 3.0, 5.0, 8.0]


def in_s(nu, s, order=0):
    """The derivative of this order in the squared distance; each one lowers K's order by 1."""
    z = mpmath.sqrt(2 * nu * s)
    constant = (-nu) ** order * 2 ** (1 - nu) / mpmath.gamma(nu)
    return constant * z ** (nu - order) * mpmath.besselk(nu - order, z)


def exact(nu, s, nu_order, s_order):
    with mpmath.workdps(90):  # mpmath's series for K loses 60 digits at order 250
        nu, s = mpmath.mpf(nu), mpmath.mpf(s)
        if not nu_order:
            return float(in_s(nu, s, s_order))
        h = mpmath.mpf(10) ** -11
        return float(
            (in_s(nu * (1 + h), s, s_order) - in_s(nu * (1 - h), s, s_order)) / (2 * h * nu)
        )


def computed(nu, s, nu_order, s_order, dtype, closed_form):
    s = torch.tensor(s, dtype=dtype, requires_grad=True)
    nu = nu if closed_form else torch.tensor(nu, dtype=dtype, requires_grad=True)
    result = matern_correlation(nu, s)
    for variable in [nu] * nu_order + [s] * s_order:
        (result,) = torch.autograd.grad(result, variable, create_graph=True)
    return result.item()


def worst(orders, distances, nu_order=0, s_order=0, closed_form=False):
    """The largest errors in float64 and float32.

    That of the correlation is relative. A derivative is taken in `log nu` and scaled by `s` to its
    order, as a lengthscale sees it, and its error is absolute.
    """
    errors = dict.fromkeys((torch.float64, torch.float32), 0.0)
    for nu, r in itertools.product(orders, distances):
        nu, s = float(np.float32(nu)), float(np.float32(r * r))
        right = exact(nu, s, nu_order, s_order)
        weight = nu**nu_order * s**s_order if nu_order or s_order else 1 / abs(right)
        for dtype in errors:
            error = abs(computed(nu, s, nu_order, s_order, dtype, closed_form) - right) * weight
            errors[dtype] = np.maximum(errors[dtype], error)
    return list(errors.values())


def sweep():
    closed = "nu 1/2 to 250.5 in closed form, r 1e-12 to 8"
    general = "nu 0.01 to 250, r 1e-12 to 8"
    rows = [
        ("Matern correlation (relative)", closed, worst(HALF_INTEGERS, DISTANCES, 0, 0, True)),
        ("its derivative in log r^2", closed, worst(HALF_INTEGERS, DISTANCES, 0, 1, True)),
        ("Matern correlation (relative)", general, worst(ORDERS, DISTANCES)),
        ("the same", "nu 1000 to 10000, r 1e-12 to 3", worst([1000.3, 9999.7], DISTANCES[:-2])),
        ("its derivative in log r^2", general, worst(ORDERS, DISTANCES, 0, 1)),
        ("its second derivative in r^2, times r^4", general, worst(ORDERS, DISTANCES[2:], 0, 2)),
        ("its derivative in log nu", general, worst(ORDERS, DISTANCES, 1, 0)),
        ("its derivative in log nu and log r^2", general, worst(ORDERS, DISTANCES, 1, 1)),
    ]
    return [(name, swept, *(f"{e:.0e}" for e in errors)) for name, swept, errors in rows]
