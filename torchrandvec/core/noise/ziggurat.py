"""Exact normal draws for a large CPU batch, at one table look-up and one product each.

A staircase of rectangles of equal area lies wholly under the density, as in McFarland's ziggurat.
Nearly every draw is a uniform point of a random rectangle. The few others come from what the
staircase leaves: a wedge beside each step, the cap and the tail.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from ..backend.tables import look_up
from ..cpu.allocator import allocate
from .random_bits import SPAN, random_words
from .rejection import draw_accepted

_STEPS = 1 << 13
_LEFT_OVER = 4.5 / _STEPS  # the share of the area outside the staircase; less would not fit
_REACH = 9.5  # the tail beyond is too rare for a uniform float64 number to choose it


class _Staircase(NamedTuple):
    widths: Tensor  # of the rectangles
    boxes: Tensor  # the corner and the sides of a box around each piece left over, on either side
    edges: Tensor  # the boxes' cumulative shares of area


def normal(count: int, like: Tensor, generator: Generator | None) -> Tensor:
    """`count` standard normal draws."""
    staircase = _staircase()
    # A float32 draw takes half a word: 2^32 outcomes, against 2^24 for torch's uniform.
    integer = torch.int64 if like.dtype == torch.float64 else torch.int32
    widths = (staircase.widths / -float(torch.iinfo(integer).min)).to(like.dtype)
    draws = allocate((count,), like)
    for block in draws.split(SPAN):
        # The low bits choose a rectangle, and the high ones a point in it and its sign.
        words = random_words(-(-block.nbytes // 8), generator).view(integer)[: len(block)]
        block.copy_(words).mul_(look_up(widths, words.bitwise_and_(_STEPS - 1).long()))
        del words  # so that the next block takes the same memory, which is in cache
    # A Poisson number of uniform marks hits each place independently, with chance `_LEFT_OVER`.
    rate = staircase.edges.new_full((), -count * math.log1p(-_LEFT_OVER))
    marks = int(torch.poisson(rate, generator))
    places = rate.new_empty(marks).uniform_(0, count, generator=generator).long().unique()
    propose = functools.partial(_propose_left_over, staircase, generator)
    rest = draw_accepted(propose, rate, places.shape, 0.55)
    return draws.index_copy_(0, places, rest.to(like.dtype))


def _propose_left_over(
    staircase: _Staircase, generator: Generator | None, shape: tuple[int, ...], like: Tensor
) -> tuple[Tensor, Tensor]:
    """Points of the boxes, and which lie above the density."""
    uniform = like.new_empty(3, *shape).uniform_(generator=generator)
    box = torch.searchsorted(staircase.edges, uniform[0])
    corner, sides = staircase.boxes.index_select(0, box).permute(1, 2, 0).unbind()
    x, y = torch.addcmul(corner, sides, uniform[1:]).unbind()
    return x, y > (x * x).mul_(-0.5 * math.log2(math.e)).exp2_()


@functools.cache
def _staircase() -> _Staircase:
    """Stack rectangles under `exp(-x^2 / 2)`, each with its outer corner on the curve."""
    area = math.sqrt(math.pi / 2) * (1 - _LEFT_OVER) / _STEPS
    x, y, corners = 5.0, 0.0, []
    for _ in range(_STEPS):
        while (narrower := math.sqrt(-2 * math.log(y + area / x))) < x:
            x = narrower
        y += area / x
        corners.append((x, y))
    # The tail comes first, from its far end, where the shares of area are too small to add later.
    tail = np.arange(corners[0][0], _REACH, 0.25)[::-1].tolist()
    pieces = [(x, 0.0, 0.25, math.exp(-x * x / 2)) for x in tail]
    ends = [*corners[1:], (0.0, 1.0)]
    pieces += [(x1, y0, x0 - x1, y1 - y0) for (x0, y0), (x1, y1) in zip(corners, ends)]
    boxes = (np.array(pieces)[:, None] * [[1, 1, 1, 1], [-1, 1, -1, 1]]).reshape(-1, 2, 2)
    areas = np.abs(boxes[:, 1].prod(-1)).cumsum()
    with torch.inference_mode(False):
        widths = np.array(corners)[:, 0].copy()
        return _Staircase(*map(torch.from_numpy, (widths, boxes, areas / areas[-1])))
