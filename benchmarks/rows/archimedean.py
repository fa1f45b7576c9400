"""The Gumbel, Frank and Joe copulas.

Neither statsmodels nor pyvinecopulib has their densities above four dimensions, or Joe's draws
above two. Those rows are timed against the textbook formulas in NumPy and SciPy.
"""

import math
from functools import partial

import numpy as np
import pyvinecopulib as pv
from numpy.polynomial.polynomial import polyval
from scipy import special
from statsmodels.distributions.copula import api as sm

import torchrandvec as rv
from torchrandvec.core import noise

from ..row import Row, Work, same_law, same_values

# At a theta of 2, NumPy would replace every power by a square or a root.
THETA = {"Gumbel": 2.5, "Frank": 5.0, "Joe": 2.5}
COUNT = 100_000


def gumbel_density(u, theta):
    d, a, depths = u.shape[1], 1 / theta, -np.log(u)
    coefficients = np.ones(1)
    for m in range(d):
        kept = (m - a * np.arange(m + 1)) * coefficients
        coefficients = np.append(kept, 0) + a * np.append(0, coefficients)
    t = (depths**theta).sum(1)
    slopes = ((theta - 1) * np.log(depths) + depths).sum(1) + d * math.log(theta)
    return np.log(polyval(t**a, coefficients)) - t**a - d * np.log(t) + slopes


def frank_density(u, theta):
    d, k = u.shape[1], np.arange(1, u.shape[1] + 1)
    factors = -np.expm1(-theta * u)
    z = factors.prod(1) / (-math.expm1(-theta)) ** (d - 1)
    coefficients = np.append(0, special.stirling2(d, k) * special.factorial(k - 1))
    polylog = polyval(z / (1 - z), coefficients)
    return np.log(polylog * theta ** (d - 1) / factors.prod(1)) - theta * u.sum(1)


def joe_density(u, theta):
    d, k, logs = u.shape[1], np.arange(u.shape[1]), np.log1p(-u)
    rest = -np.expm1(np.log1p(-np.exp(theta * logs)).sum(1))
    coefficients = special.stirling2(d, k + 1) * special.poch(1 - 1 / theta, k)
    series = np.log(theta ** (d - 1) * polyval((1 - rest) / rest, coefficients))
    return series + (theta - 1) * (logs.sum(1) - np.log(rest) / theta)


def joe_draws(theta, n, d, rng):
    """Sibuya's frailty is geometric, with a beta chance."""
    chance = rng.beta(1 / theta, 1 - 1 / theta, (n, 1))
    with np.errstate(divide="ignore"):
        frailty = 1 + np.floor(rng.standard_exponential((n, 1)) / -np.log1p(-chance))
    return 1 - (-np.expm1(-rng.standard_exponential((n, d)) / frailty)) ** (1 / theta)


DENSITIES = {"Gumbel": gumbel_density, "Frank": frank_density, "Joe": joe_density}


def sides(name, d, setting):
    """Our constructor, and statsmodels' and pyvinecopulib's copulas where they exist."""
    theta, ours = THETA[name], getattr(rv, f"{name}Copula")
    peer = None if name == "Joe" else getattr(sm, f"{name}Copula")(theta, d)
    family = getattr(pv.BicopFamily, name.lower())
    pair = pv.Bicop(family=family, parameters=np.array([[theta]])) if d == 2 else None
    return partial(ours, setting.tensor(theta), d, validate_args=setting.validate), peer, pair


def draws(name, d, setting):
    build, peer, pair = sides(name, d, setting)
    n, rng, peers = COUNT * setting.scale, np.random.default_rng(0), {}
    if peer is not None:
        peers["statsmodels"] = lambda: peer.rvs(n, rng=rng)
    if pair is not None:
        peers["pyvinecopulib"] = lambda: pair.simulate(n, seeds=[1])
    peers = peers or {"baseline: NumPy": lambda: joe_draws(THETA[name], n, d, rng)}
    floor = partial(noise.exponential, (n, d), setting.like)
    return Work(lambda: build().sample((n,)), peers, same_law, floor)


def density(name, d, setting):
    build, peer, pair = sides(name, d, setting)
    u = build().sample((COUNT * setting.scale,))
    array = u.cpu().double().numpy()
    if pair is None:
        peers = {"baseline: NumPy": lambda: DENSITIES[name](array, THETA[name])}
    else:
        columns = np.asfortranarray(array)
        peers = {"pyvinecopulib": lambda: np.log(pair.pdf(columns))}
        if peer is not None:
            peers["statsmodels"] = lambda: peer.logpdf(array)
    return Work(lambda: build().log_prob(u), peers, same_values)


ROWS = [
    Row(f"{name} copula {work.__name__}, d {d}, n 1e5", target, partial(work, name, d))
    for name in THETA
    for d in (2, 10)
    for work, target in [(draws, 2), (density, 3)]
]
