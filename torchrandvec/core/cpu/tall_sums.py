"""Sums over the rows of a tall, narrow matrix, which torch's CPU kernels take one at a time."""

import torch
from torch import Tensor

from ..backend.device import on_host
from .blocks import block_rows

_TALL = 4096
_FOLD = 64
# The mean of every so many rows is within four standard deviations of the mean of them all.
_CENTRE_STRIDE = 16


def is_tall(rows: Tensor) -> bool:
    """Whether the matrices on the last two axes are worth folding."""
    return on_host(rows) and rows.shape[-2] >= _TALL and rows.shape[-1] < _FOLD


def column_sums(rows: Tensor) -> Tensor:
    """The sum over the second-to-last axis."""
    if not is_tall(rows):
        return rows.sum(-2)
    # Folding short rows into long ones lets the sum use vector instructions.
    even = _foldable(rows)
    folded = rows[..., :even, :].unflatten(-2, (-1, _FOLD)).sum(-3)
    return folded.sum(-2) + rows[..., even:, :].sum(-2)


def cross_products(left: Tensor, right: Tensor) -> Tensor:
    """`left.mT @ right`."""
    if not is_tall(left):
        return left.mT @ right
    # A product with a tiny result runs on one thread; a batch of them runs on all.
    even = _foldable(left)
    a, b = (each[..., :even, :].unflatten(-2, (_FOLD, -1)) for each in (left, right))
    return (a.mT @ b).sum(-3) + left[..., even:, :].mT @ right[..., even:, :]


def centred_sums(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A centre near the mean, and the sums of `z` and `z z'` for `z = row - centre`.

    All are float64 and carry no gradient. The rows are read once, in blocks.
    """
    even = _foldable(rows)
    step = _FOLD * block_rows(even // _FOLD, _FOLD * rows[..., 0, :].numel())
    sampled = rows[..., ::_CENTRE_STRIDE, :]
    sums = [column_sums(each.double()) for each in sampled.split(step, -2)]
    centre = torch.stack(sums).sum(0) / sampled.shape[-2]
    z = rows[..., even:, :] - centre[..., None, :]
    first, second = z.sum(-2), z.mT @ z
    for block in rows[..., :even, :].split(step, -2):
        tiles = block.unflatten(-2, (_FOLD, -1)).mT
        z = torch.sub(tiles, centre[..., None, :, None], out=centre.new_empty(tiles.shape))
        first += z.sum(-1).sum(-2)
        second += (z @ z.mT).sum(-3)
    return centre, first, second


def _foldable(rows: Tensor) -> int:
    return rows.shape[-2] // _FOLD * _FOLD
