"""The incomplete gamma, beta and t functions and their inverses, against mpmath.

Every error is the worst over the plain path and the routes that a CPU takes for shared shapes.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import mpmath
import numpy as np
import torch
from mpmath import mpf

import torchrandvec as rv
from torchrandvec.core.backend.device import accelerator_path

DIGITS = 60
COPIES = 1700  # of a point, enough for a table
PROBABILITIES = [1e-250, 1e-30, 1e-10, 1e-6, 1e-3, 0.1, 0.4, 0.499, 0.7, 0.99, 1 - 1e-6]
AROUND = [0.9, 0.999, 1.001, 1.1]


def fraction(a, b, x):
    """The lower beta tail over `x^a (1 - x)^b / B(a, b)`, by the classical continued fraction."""
    c, d = mpf(1), 1 / (1 - (a + b) * x / (a + 1))
    result = d
    for m in itertools.count(1):
        for top in (m * (b - m) / (a + 2 * m - 1), -(a + m) * (a + b + m) / (a + 2 * m + 1)):
            step = top * x / (a + 2 * m)
            c, d = 1 + step / c, 1 / (1 + step * d)
            result *= c * d
        if abs(c * d - 1) < mpf(10) ** (8 - DIGITS):
            return result / a


def narrow_tail(log_fall, width):
    """The integral of `exp(log_fall(t))` over `t > 0`, which is spent within 150 widths."""
    cuts = [0, 3, 10, 30, 150]
    return width * mpmath.quad(
        lambda t: mpmath.exp(log_fall(t * width)), cuts, method="gauss-legendre", maxdegree=4
    )


def beta_tail(a, b, x, y):
    """Whether the tail returned is the lower one, that tail, and `x y` times the density."""
    peak = mpmath.exp(a * mpmath.log(x) + b * mpmath.log(y)) / mpmath.beta(a, b)
    lower = x * (b + 1) < y * (a + 1)
    a, b, x = (a, b, x) if lower else (b, a, y)
    if min(a, b) < 1e4:
        return lower, peak * fraction(a, b, x), peak
    width = 1 / (a - (a + b) * x + mpmath.sqrt((a + b) * x * (1 - x)))
    fall = narrow_tail(lambda t: -a * t - (a + b) * mpmath.log1p(x * mpmath.expm1(-t)), width)
    return lower, peak * fall, peak


def exact_beta(x, a, b):
    lower, tail, peak = beta_tail(a, b, x, 1 - x)
    return lower, tail, peak / (x * (1 - x))


def exact_gamma(x, a):
    peak, lower = mpmath.exp(a * mpmath.log(x) - x - mpmath.loggamma(a)), x < a
    if a < 1e4:
        return lower, mpmath.gammainc(a, *((0, x) if lower else (x,)), regularized=True), peak / x
    side, width = -1 if lower else 1, 1 / (abs(x - a) + mpmath.sqrt(x))
    fall = narrow_tail(lambda t: side * a * t - x * mpmath.expm1(side * t), width)
    return lower, peak * fall, peak / x


def exact_student(x, df):
    with mpmath.workdps(DIGITS + 20):
        beyond, tail, peak = beta_tail(df / 2, mpf(0.5), df / (df + x * x), x * x / (df + x * x))
        return x < 0, (tail if beyond else 1 - tail) / 2, peak / abs(x)


@dataclass(frozen=True)
class Family:
    names: tuple[str, str]
    exact: Callable  # (x, *shapes) -> (lower?, that tail, density)
    switches: Callable  # *shapes -> the points at which the method changes
    shapes_first: bool = True

    def call(self, inverse, point, *shapes):
        function = getattr(rv.special, self.names[inverse])
        return function(*shapes, point) if self.shapes_first else function(point, *shapes)


GAMMA = Family(("gammainc", "gammaincinv"), exact_gamma, lambda a: [3, a])
BETA = Family(("betainc", "betaincinv"), exact_beta, lambda a, b: [0.5, 3 / b, 1 - 3 / a])
STUDENT = Family(
    ("student_t_cdf", "student_t_icdf"),
    exact_student,
    lambda df: [-(df**0.5), -1e9 * df**0.5],
    shapes_first=False,
)


@functools.cache
def reference(family, x, shapes):
    """The CDF, the density, and for each shape the CDF's first and second derivatives."""
    with mpmath.workdps(DIGITS):
        x, shapes = mpf(x), [mpf(each) for each in shapes]

        def signed_tail(j, step):
            moved = [each + step * (i == j) for i, each in enumerate(shapes)]
            side, tail, _ = family.exact(x, *moved)
            return (tail if side == lower else 1 - tail) * (1 if lower else -1)

        lower, tail, density = family.exact(x, *shapes)
        here, firsts, seconds = tail if lower else -tail, [], []
        for j, shape in enumerate(shapes):
            h = 1e-10 * min(shape, mpmath.sqrt(shape))
            up, down = signed_tail(j, h), signed_tail(j, -h)
            firsts.append((up - down) / (2 * h))
            seconds.append((up - 2 * here + down) / h**2)
        return here + (0 if lower else 1), density, firsts, seconds


def rounded(value, dtype):
    return torch.tensor(value, dtype=torch.float64).to(dtype).item()


def points(family, shapes, probabilities):
    """Points spread over the law and around each switch; the code under test only places them."""
    spread = family.call(True, torch.tensor(probabilities, dtype=torch.float64), *shapes).tolist()
    return spread + [switch * step for switch in family.switches(*shapes) for step in AROUND]


def results(family, inverse, rows, dtype):
    """Values, slopes and curvatures in each argument, as `(route, [argument,] row)`."""
    columns = [torch.tensor(column, dtype=dtype, requires_grad=True) for column in zip(*rows)]
    with accelerator_path():
        plain = family.call(inverse, *columns)
        slopes = torch.autograd.grad(plain.sum(), columns, create_graph=True)
        bends = [
            torch.autograd.grad(slope.sum(), column, retain_graph=True)[0]
            for slope, column in zip(slopes, columns)
        ]
    tabled = family.call(inverse, columns[0].expand(COPIES, -1), *columns[1:])
    tabled_slopes = torch.autograd.grad(tabled[0].sum(), columns)
    single = [
        family.call(inverse, torch.full((300,), row[0], dtype=dtype), *row[1:])[0] for row in rows
    ]
    values = torch.stack([plain, tabled[0], torch.stack(single)])
    slopes = torch.stack([torch.stack(slopes), torch.stack(tabled_slopes)])
    return [each.detach().double().numpy() for each in (values, slopes, torch.stack(bends))]


def errors(family, all_shapes, dtype, probabilities=PROBABILITIES):
    """The worst relative errors, by quantity. Results that the dtype cannot hold are left out."""
    least = 1e-290 if dtype == torch.float64 else 1e-33
    worst = {}

    def note(name, got, exact, size=0):
        if least < abs(exact) < 1 / least:
            error = np.abs(got - float(exact)).max() / float(abs(exact) + size)
            worst[name] = np.maximum(worst.get(name, 0), error)

    def usable(x):
        inside = 0 < x < 1 - 1e-5 if family is BETA else True
        return inside and least**0.5 < abs(x) < least**-0.5

    all_shapes = [tuple(rounded(each, torch.float32) for each in shapes) for shapes in all_shapes]
    rows = [
        (rounded(x, dtype), *shapes)
        for shapes in all_shapes
        for x in points(family, shapes, probabilities)
        if usable(x) and family.call(False, rounded(x, dtype), *torch.tensor(shapes).double()) > 0
    ]
    values, slopes, bends = results(family, False, rows, dtype)
    for i, (x, *shapes) in enumerate(rows):
        cdf, density, firsts, seconds = reference(family, x, tuple(shapes))
        if min(cdf, 1 - cdf) < least:
            continue
        note("value", values[:, i], cdf)
        note("density", slopes[:, 0, i], density)
        for j, (shape, first, second) in enumerate(zip(shapes, firsts, seconds), 1):
            # The t law's dependence on df fades like 1 / df^2, so that is measured in log df.
            size = abs(density * x) / shape if family is STUDENT else 0
            note("slope", slopes[:, j, i], first, size)
            if min(cdf, 1 - cdf) > 1e-100:  # further out, products in the chain rule underflow
                note("bend", bends[j, i], second, (abs(first) + size) / min(shape, shape**0.5))

    rows = [(rounded(p, dtype), *shapes) for shapes in all_shapes for p in probabilities]
    wide = family.call(True, *torch.tensor(rows, dtype=torch.float64).T).tolist()
    rows, wide = zip(*((row, x) for row, x in zip(rows, wide) if row[0] > least and usable(x)))
    values, slopes, _ = results(family, True, rows, dtype)
    for i, ((p, *shapes), x) in enumerate(zip(rows, wide)):
        cdf, density, firsts, _ = reference(family, x, tuple(shapes))
        note("inverse", values[:, i], x - (cdf - p) / density)  # one Newton step from rounding
        for j, (shape, first) in enumerate(zip(shapes, firsts), 1):
            size = abs(x) / shape if family is STUDENT else 0
            note("inverse slope", slopes[:, j, i], -first / density, size)
    return worst


MODERATE = [1e-3, 0.05, 0.5, 1, 2.5, 3.1, 6.5, 9.9, 10.1, 40, 1e3]
PAIRS = list(itertools.product([1e-3, 0.5, 1, 3.1, 6.5, 40, 1e3], repeat=2))
SWEEPS = [
    (GAMMA, "a from 1e-3 to 1e3", [(a,) for a in MODERATE]),
    (GAMMA, "a from 1e-20 to 1e10", [(a,) for a in (1e-20, 1e-8, 1e5, 1e10)]),
    (BETA, "a, b from 1e-3 to 1e3", PAIRS),
    (
        BETA,
        "a, b from 1e-12 to 1e12",
        [(1e-12, 1e-10), (1e-12, 5), (5, 1e-12), (1e-8, 1e12), (2.5, 1e12), (1e5, 4), (1e9, 3e9)],
    ),
    (STUDENT, "df from 1e-3 to 1e15", [(df,) for df in (*MODERATE, 32, 1e5, 1e9, 1e15)]),
]


def sweep():
    rows = []
    for family, span, shapes in SWEEPS:
        forward, inverse = (f"`{name}`" for name in family.names)
        shape = "log df" if family is STUDENT else "a shape"
        titles = {
            "value": f"{forward} (relative)",
            "density": "its derivative in x",
            "slope": f"its derivative in {shape}",
            "bend": f"its second in {shape}",
            "inverse": f"{inverse} (relative)",
            "inverse slope": f"its derivative in {shape}",
        }
        found = [errors(family, shapes, dtype) for dtype in (torch.float64, torch.float32)]
        rows += [(titles[key], span, *(f"{each[key]:.0e}" for each in found)) for key in titles]
    return rows
