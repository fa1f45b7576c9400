"""Exact normal draws for a large CPU batch, at one table look-up and one product each.

A staircase of rectangles of equal area lies wholly under the density, as in McFarland's ziggurat.
Nearly every draw is a uniform point of a random rectangle. The few others come from what the
staircase leaves: a wedge beside each step, the cap and the tail.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Generator, Size, Tensor

from .acceptance import draw_accepted
from .bits import random_words
from .blocks import BLOCK_ELEMENTS, allocate

_STEPS = 1 << 11
_LEFT_OVER = 4 / _STEPS  # the share of the area outside the staircase; less would not fit


class _Staircase(NamedTuple):
    widths: Tensor  # of the rectangles, over 2^63
    boxes: Tensor  # left, width, bottom and height of a box around each piece left over
    edges: Tensor  # the boxes' cumulative shares of area


def normal(count: int, like: Tensor, generator: Generator | None) -> Tensor:
    """`count` standard normal draws."""
    staircase = _staircase()
    widths, draws = staircase.widths.to(like.dtype), allocate((count,), like)
    for block in draws.split(BLOCK_ELEMENTS):
        # The low bits choose a rectangle, and the high ones a point in it and its sign.
        words = random_words(len(block), generator)
        block.copy_(words).mul_(widths.take(words.bitwise_and_(_STEPS - 1)))
    # A Poisson number of uniform marks hits each place independently, with chance `_LEFT_OVER`.
    rate = staircase.edges.new_full((), -count * math.log1p(-_LEFT_OVER))
    marks = Size((int(torch.poisson(rate, generator)),))
    places = rate.new_empty(marks).uniform_(0, count, generator=generator).long().unique()
    propose = functools.partial(_propose_left_over, staircase, generator)
    rest = draw_accepted(propose, rate, places.shape, 0.5)
    return draws.index_copy_(0, places, rest.to(like.dtype))


def _propose_left_over(
    staircase: _Staircase, generator: Generator | None, shape: tuple[int, ...], like: Tensor
) -> tuple[Tensor, Tensor]:
    """Points of the boxes, and which lie above the density."""
    choice, across, up, sign = like.new_empty(4, *shape).uniform_(generator=generator)
    box = torch.searchsorted(staircase.edges, choice)
    left, width, bottom, height = staircase.boxes.index_select(1, box)
    # Box 0 is stretched into an exponential envelope of the tail.
    tail = box == 0
    x = torch.addcmul(left, width, torch.where(tail, -torch.log1p(-across), across))
    y = torch.addcmul(bottom, height, torch.where(tail, up * (1 - across), up))
    return x.copysign(sign - 0.5), y > x.square().mul_(-0.5).exp_()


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
    (x, y), ends = corners[0], [*corners[1:], (0.0, 1.0)]
    pieces = [(x, 1 / x, 0.0, y)]
    pieces += [(x1, x0 - x1, y0, y1 - y0) for (x0, y0), (x1, y1) in zip(corners, ends)]
    with torch.inference_mode(False):
        boxes = torch.tensor(pieces, dtype=torch.float64, device="cpu").T.contiguous()
        areas = (boxes[1] * boxes[3]).cumsum(0)
        return _Staircase(boxes[0, :-1] * 2.0**-63, boxes, areas / areas[-1])
