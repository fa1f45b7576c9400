"""The integral of `exp(sum a_i b_j Y_ij^2)` over `d x k` frames `Y`."""

import math

import numpy as np
import torch
from torch import Tensor

from ...core.backend.tables import Table
from ...core.cpu.blocks import map_rows
from ...core.parameters import broadcast_shapes
from ...directional.bingham.normalizer import bingham_log_normalizer
from .estimate import estimate_log_normalizer

_NODES = 24
_CUTOFF = 32.0  # the integrand is dropped once it has fallen by exp(-32)
_MIDPOINTS = Table((np.arange(_NODES) + 0.5) / _NODES)
# The integrand is even in the height, so half of a symmetric rule is enough.
_HEIGHTS, _WEIGHTS = (Table(each[_NODES:]) for each in np.polynomial.legendre.leggauss(2 * _NODES))


def matrix_bingham_log_normalizer(a: Tensor, b: Tensor, draws: int) -> tuple[Tensor, Tensor]:
    """The logarithm and its standard error, for float64 eigenvalues `a` and weights `b`.

    It is exact for `k = 1` and for `d <= 3`, and elsewhere an estimate from `draws` frames.
    """
    shape = broadcast_shapes({"concentration_matrix": a.shape[:-1], "weights": b.shape[:-1]})
    a, b = (each.sort(descending=True).values.expand(*shape, -1) for each in (a, b))
    if shape.numel() < 2:
        return _from_sorted(a, b, draws)
    dim, k = a.shape[-1], b.shape[-1]
    results = map_rows(
        lambda a, b: torch.stack(_from_sorted(a, b, draws), -1),
        a.flatten(0, -2),
        b.flatten(0, -2),
        rows=shape.numel(),
        row_elements=dim * (_NODES**2 if dim <= 3 or k == 1 else draws),
    )
    return results[:, 0].view(shape), results[:, 1].view(shape)


def _from_sorted(a: Tensor, b: Tensor, draws: int) -> tuple[Tensor, Tensor]:
    dim, k = a.shape[-1], b.shape[-1]
    if k == dim > 1:
        # The last column is one of two, and its square is what the others leave of each row.
        value, error = _from_sorted(a, b[..., :-1] - b[..., -1:], draws)
        return value + b[..., -1] * a.sum(-1) + math.log(2), error
    if k > 1 and dim > 3:
        return estimate_log_normalizer(a, b, draws)
    value = bingham_log_normalizer(a * b) if k == 1 else _two_columns_in_three(a, b)
    return value, torch.zeros_like(value)


def _two_columns_in_three(a: Tensor, b: Tensor) -> Tensor:
    """One column by quadrature over the sphere; turning the other two about it gives `I_0`.

    With the third weight 0, that column is the one whose weight is further from the middle one.
    The integrand then falls from its peak at once to twice the rate of a Bingham kernel, and a
    rule scaled to that kernel holds at every concentration.
    """
    b = torch.nn.functional.pad(b, (0, 1)).sort(descending=True).values
    at_mode = (a * b).sum(-1)
    alpha, beta = -a.diff(), -b.diff()
    mirrored = beta[..., :1] < beta[..., 1:]  # negating both `a` and `b` changes nothing
    alpha, beta = (torch.where(mirrored, each.flip(-1), each) for each in (alpha, beta))
    a12, a23, b12, b23 = (each[..., i, None, None] for each in (alpha, beta) for i in (0, 1))

    top = (_CUTOFF / (b12 * (a12 + a23)).detach().clamp_min(_CUTOFF)).sqrt()
    arc = (_CUTOFF / (b12 * a12).detach().clamp_min(_CUTOFF)).sqrt().asin()
    third = (top * _HEIGHTS.like(a)[:, None]).square()
    second = (arc * _MIDPOINTS.like(a)).sin().square() * (1 - third)
    fall = a12 * second + (a12 + a23) * third
    # The squared gap between the two eigenvalues that remain in the plane orthogonal to the column.
    gap = (a23 + a12 * second - (a12 + a23) * third).square() + 4 * a12 * (
        a12 + a23
    ) * second * third
    log_terms = _log_i0_of_root(b23.square() * gap / 4) - b23 * a23 / 2 - (b12 + b23 / 2) * fall
    log_terms = log_terms + (_WEIGHTS.like(a)[:, None] * top * arc).log()
    return at_mode + log_terms.logsumexp((-2, -1)) + math.log(16 * math.pi / _NODES)


def _log_i0_of_root(square: Tensor) -> Tensor:
    """`log I_0(sqrt(square))`, with derivatives at zero."""
    small = square < 1e-3
    root = torch.where(small, 1, square).sqrt()
    near = torch.where(small, square, 0)
    series = near * (1 / 4 - near * (1 / 64 - near * (1 / 576 - near * 11 / 49152)))
    return torch.where(small, series, root + torch.special.i0e(root).log())
