"""Computes `tables.npz`, the Chebyshev series of the three functions that `tables.py` describes.

    python -m torchrandvec.special.student.make_tables

It works in NumPy's `longdouble`, from integrals of positive functions. With `a = df / 2`,
`g(y, t) = (1 - (1 - y^2) exp(-t))^(-1/2)` and `M(y)` the integral of `exp(-a t) g(y, t)` over
`t > 0`, the two tails beyond `x` hold `(1 + x^2 / df)^(-a) M(y) / M(0)`.
"""

import numpy as np
from numpy.polynomial import chebyshev

from .tables import FILE, GAP, OFFSET, POLE

_ROWS, _COLUMNS = 56, 44  # nodes in `df` and in the point
_LOG_TIMES = np.arange(-130, 4.5, 0.2, dtype=np.longdouble)  # the trapezoid rule converges fast


def series() -> dict[str, np.ndarray]:
    """The coefficients of each function, as `(order in df, order in the point)`."""
    shifted = ((_nodes(_ROWS)[:, None] + 1) / 2) ** -8
    df, place = shifted - OFFSET, (_nodes(_COLUMNS) + 1) / 2
    width = shifted**-0.5
    y = place * width / (width + POLE * (1 - place))
    excess, drift = (_fitted(each / (df * width * y)) for each in _integrals(y, df))
    found = {"excess": excess, "drift": drift, "size": _fitted(_sizes(excess, shifted, place))}
    return {name: each.astype(np.float64) for name, each in found.items()}


def _nodes(count: int) -> np.ndarray:
    return np.cos(np.arccos(np.longdouble(-1)) * (np.arange(count) + 0.5) / count)


def _fitted(values: np.ndarray) -> np.ndarray:
    """The series through values at the nodes, by the orthogonality of its terms there."""
    rows, columns = (chebyshev.chebvander(_nodes(count), count - 1) for count in values.shape)
    return (rows / (rows**2).sum(0)).T @ values @ (columns / (columns**2).sum(0))


def _integrals(y: np.ndarray, df: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`M(0) / M(y) - 1`, and the derivative of its `log1p` in `log df` at a fixed `y`."""
    y, scaled_time = y[..., None], np.exp(_LOG_TIMES)
    t = scaled_time / (df[..., None] / 2)
    weight, gap = scaled_time * np.exp(-scaled_time), y * y * np.exp(-t)
    centre = np.sqrt(-np.expm1(-t))
    here = np.sqrt(centre**2 + gap)
    kept, lost = weight / here, weight * gap / (centre * here * (centre + here))
    excess = lost.sum(-1) / kept.sum(-1)

    def mean_time(mass: np.ndarray) -> np.ndarray:
        return (scaled_time * mass).sum(-1) / mass.sum(-1)

    return excess, excess / (1 + excess) * (mean_time(kept) - mean_time(lost))


def _sizes(excess: np.ndarray, shifted: np.ndarray, place: np.ndarray) -> np.ndarray:
    """The quantile's factor, by bisection on the series for the tails."""
    df, width = shifted - OFFSET, shifted**-0.5
    t = (1 - place * (1 - (1 + shifted / GAP) ** -0.125)) ** -8 - 1
    m = t * GAP / shifted
    in_point = chebyshev.chebval(_nodes(_ROWS), excess)[..., None]
    size, step = np.ones_like(t), 0.5
    for _ in range(64):
        square = (width * t * size) ** 2 / (1 + t)
        y = np.sqrt(square / (square + (1 - m)))
        variable = 2 * y * (width + POLE) / (width + POLE * y) - 1
        factor = df * width * y * chebyshev.chebval(variable, in_point, tensor=False)
        beyond = df / 2 * np.log1p(square - m) + np.log1p(factor) > 0
        size, step = size + np.where(beyond, -step, step), step / 2
    return size


if __name__ == "__main__":
    np.savez(FILE, **series())  # type: ignore[arg-type]
