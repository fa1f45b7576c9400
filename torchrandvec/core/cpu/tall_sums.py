"""Sums over the rows of a tall, narrow matrix, which torch's CPU kernels take one at a time."""

import torch
from torch import Tensor

from ..backend.device import on_host, tuned
from .blocks import block_rows, split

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


def centred_sums(rows: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """A constant centre near the mean, and the sums of `w z` and `w z z'` for `z = row - centre`.

    All are float64, though only a block of the rows ever is.
    """
    if weights is None and is_tall(rows) and tuned(rows):
        return _in_one_pass(rows)
    members = max(rows.shape[:-2].numel(), 1 if weights is None else weights.shape[:-1].numel())
    step = block_rows(rows.shape[-2], members * rows.shape[-1], rows)
    blocks = split(rows, step, -2)
    if weights is None:
        shares: list[Tensor | None] = [None] * len(blocks)
        totals = [column_sums(each.detach().double()) for each in blocks]
        centre = torch.stack(totals).sum(0) / max(1, rows.shape[-2])
    else:
        weights = weights.double()
        shares, count = list(split(weights, step, -1)), weights.detach().sum(-1, keepdim=True)
        pairs = zip(blocks, split(weights.detach(), step, -1))
        totals = [torch.einsum("...ni,...n->...i", x.detach().double(), w) for x, w in pairs]
        centre = torch.stack(totals).sum(0) / (count + (count == 0))
    sums: list[Tensor] = []
    for block, share in zip(blocks, shares):
        z = block - centre[..., None, :]
        weighted = z if share is None else z * share[..., None]
        own = [column_sums(weighted), cross_products(weighted, z)]
        sums = [a + b for a, b in zip(sums, own)] or own
    return centre, sums[0], sums[1]


def _in_one_pass(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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
