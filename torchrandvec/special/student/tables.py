"""Three smooth functions of a point and of `df`, which between them hold the whole t law.

With `y = |x| / sqrt(df + x^2)` and `w = (df + OFFSET)^(-1/2)`:

- `P(|T| > |x|) = (1 + x^2 / df)^(-df / 2) / (1 + df w y excess)`.
- `df w y drift` is the derivative of `log(1 + df w y excess)` in `log df`, at a fixed `y`.
- If that probability is `exp(-depth)`, then `|x| = exp(depth / df) sqrt(df / (1 + t)) w t size`,
  where `t = (1 - exp(-2 depth / df)) / (GAP w^2)`.

What decays or grows has been factored out, and the variables map every point and every `df`,
infinite ones too, into a square. So one Chebyshev series of each function has no limit to its
range. A product with the terms in `df` turns it into a polynomial in the point.
"""

import functools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...core.backend.device import known_at_most, on_host, tuned
from ...core.backend.tables import Table, constant

FILE = Path(__file__).with_name("tables.npz")
OFFSET = 1 + 2.0**-20  # above 1, so that `acos` has a slope at every `df`
POLE, GAP = 0.25, 1.4  # these make the series converge fastest


class _Tables:
    """The series cut off at a dtype's rounding, as `(power of the point, order in df)`."""

    def __init__(self, orders: int, tail_terms: int, size_terms: int) -> None:
        excess, drift, size = (_series()[name][:orders] for name in ("excess", "drift", "size"))
        signs = (-1.0) ** np.arange(excess.shape[1])
        centre = np.stack([excess @ signs, drift @ signs])
        excess, drift = _powers(excess, tail_terms), _powers(drift, tail_terms)
        self.doubled_orders = Table(2 * np.arange(orders)[:, None])
        self.centre, self.excess = Table(centre), Table(excess)
        self.size = Table(_powers(size, size_terms) / math.sqrt(GAP))
        self.all_of_tail = Table(
            np.vstack([centre, np.hstack([excess, drift]).reshape(-1, orders)])
        )


@functools.cache
def _series() -> dict[str, np.ndarray]:
    with np.load(FILE) as stored:
        return dict(stored)


def _powers(series: np.ndarray, terms: int) -> np.ndarray:
    """The terms fall fast enough for Horner's rule to be as accurate as Clenshaw's."""
    basis = np.eye(terms)
    for k in range(2, terms):
        basis[k] = 2 * np.roll(basis[k - 1], 1) - basis[k - 2]
    return (series[:, :terms] @ basis).T


_TABLES = {torch.float32: _Tables(24, 12, 14), torch.float64: _Tables(50, 24, 34)}
# Up to this `df` the last terms in the point are below rounding too.
_MODERATE = 32.0
_SHORT_TABLES = {torch.float32: _Tables(24, 9, 8), torch.float64: _Tables(50, 17, 16)}


class Expansion:
    """The tabulated functions at a finite `df`, in its dtype and in differentiable operations.

    Numbers enter as `constant`s: in a small call, converting one costs as much as the operation.
    """

    def __init__(self, df: Tensor) -> None:
        moderate = known_at_most(df, _MODERATE)
        self.df, self._tables = df, (_SHORT_TABLES if moderate else _TABLES)[df.dtype]
        self._shifted = df + constant(OFFSET, df)
        # Products in float64 are out of the reach of TF32.
        angles = self._shifted.double().pow(-1 / 16).acos().reshape(-1)
        self._terms = (self._tables.doubled_orders.like(angles) * angles).cos()
        self.unit, self._width = df.rsqrt(), self._shifted.rsqrt()
        self.minus_half_df = df * constant(-0.5, df)
        self._tail: tuple[Tensor, ...] = ()

    def centre(self, with_slopes: bool = False) -> tuple[Tensor, ...]:
        """`df w excess` and `df w drift` at zero; `with_slopes`, from what slopes have computed."""
        if not with_slopes:
            return self._tail_coefficients(self._tables.centre).unbind()
        return (self._tail or self._tail_pairs(0))[0].view(2, *self.df.shape).unbind()

    def excess(self, y: Tensor) -> Tensor:
        """`df w excess`."""
        powers = self._tail_coefficients(self._tables.excess)
        return _horner(powers.unbind(), self._tail_variable(y))

    def excess_and_drift(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`df w excess` at zero and at `y`, and `df w drift` at `y`."""
        centre, *powers = self._tail_pairs(max(0, y.dim() - self.df.dim()))
        excess, drift = _horner(powers, self._tail_variable(y)).unbind()
        return centre[0], excess, drift

    def damped_lower_ratio(self, fall: Tensor) -> Tensor:
        """`-|x| exp(-depth / df) / sqrt(df)`, from `fall = exp(-2 depth / df) - 1`; no gradient."""
        gap = constant(GAP, fall) / self._shifted
        root = (gap - fall).rsqrt_()
        # The variable is linear in (1 + t)^(-1/8), from -1 at the centre to 1 at infinity.
        first, last = gap.pow(-1 / 8), (gap + constant(1, fall)).pow_(-1 / 8)
        middle = first.lerp(last, 0.5)
        variable = root.rsqrt().rsqrt_().sub_(middle).mul_((last - middle).reciprocal_())
        powers = self._coefficients(self._tables.size)
        return _horner(powers.unbind(), variable).mul_(root.mul_(fall))

    def _coefficients(self, table: Table, *inner: int) -> Tensor:
        """The table's rows at each `df`, of shape `(-1, *inner, *df.shape)`."""
        rows = torch.mm(table.like(self._terms), self._terms).to(dtype=self.df.dtype)
        return rows.view(len(rows) // math.prod(inner), *inner, *self.df.shape)

    def _tail_coefficients(self, table: Table, *inner: int) -> Tensor:
        return self._coefficients(table, *inner) * (self.df * self._width)

    def _tail_pairs(self, padding: int) -> tuple[Tensor, ...]:
        """The rows of `all_of_tail` in pairs, with so many axes of size 1 before those of `df`."""
        pairs = self._tail
        if not pairs or pairs[0].dim() != 1 + padding + self.df.dim():
            rows = self._tail_coefficients(self._tables.all_of_tail, 2, *[1] * padding)
            pairs = self._tail = rows.unbind()
        return pairs

    def _tail_variable(self, y: Tensor) -> Tensor:
        """From -1 to 1. For large `df` it spreads out the small `y` at which `x` is about 1."""
        spread, whole = y * (self._width + constant(POLE, y)), self._width.add(y, alpha=POLE)
        return torch.addcdiv(constant(-1, y), spread, whole, value=2)


class KeptExpansion:
    """A law's last `Expansion`, which its draws and their density share."""

    last: Expansion | None = None


def expand(df: Tensor, kept: KeptExpansion | None) -> Expansion:
    """The kept one if `df` is known not to have changed. On a device, comparing would wait."""
    if kept is None or not on_host(df):
        return Expansion(df)
    last = kept.last
    if last is None or last.df.dtype != df.dtype or not torch.equal(last.df, df):
        last = kept.last = Expansion(df.clone())
    return last


def _horner(powers: Sequence[Tensor], variable: Tensor) -> Tensor:
    total = (variable * powers[-1]).add_(powers[-2])
    out = total if tuned(total) else None
    for power in powers[-3::-1]:
        total = torch.addcmul(power, total, variable, out=out)
    return total
