"""A function that grows like a logarithm on `[0, inf)`, and its slope, from a table.

A training step asks for one normaliser again and again on a few hundred numbers, where the count of
operations is the cost. Once its growth is taken out, such a function is smooth in `c / (x + c)` on
[0, 1], so a piecewise polynomial holds it and its slope to rounding in a dozen operations.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..core.backend.device import is_traced, on_host

# (power, x) -> a part of a function that grows like `power log x`, in float64.
Exact: TypeAlias = Callable[[float, Tensor], Tensor]

_PIECES = 1024
_DEGREE = 4


def value_and_slope(
    function: Exact, slope: Exact, power: float, offset: float, x: Tensor
) -> tuple[Tensor, Tensor]:
    """`function(power, x)` and `slope(power, x)` in the dtype of `x`, which has no gradient.

    `offset` is `c`: about the `x` at which the function turns from a line into a logarithm.
    """
    if is_traced():
        wide = x.double()
        return function(power, wide).to(x.dtype), slope(power, wide).to(x.dtype)
    table = _tabulate(function, slope, power, offset, x.device)
    look_up = _look_up_in_numpy if on_host(x) else _look_up
    return look_up(table, power, offset, x)


def _look_up(table: Tensor, power: float, offset: float, x: Tensor) -> tuple[Tensor, Tensor]:
    shifted = x.double().reshape(-1) + offset
    position = shifted.reciprocal() * (offset * _PIECES)
    piece = position.long().clamp(0, _PIECES - 1)
    fraction = position - piece
    total, *terms = table.index_select(-1, piece).unbind()
    for term in terms:
        total = torch.addcmul(term, total, fraction)
    total[0].add_(shifted.log(), alpha=power)
    total[1].div_(shifted)
    value, slope = total.to(x.dtype).view(2, *x.shape).unbind()
    return value, slope


def _look_up_in_numpy(
    table: Tensor, power: float, offset: float, x: Tensor
) -> tuple[Tensor, Tensor]:
    """On a few hundred numbers NumPy's operations cost a third of torch's."""
    numbers = x.numpy()
    shifted = np.add(numbers, offset, dtype=np.float64)
    with np.errstate(all="ignore"):  # NaN gives NaN
        position = offset * _PIECES / shifted
        piece = np.fmin(position, _PIECES - 1).astype(np.intp)
        fraction = position - piece
        total, *terms = table.numpy().take(piece, axis=-1, mode="clip")
        for term in terms:
            total *= fraction
            total += term
        value, slope = total[0] + power * np.log(shifted), total[1] / shifted
        return (
            torch.from_numpy(np.asarray(value, numbers.dtype)),
            torch.from_numpy(np.asarray(slope, numbers.dtype)),
        )


@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)
def _tabulate(
    function: Exact, slope: Exact, power: float, offset: float, device: torch.device
) -> Tensor:
    """Coefficients of shape `(powers, 2, pieces)`, from the highest power."""
    nodes = (1 - np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))) / 2
    inverse = torch.from_numpy(np.linalg.inv(np.vander(nodes)))
    shifted = torch.from_numpy(offset * _PIECES / (np.arange(_PIECES)[:, None] + nodes))
    x = shifted - offset
    values = torch.stack([function(power, x) - power * shifted.log(), slope(power, x) * shifted])
    centre = values.mean(-1)  # the basis of powers would magnify its rounding
    coefficients = (values - centre[..., None]) @ inverse.mT
    coefficients[..., -1] += centre
    return coefficients.movedim(-1, 0).contiguous().to(device)
