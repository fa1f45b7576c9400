"""The Bessel terms of the von Mises-Fisher normaliser, from a table on the CPU.

A training step asks for one order again and again on a few hundred numbers, where the count of
operations is the cost. Both terms are smooth in `c / (x + c)` on [0, 1] once their growth is taken
out, so a piecewise polynomial holds them to rounding in a dozen operations. They are NumPy's, which
cost a third of torch's at this size.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from .first_kind import log_scaled_bessel, ratio_complement

_PIECES = 1024
_DEGREE = 4
_OFFSET = 8.0  # c is the order plus this


class TabulatedBessel:
    """`log_scaled_bessel` and `ratio_complement` at a float64 `x` on the host, with no gradient."""

    def __init__(self, order: float, x: Tensor) -> None:
        self._order = order
        offset, self._log_part, self._complement = _tabulate(order)
        self._shifted = x.detach() + offset
        with np.errstate(all="ignore"):  # NaN gives NaN
            position = (order + _OFFSET) * _PIECES / self._shifted.numpy()
            self._piece = np.fmin(position, _PIECES - 1).astype(np.intp)
            self._fraction = position - self._piece

    def log_scaled(self) -> Tensor:
        return self._at(self._log_part).sub_(self._shifted.log(), alpha=self._order + 0.5)

    def complement(self) -> Tensor:
        return self._at(self._complement).div_(self._shifted)

    def _at(self, table: np.ndarray) -> Tensor:
        first, *terms, last = table.take(self._piece, axis=1, mode="clip")
        total = np.asarray(first * self._fraction)
        for term in terms:
            total += term
            total *= self._fraction
        total += last
        return torch.from_numpy(total)


@functools.lru_cache(maxsize=64)
def _tabulate(order: float) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """`c`, and each term's coefficients: a row for each power, from the highest."""
    nodes = (1 - np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))) / 2
    inverse = torch.from_numpy(np.linalg.inv(np.vander(nodes)))

    def interpolate(values: Tensor) -> np.ndarray:
        centre = values.mean(-1)  # the basis of powers would magnify its rounding
        coefficients = (values - centre[:, None]) @ inverse.mT
        coefficients[:, -1] += centre
        return coefficients.mT.contiguous().numpy()

    offset = inverse.new_full((), order + _OFFSET)
    shifted = offset * _PIECES / torch.from_numpy(np.arange(_PIECES)[:, None] + nodes)
    x = shifted - offset
    log_part = log_scaled_bessel(order, x) + (order + 0.5) * shifted.log()
    complement = ratio_complement(order, x) * shifted
    return offset, interpolate(log_part), interpolate(complement)
