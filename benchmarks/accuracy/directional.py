"""The Bessel functions and the normalisers of laws on the sphere, against mpmath."""

import functools
import math

import mpmath
import numpy as np
import torch

import torchrandvec as rv
from torchrandvec.directional.around import Angle
from torchrandvec.directional.von_mises_fisher.angle import angle_slope

DTYPES = (torch.float64, torch.float32)
DIGITS = 70


def representable(values):
    return np.float32(values).astype(float).tolist()


def error(got, exact, floor):
    """The largest error relative to `max(floor, |exact|)`; NaN if a result is."""
    got, exact = np.array(got, dtype=float), np.array(exact, dtype=float)
    return np.max(np.abs(got - exact) / np.maximum(floor, np.abs(exact)))


def with_derivatives(function, at, dtype):
    """An elementwise function and its first two derivatives, by autograd."""
    x = torch.tensor(at, dtype=dtype, requires_grad=True)
    value = function(x)
    (first,) = torch.autograd.grad(value.sum(), x, retain_graph=True)
    (again,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(again.sum(), x)
    return value.detach().numpy(), first.numpy(), second.numpy()


@functools.cache
def exact_bessel(order, x):
    """`log I`, the ratio, and the ratio's two derivatives from its Riccati equation."""
    with mpmath.workdps(DIGITS + 30):
        order, x = mpmath.mpf(order), mpmath.mpf(x)
        low, high = (mpmath.besseli(order + k, x, maxterms=10**6) for k in (0, 1))
        ratio = high / low
        slope = 1 - ratio**2 - (2 * order + 1) * ratio / x
        bend = -2 * ratio * slope - (2 * order + 1) * (slope / x - ratio / x**2)
        return mpmath.log(low), ratio, slope, bend


def arguments(order, count):
    """A log scale, with more points at the switch of methods and where `x` is near the order."""
    switch = math.sqrt(max(22**2 - order**2, 1))
    near = [switch * (1 + step) for step in (-0.1, -1e-2, -1e-6, 1e-6, 1e-2, 0.1)]
    points = [*np.logspace(-10, 12, count), *near, *np.linspace(0.1, 3, count // 2) * (order + 3)]
    # mpmath needs minutes where neither of its own expansions is quick.
    return representable([x for x in points if not 3e4 < x < order**2])


def bessel_errors(orders, count, dtype):
    """Of `log I`, its derivative, the ratio, and its two derivatives."""
    errors = []
    for order in representable(orders):
        points = arguments(order, count)
        log, ratio, slope, bend = np.array([exact_bessel(order, x) for x in points]).T
        logs = with_derivatives(functools.partial(rv.special.log_bessel_i, order), points, dtype)
        ratios = with_derivatives(
            functools.partial(rv.special.bessel_i_ratio, order), points, dtype
        )
        errors.append(
            [
                error(logs[0], log, 1),
                error(logs[1], ratio + order / np.array(points), 0),
                error(ratios[0], ratio, 0),
                error(ratios[1], slope, 0),
                error(ratios[2], bend, np.array(slope / (1 + np.array(points)), dtype=float)),
            ]
        )
    return np.max(errors, 0)


def vmf_errors(dims, count, dtype):
    """Of the log density at the mode, and its two derivatives in the concentration."""
    errors = []
    for dim in dims:
        order, pole = dim / 2 - 1, torch.eye(1, dim, dtype=dtype)[0]
        points = arguments(order, count)
        exact = []
        with mpmath.workdps(DIGITS):
            for k in points:
                log, ratio, slope, _ = exact_bessel(order, k)
                normalizer = log - order * mpmath.log(k) + dim / 2 * mpmath.log(2 * mpmath.pi)
                exact.append([k - normalizer, 1 - ratio, -slope])
        got = with_derivatives(lambda k, x=pole: rv.VonMisesFisher(x, k).log_prob(x), points, dtype)
        errors.append(list(map(error, got, np.array(exact).T, (1, 0, 0))))
    return np.max(errors, 0)


def power_spherical_errors(dims, count, dtype):
    """The same for the power spherical law."""
    errors = []
    for dim in dims:
        half, pole = mpmath.mpf(dim - 1) / 2, torch.eye(1, dim, dtype=dtype)[0]
        points, exact = representable([0, *np.logspace(-6, 12, count), dim / 3, dim]), []
        with mpmath.workdps(DIGITS):
            for k in points:
                a, b = half + k, 2 * half + k
                peak = mpmath.loggamma(b) - mpmath.loggamma(a) - half * mpmath.log(4 * mpmath.pi)
                exact.append([peak, *(mpmath.psi(n, b) - mpmath.psi(n, a) for n in (0, 1))])
        got = with_derivatives(lambda k, x=pole: rv.PowerSpherical(x, k).log_prob(x), points, dtype)
        errors.append(list(map(error, got, np.array(exact).T, (1, 0, 0))))
    return np.max(errors, 0)


@functools.cache
def exact_angle_slope(haversine, k, dim):
    """`-(dF/dk) / f`, as an integral over the nearer tail."""
    with mpmath.workdps(20):
        angle = 2 * mpmath.asin(mpmath.sqrt(haversine))
        centre = (1 - exact_bessel(dim / 2 - 1, k)[1]) / 2 if k else 0.5

        def integrand(t):
            half, sines = mpmath.sin(t / 2) ** 2, mpmath.sin(t) / mpmath.sin(angle)
            return 2 * (centre - half) * mpmath.exp(2 * k * (haversine - half)) * sines ** (dim - 2)

        step = math.copysign((k + dim) ** -0.5, haversine - centre)
        knots = {min(max(angle + n * step, 0), mpmath.pi) for n in (0, 3, 20)}
        return float(mpmath.quad(integrand, sorted(knots))) * math.copysign(1, step)


def angle_slope_errors(dims, concentrations, dtype):
    """At the extremes and two quantiles of ten thousand draws."""
    errors = []
    for dim in dims:
        for k in representable(concentrations):
            pole, generator = torch.eye(1, dim, dtype=torch.float64)[0], torch.Generator()
            x = rv.VonMisesFisher(pole, k).sample((10_000,), generator=generator.manual_seed(0))
            points = ((x - pole).square().sum(-1) / 4).sort().values[[0, 4000, 6000, -1]]
            exact = [exact_angle_slope(each, k, dim) for each in points.tolist()]
            got = angle_slope(
                Angle(1 - 2 * points, 2 * (points - points**2).sqrt()),
                torch.tensor(k, dtype=dtype),
                dim,
            )
            errors.append(error(got.numpy(), exact, np.abs(exact).max()))
    return [np.max(errors)]


def log_area(dim):
    half = mpmath.mpf(dim) / 2
    return mpmath.log(2 * mpmath.pi**half) - mpmath.loggamma(half)


@functools.cache
def exact_two_level(dim, count, gap):
    """With `count` eigenvalues at `-gap` and the rest 0: the log normaliser and two derivatives."""
    with mpmath.workdps(DIGITS):
        a, b = mpmath.mpf(count) / 2, mpmath.mpf(dim) / 2
        f = [
            mpmath.rf(a, n) / mpmath.rf(b, n) * mpmath.hyp1f1(a + n, b + n, -gap) for n in range(3)
        ]
        return log_area(dim) + mpmath.log(f[0]), -f[1] / f[0], f[2] / f[0] - (f[1] / f[0]) ** 2


@functools.cache
def exact_paired(levels, gap):
    """The same where each of `-gap * levels` occurs twice, which gives a divided difference."""

    def log_normalizer(t):
        a = [-t * level for level in levels]
        total = sum(mpmath.exp(x) / mpmath.fprod(x - y for y in a if y != x) for x in a)
        return mpmath.log(2 * mpmath.pi ** len(a) * total)

    with mpmath.workdps(DIGITS + 8 * len(levels)):
        return tuple(mpmath.diffs(log_normalizer, mpmath.mpf(gap), 2))


def bingham_errors(dims, count, dtype):
    """Of the log normaliser and its two derivatives along a ray of matrices."""
    errors = []
    for dim in dims:
        gaps = representable([*np.logspace(-4, 10, count), *np.linspace(0.3, 1, count // 2) * dim])
        rays = [
            ([0.0] * (dim - n) + [1.0] * n, functools.partial(exact_two_level, dim, n))
            for n in {1, dim // 2, dim - 1}
        ]
        if dim % 2 == 0 and 4 <= dim <= 20:
            levels = (0.0, *2.0 ** -np.arange(dim // 2 - 1))
            rays.append((levels * 2, functools.partial(exact_paired, levels)))
        for pattern, exact in rays:
            direction = -torch.tensor(pattern, dtype=dtype).diag()
            mode = torch.eye(1, dim, dtype=dtype)[0]

            def log_normalizer(gap, direction=direction, mode=mode):
                return -rv.Bingham(gap[:, None, None] * direction).log_prob(mode)

            got = with_derivatives(log_normalizer, gaps, dtype)
            errors.append(list(map(error, got, np.array([exact(g) for g in gaps]).T, (1, 0, 0))))
    return np.max(errors, 0)


def sweep():
    orders = [0, 0.3, 0.5, 1, 2.5, 7, 15, 21, 21.9, 22, 31, 100, 383, 2047, 4999]
    sweeps = [
        (
            [
                "`log_bessel_i`",
                "its derivative",
                "`bessel_i_ratio`",
                "its derivative",
                "its second",
            ],
            "order 0 to 4999, x 1e-10 to 1e12",
            functools.partial(bessel_errors, orders, 45),
        ),
        (
            ["vMF log normaliser", "its derivative in the concentration", "its second"],
            "d 2 to 10000, concentration 1e-10 to 1e12",
            functools.partial(vmf_errors, [2, 3, 4, 7, 16, 32, 44, 46, 64, 768, 4096, 10000], 45),
        ),
        (
            ["derivative of a vMF draw in the concentration"],
            "d 2 to 768, concentration 0 to 1e10, tails to 1e-4",
            functools.partial(
                angle_slope_errors,
                [2, 3, 4, 6, 12, 64, 768],
                [0, 0.5, 3, 8, 20, 60, 500, 1e4, 1e10],
            ),
        ),
        (
            ["power spherical log normaliser", "its derivative in the concentration", "its second"],
            "d 2 to 10000, concentration 0 to 1e12",
            functools.partial(power_spherical_errors, [2, 3, 4, 7, 16, 64, 768, 10000], 45),
        ),
        (
            ["Bingham log normaliser", "its derivative", "its second"],
            "d 2 to 200, eigenvalue gaps 1e-4 to 1e10",
            functools.partial(bingham_errors, [2, 3, 4, 6, 8, 9, 10, 20, 50, 200], 22),
        ),
    ]
    return [
        (name, covered, f"{wide:.0e}", f"{narrow:.0e}")
        for names, covered, errors in sweeps
        for name, wide, narrow in zip(names, *map(errors, DTYPES))
    ]
