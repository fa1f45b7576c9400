"""Distances between all pairs of points."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..backend.derivatives import attach_pullbacks
from ..parameters import broadcast_shapes

_NUMBERS_AT_ONCE = 1 << 21


def squared_distances(x: Tensor, y: Tensor, units: Tensor | None = None) -> Tensor:
    """`|(x_i - y_j) / units|^2` for points `(..., m, p)` and `(..., n, p)`, and units `(..., p)`.

    It takes differences, since expanding the square cancels far from the origin. Neither the value
    nor its gradient holds more than a few arrays of the result's size, whatever `p` is.
    """
    scales = [] if units is None else [units]
    if _axes_at_once(x, y, *scales) >= x.shape[-1]:
        return _sum_of_squares(x, y, *scales)
    squares = _sum_of_squares(*(each.detach() for each in (x, y, *scales)))
    in_units = [(each, _pull_units) for each in scales]
    return attach_pullbacks(squares, (x, _pull_x), (y, _pull_y), *in_units)


def _axes_at_once(x: Tensor, y: Tensor, *units: Tensor) -> int:
    shapes = {"x": x.shape[:-2], "y": y.shape[:-2], "units": units[0].shape[:-1] if units else ()}
    pairs = broadcast_shapes(shapes).numel() * x.shape[-2] * y.shape[-2]
    return max(1, _NUMBERS_AT_ONCE // max(1, pairs))


def _offsets(x: Tensor, y: Tensor, *units: Tensor) -> Iterator[Tensor]:
    """The scaled differences, of shape `(..., axes, m, n)`, a few axes at a time."""
    step = _axes_at_once(x, y, *units)
    rows, columns = x.mT.contiguous()[..., :, None], y.mT.contiguous()[..., None, :]
    for start in range(0, x.shape[-1], step):
        axes = (..., slice(start, start + step), slice(None), slice(None))
        offsets = rows[axes] - columns[axes]
        yield offsets / units[0][..., None, None][axes] if units else offsets


def _sum_of_squares(*arguments: Tensor) -> Tensor:
    parts = (each.square().sum(-3) for each in _offsets(*arguments))
    return sum(parts, next(parts))


def _pull(axis: int, grad: Tensor, x: Tensor, y: Tensor, *units: Tensor) -> Tensor:
    parts = [(grad[..., None, :, :] * each).sum(axis) for each in _offsets(x, y, *units)]
    pulled = 2 * torch.cat(parts, -2).mT
    return pulled / units[0][..., None, :] if units else pulled


def _pull_x(grad: Tensor, *arguments: Tensor) -> Tensor:
    return _pull(-1, grad, *arguments)


def _pull_y(grad: Tensor, *arguments: Tensor) -> Tensor:
    return -_pull(-2, grad, *arguments)


def _pull_units(grad: Tensor, x: Tensor, y: Tensor, units: Tensor) -> Tensor:
    parts = [
        (grad[..., None, :, :] * each.square()).sum((-2, -1)) for each in _offsets(x, y, units)
    ]
    return -2 * torch.cat(parts, -1) / units
