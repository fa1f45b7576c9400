"""Many multinomial draws of one law on the CPU, from tables.

Multinomial counts are independent Poisson counts, given their total. A candidate draws all but
the likeliest outcome, gives that one the trials left, and is accepted in proportion to the Poisson
probability of so many. About `sqrt(max(probs))` of the candidates are.

Each Poisson law is a row of equally likely cells, in which a count fills as many whole cells as
its probability covers. The few spare cells stand for the fractions, which are searched.

The work is many short integer operations, which cost NumPy a third of what they cost torch. Its
generator starts from torch's, which so still decides the draws.
"""

import math

import numpy as np
import torch
from torch import Generator, Size, Tensor

from .random_bits import random_words

_MOST_CELLS = 1 << 15  # in a row; 16 random bits choose one
_LEAST_PEAK = 1 / 50  # below this, so many candidates fail that binomial draws are quicker
_LEAST_NUMBERS = 2000
_ROUND_NUMBERS = 1 << 16  # to stay in cache
_DROPPED = 40.0  # each tail of a Poisson law is cut where it holds under exp(-40)


def pays(total: float, probs: list[float], draws: int) -> bool:
    """Whether tables beat sequential binomials for so many draws; never for invalid parameters."""
    if draws * (len(probs) - 1) < _LEAST_NUMBERS or not (1 <= total < 2**31 and total % 1 == 0):
        return False
    if not (all(each >= 0 for each in probs) and _LEAST_PEAK <= max(probs) <= 1):
        return False
    return _cells_per_row(total * max(probs)) <= min(_MOST_CELLS, 8 * draws)


def draw(total: float, probs: list[float], shape: Size, generator: Generator | None) -> Tensor:
    """float64 counts of shape `(*shape, d)`, for `probs` that sum to 1."""
    rates = [total * each for each in probs]
    top = rates.index(max(rates))
    peak = rates.pop(top)
    tables, share = _Tables(rates, peak), math.exp(_log_peak(total) - _log_peak(peak))
    stream = np.random.Generator(np.random.SFC64(int(random_words(1, generator)) % (1 << 64)))
    result, done = np.empty((shape.numel(), len(probs))), 0
    while missing := shape.numel() - done:
        size = math.ceil(min((missing + 2 * missing**0.5) / share, _ROUND_NUMBERS / len(rates)))
        counts = tables.draw(size, stream)
        left = int(total) - counts.sum(0, dtype=np.int32)
        kept = (stream.random(size) < tables.chance(left)).nonzero()[0][:missing]
        counts, block = counts.take(kept, 1), result[done : done + len(kept)].T
        block[:top], block[top], block[top + 1 :] = counts[:top], left[kept], counts[top:]
        done += len(kept)
    return torch.from_numpy(result).view(*shape, -1)


class _Tables:
    """Poisson laws: those of the `others` to draw from, and that of the `peak` rate to look up."""

    def __init__(self, others: list[float], peak: float) -> None:
        rates, size = [*others, peak], _cells_per_row(peak)
        lowest = [max(0, math.floor(rate - _reach(rate))) for rate in rates]
        counts = np.array(lowest, np.int32)[:, None] + np.arange(2 * _reach(peak) + 3, dtype="i4")
        marks = np.arange(0, 2 * len(others), 2)
        with np.errstate(all="ignore"):
            weights = np.array(rates)[:, None] / counts
            weights[:, 0], weights[:, -1] = 1, 0  # the last column stands for the spare cells
            weights.cumprod(1, out=weights)
            self._chances = np.concatenate([[0], weights[-1] / weights[-1].max()])
            cells = weights[:-1]
            cells *= size / cells.sum(1, keepdims=True)
            whole = cells.astype(np.intp)
            fractions = (cells - whole).cumsum(1)
            fractions /= np.maximum(fractions[:, -1:], 0.5)
        # The fractions of row j rise from 2 j to 2 j + 1, and its spare cells hold -(2 j + 1).
        fractions += marks[:, None]
        counts[:-1, -1], whole[:, -1] = -1 - marks, size - whole.sum(1)
        self._fractions, self._counts = fractions.ravel(), counts[:-1].ravel()
        self._cells = self._counts.repeat(whole.ravel())
        self._starts, self._size = marks[:, None] * (size // 2), size
        self._before_lowest = lowest[-1] - 1

    def draw(self, count: int, stream: np.random.Generator) -> np.ndarray:
        """`count` draws in a row for each of the other rates."""
        numbers = len(self._starts) * count
        bits = stream.bit_generator.random_raw(-(-numbers // 4)).view(np.uint16)[:numbers]
        draws = self._cells.take((bits & (self._size - 1)).reshape(-1, count) + self._starts)
        flat = draws.ravel()
        spare = (flat < 0).nonzero()[0]
        position = -flat[spare] - stream.random(len(spare))
        flat[spare] = self._counts[self._fractions.searchsorted(position)]
        return draws

    def chance(self, counts: np.ndarray) -> np.ndarray:
        """The probability of `counts` at the peak rate, over that of the likeliest count."""
        return self._chances.take(counts - self._before_lowest, mode="clip")


def _reach(rate: float) -> float:
    """How far from its mean a Poisson law is cut, by Bernstein's inequality."""
    return _DROPPED / 3 + math.sqrt((_DROPPED / 3) ** 2 + 2 * _DROPPED * rate)


def _cells_per_row(rate: float) -> int:
    return 1 << math.ceil(math.log2(8 * _reach(rate)))


def _log_peak(rate: float) -> float:
    """The logarithm of a Poisson law's largest probability."""
    mode = math.floor(rate)
    return mode * math.log(rate) - rate - math.lgamma(mode + 1)
