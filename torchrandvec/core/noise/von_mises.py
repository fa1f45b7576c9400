"""Exact von Mises angles for a Markov chain, which learns each concentration only in its turn.

An angle `t` with density proportional to `exp(-l sin(t)^2)` is half a von Mises angle. A candidate
has `tan t = r tan p`, for a uniform angle `p` and `r = (1 + l)^(-1/2)`. It is accepted with chance
`w exp(1 - w)`, where `1 / w = cos(p)^2 + r^2 sin(p)^2`. That is the chance that `W > w` for
`W = 1 + Gamma(2)`, so each candidate has a least `r` that accepts it, known before `l` is.

That least `r` is 0 for a share `1 / sqrt(pi)` of the candidates. They cut one stream into short
runs, one for each angle, and a search finds the first accepted candidate of a run. Nothing loops
or reads a value, and all but a few operations are done once for the whole chain.
"""

import math

import torch
from torch import Generator, Tensor

from . import basic


class HalfAngles:
    """A supply of `count` independent angles in `(-pi/2, pi/2)`, for a float64 tensor `like`.

    The stream is nine standard deviations longer than needed: it runs out less than once in 1e18.
    """

    def __init__(self, count: int, like: Tensor, generator: Generator | None) -> None:
        size = math.ceil((count + 9 * math.sqrt(count) + 90) * math.sqrt(math.pi))
        turn, first, second = basic.uniform((3, size), like, generator)
        self._tangents = (math.pi * turn).tan()
        squares, bound = self._tangents.square(), 1 - (first * second).log()
        least = (((1 + squares) / bound - 1) / squares).clamp_min(0).sqrt()
        ends = (least == 0).long()
        # Run `j` has keys in `[2j - 1, 2j]`. The last key takes a NaN, or a stream that ran out.
        self._keys = (2 * (ends.cumsum(0) - ends) - least).cummax(0).values[:-1]
        self._runs = torch.arange(0, 2 * count, 2, dtype=like.dtype, device=like.device)
        self._used, self._one = 0, like.new_ones(())

    def take(self, stiffness: Tensor) -> Tensor:
        """The next angles, one for each entry `l >= 0` of a contiguous tensor."""
        start, self._used = self._used, self._used + stiffness.numel()
        ratio = (stiffness + self._one).rsqrt_()
        wanted = self._runs.as_strided(ratio.shape, ratio.stride(), start) - ratio
        return self._tangents.take(torch.searchsorted(self._keys, wanted)).mul_(ratio).atan_()
