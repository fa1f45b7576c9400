"""The derivative of a gamma draw in its shape, from one polynomial.

For shapes `a >= 1`, the logarithm of `a d(log x) / da` is smooth in `asinh(log(x / a) / 4)` and in
`1 / a`. The polynomial interpolates a quadrature of it, to the rounding of float32, or to 1e-12.
"""

import math

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from torch import Tensor
from torch.nn.functional import linear

from ..backend.tables import Table, constant
from ..cpu.blocks import map_elements

# A draw has log(x / a) outside this range less often than 1e-20.
_LOWEST, _HIGHEST = math.asinh(-48 / 4), math.asinh(4.5 / 4)
_MIDDLE, _HALF_WIDTH = (_HIGHEST + _LOWEST) / 2, (_HIGHEST - _LOWEST) / 2
_TERMS = {torch.float32: (9, 24), torch.float64: (16, 38)}  # in the shape, and in the draw
_CUTOFF = 36.0  # the integrand is dropped once it has fallen by exp(-36)


def log_slope(x: Tensor, a: Tensor) -> Tensor:
    """`d(log x) / da` at a fixed quantile, for a draw `x` of Gamma(a, 1) with `a >= 1`."""
    return map_elements(_from_table, x, a, cost=_TERMS[x.dtype][1])


def _from_table(x: Tensor, a: Tensor) -> Tensor:
    inverse = a.double().reciprocal()
    first, rest = (each.like(inverse) for each in _TABLES[x.dtype])
    spread = (x.double() * inverse).log_().mul_(constant(0.25, inverse)).asinh_()
    position = constant(-_MIDDLE / _HALF_WIDTH, inverse).add(spread, alpha=1 / _HALF_WIDTH)
    in_shape, highest = constant(-1, inverse).add(inverse, alpha=2), rest.shape[0] - 1
    rows = linear(_powers(in_shape, rest.shape[1]), rest, first)
    level, coefficients = rows.split_with_sizes([1, highest], -1)
    terms = _powers(position.clamp(-1, 1), highest) * coefficients
    return ((terms.sum(-1) + level.squeeze(-1)).exp_() * inverse).to(dtype=x.dtype)


def _powers(x: Tensor, highest: int) -> Tensor:
    return x.unsqueeze(-1).expand(*x.shape, highest).cumprod(-1)


def _by_quadrature(x: np.ndarray, a: np.ndarray) -> np.ndarray:
    """`-(dF/da) / (x f)`, as an integral over the nearer tail.

    With `s = x exp(t)`, it is the integral of `(log s - digamma(a)) exp(a t - x expm1(t))` from 0
    to either infinity. The integrand keeps one sign on the side away from `digamma(a)`.
    """
    offset = np.log(x) - np.array(torch.from_numpy(a).digamma().tolist())
    excess = x - a
    # Each limit solves a lower bound on the exponent's fall for `_CUTOFF`.
    above = 2 * _CUTOFF / (np.abs(excess) + np.sqrt(excess**2 + 2 * _CUTOFF * x))
    above = np.log1p((_CUTOFF + a * above) / x)
    linear = -2 * excess - _CUTOFF
    below = -4 * _CUTOFF / (linear + np.sqrt(linear**2 + 8 * _CUTOFF * a))
    limit = np.where(offset > 0, above, below)
    nodes, weights = legendre.leggauss(48)
    t = limit[..., None] * (nodes + 1) / 2
    integrand = np.exp(a[..., None] * t - x[..., None] * np.expm1(t)) * (offset[..., None] + t)
    return limit * (integrand @ weights) / 2


def _table(rows: int, columns: int) -> tuple[Table, Table]:
    """The interpolant at Chebyshev points, by powers: those free of the shape, and the rest."""
    u, v = chebyshev.chebpts1(rows), chebyshev.chebpts1(columns)
    a = 2 / (u[:, None] + 1)
    table = np.log(a * _by_quadrature(a * np.exp(4 * np.sinh(_MIDDLE + _HALF_WIDTH * v)), a))
    table = chebyshev.chebfit(u, chebyshev.chebfit(v, table.T, columns - 1).T, rows - 1)
    for axis in range(2):
        table = np.apply_along_axis(chebyshev.cheb2poly, axis, table)
    return Table(table[0]), Table(table[1:].T)


_TABLES = {dtype: _table(*terms) for dtype, terms in _TERMS.items()}
