"""Archimedean copulas from their textbook generators, differentiated numerically by mpmath."""

import itertools

import mpmath as mp

import torchrandvec as rv

FAMILIES = {
    "clayton": rv.ClaytonCopula,
    "gumbel": rv.GumbelCopula,
    "frank": rv.FrankCopula,
    "joe": rv.JoeCopula,
}


def log1mexp(x):
    return mp.log(-mp.expm1(-x)) if x < 1 else mp.log1p(-mp.exp(-x))


def generator(family, theta):
    """`psi` and its inverse."""
    if theta == 0:
        return lambda t: mp.exp(-t), lambda u: -mp.log(u)
    return {
        "clayton": (
            lambda t: (1 + theta * t) ** (-1 / theta),
            lambda u: (u**-theta - 1) / theta,
        ),
        "gumbel": (lambda t: mp.exp(-(t ** (1 / theta))), lambda u: (-mp.log(u)) ** theta),
        "frank": (
            lambda t: -mp.log(mp.exp(-theta - t) - mp.expm1(-t)) / theta,
            lambda u: -mp.log(mp.expm1(-theta * u) / mp.expm1(-theta)),
        ),
        "joe": (
            lambda t: -mp.expm1(log1mexp(t) / theta),
            lambda u: -log1mexp(-theta * mp.log1p(-u)),
        ),
    }[family]


class Oracle:
    """One copula. Use it inside `mp.workdps`, with digits enough for its differences."""

    def __init__(self, family, theta):
        self.psi, self.inverse = generator(family, mp.mpf(theta))

    def total(self, u):
        return mp.fsum(self.inverse(mp.mpf(p)) for p in u)

    def derivative(self, u):
        """The size of the derivative whose order is the number of coordinates, at their total."""
        return self.derivative_at(len(u), self.total(u))

    def derivative_at(self, order, t):
        step = (t if t < 1e-3 else max(1, t)) * mp.mpf(10) ** -(mp.mp.dps // 2)
        with mp.extradps(order * (mp.mp.dps // 2 + max(0, -int(mp.log10(t))))):
            terms = (
                (-1) ** k * mp.binomial(order, k) * self.psi(t + k * step) for k in range(order + 1)
            )
            return mp.fsum(terms) / step**order

    def cdf(self, u):
        return self.psi(self.total(u))

    def log_density(self, u):
        return mp.log(self.derivative(u) / mp.fprod(self.derivative([p]) for p in u))

    def conditional_cdf(self, u):
        """That of the last coordinate, given the others."""
        return self.derivative_at(len(u) - 1, self.total(u)) / self.derivative(u[:-1])

    def rotated_cdf(self, u, flip):
        kept = [p for j, p in enumerate(u) if j not in flip]
        subsets = (s for k in range(len(flip) + 1) for s in itertools.combinations(flip, k))
        corners = ((len(s), kept + [1 - mp.mpf(u[j]) for j in s]) for s in subsets)
        return mp.fsum((-1) ** size * (self.cdf(v) if v else 1) for size, v in corners)
