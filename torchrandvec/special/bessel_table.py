"""The Bessel terms of the von Mises-Fisher normaliser, from a table on the CPU.

A training step asks for one order again and again on a few hundred numbers, where the count of
operations is the cost. Both terms are smooth in `c / (x + c)` on [0, 1] once their growth is taken
out, so a piecewise polynomial holds them to rounding in a dozen operations.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from .bessel import log_scaled_bessel, ratio_complement

_PIECES = 1024
_DEGREE = 4
_OFFSET = 8.0  # c is the order plus this


class TabulatedBessel:
    """`log_scaled_bessel` and `ratio_complement` at a float64 `x` on the host, with no gradient."""

    def __init__(self, order: float, x: Tensor) -> None:
        self._order = order
        offset, scale, self._log_part, self._complement = _tabulate(order)
        self._shifted = x + offset
        position = scale / self._shifted
        piece = position.long().clamp_(0, _PIECES - 1)
        self._piece, self._fraction = piece.reshape(-1), position - piece

    def log_scaled(self) -> Tensor:
        return self._at(self._log_part).sub_(self._shifted.log(), alpha=self._order + 0.5)

    def complement(self) -> Tensor:
        return self._at(self._complement).div_(self._shifted)

    def _at(self, table: Tensor) -> Tensor:
        rows = table.index_select(0, self._piece)
        if self._fraction.dim() != 1:
            rows = rows.view(*self._fraction.shape, _DEGREE + 1)
        total, *terms = rows.unbind(-1)
        for term in terms:
            total = torch.addcmul(term, total, self._fraction)
        return total


@functools.lru_cache(maxsize=64)
def _tabulate(order: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`c`, `c` times the number of pieces, and each term's coefficients, highest power first."""
    nodes = (1 - np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))) / 2
    inverse = torch.from_numpy(np.linalg.inv(np.vander(nodes)))

    def interpolate(values: Tensor) -> Tensor:
        centre = values.mean(-1)  # the basis of powers would magnify its rounding
        coefficients = (values - centre[:, None]) @ inverse.mT
        coefficients[:, -1] += centre
        return coefficients

    offset = inverse.new_full((), order + _OFFSET)
    shifted = offset * _PIECES / torch.from_numpy(np.arange(_PIECES)[:, None] + nodes)
    x = shifted - offset
    log_part = log_scaled_bessel(order, x) + (order + 0.5) * shifted.log()
    complement = ratio_complement(order, x) * shifted
    return offset, offset * _PIECES, interpolate(log_part), interpolate(complement)
