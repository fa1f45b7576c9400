"""Costly smooth functions of many points that share a few parameters.

On the tuned path such a function is evaluated at a few hundred points for each parameter set, and
interpolated. A piece is used only if its own Chebyshev coefficients show that it has converged.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ..core.backend.device import tuned
from ..core.backend.tables import Table
from ..core.cpu.blocks import map_elements
from .branches import overwrite

Function = Callable[..., Tensor]

_PIECES, _TERMS = 32, 13
_WORTH_A_TABLE = 4 * _PIECES * _TERMS
_TOLERANCE = 3e-13
_COST = 32  # the nodes of a quadrature rule, for each element


def chebyshev_rule(terms: int) -> tuple[Table, Table, Table]:
    """Nodes on (-1, 1), and the maps from values there to a Chebyshev series and on to powers."""
    nodes = chebyshev.chebpts1(terms)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, terms - 1))
    powers = [np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, terms - 1 - k)) for k in range(terms)]
    return Table(nodes), Table(to_series), Table(np.transpose(powers))


_NODES, _TO_SERIES, _TO_POWERS = chebyshev_rule(_TERMS)


def interpolated(
    function: Function,
    x: Tensor,
    *parameters: Tensor,
    scales: Callable[[], tuple[Tensor | float, Tensor | float]],
) -> Tensor:
    """`function(x, *parameters)`, from a table where that is cheaper.

    Args:
        function: elementwise; its first argument has the full broadcast shape.
        scales: gives a width and a floor. The pieces cover 16 widths on either side of zero, and
            the error is relative to the function's size plus the floor.
    """

    def exact(x: Tensor, *parameters: Tensor) -> Tensor:
        x = torch.broadcast_tensors(x, *parameters)[0]
        return map_elements(function, x, *parameters, cost=_COST)

    shape = torch.broadcast_tensors(*parameters)[0].shape
    sets = shape.numel()
    if not (tuned(x, *parameters) and 0 < _WORTH_A_TABLE * sets <= x.numel()):
        return exact(x, *parameters)
    width, floor = (x.new_zeros(()) + scale for scale in scales())
    table = _fit(exact, *(t.expand(shape).reshape(-1, 1) for t in (*parameters, width, floor)))
    starts = torch.arange(sets, dtype=torch.int32, device=x.device) * (_PIECES + 2)

    def look_up(x: Tensor, width: Tensor, start: Tensor, *parameters: Tensor) -> Tensor:
        x = torch.broadcast_tensors(x, start)[0]
        position = (x / width).nan_to_num_(_PIECES).clamp_(-_PIECES / 2 - 1, _PIECES / 2)
        piece = position.floor()
        offset = position.sub_(piece).sub_(0.5).reshape(-1)
        index = piece.int().add_(start + (_PIECES // 2 + 1)).reshape(-1)
        total = table[-1].index_select(0, index)
        for power in range(_TERMS - 2, -1, -1):
            total = table[power].index_select(0, index).addcmul_(total, offset)
        total = total.view(piece.shape)
        if not total.sum().isnan():
            return total
        return overwrite(total, total.isnan(), exact, x, *parameters)

    return map_elements(look_up, x, width, starts.view(shape), *parameters, cost=4)


def _fit(exact: Function, *columns: Tensor) -> Tensor:
    """Coefficients as `(power, piece)`; NaN in unconverged pieces and in one beyond either end."""
    *parameters, width, floor = columns
    centres = torch.arange(_PIECES, dtype=width.dtype, device=width.device) - (_PIECES - 1) / 2
    points = (centres[:, None] + _NODES.like(width) / 2).reshape(-1) * width
    values = exact(points, *parameters).view(-1, _PIECES, _TERMS)
    series = values @ _TO_SERIES.like(values).T
    converged = series[..., -1].abs() + series[..., -2].abs() / 16 <= _TOLERANCE * (
        values.abs().amin(-1) + floor
    )
    doubling = 2 ** torch.arange(_TERMS, dtype=width.dtype, device=width.device)
    powers = torch.where(converged[..., None], series @ _TO_POWERS.like(values).T, torch.nan)
    padded = torch.nn.functional.pad(powers * doubling, (0, 0, 1, 1), value=torch.nan)
    return padded.view(-1, _TERMS).T.contiguous()
