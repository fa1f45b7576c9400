"""Reductions over many short rows, for which torch's CPU kernels work one row at a time."""

from torch import Tensor

from . import linalg
from .device import on_host

_MANY = 1 << 12
_SHORT = 64


def row_sums(rows: Tensor) -> Tensor:
    """The sum over the last axis."""
    if _many_and_short(rows):
        return rows @ rows.new_ones(rows.shape[-1])
    return rows.sum(-1)


def mahalanobis(tril: Tensor, rows: Tensor) -> Tensor:
    """`linalg.mahalanobis`; a shared factor leaves its product with the long axis last."""
    if tril.dim() == 2 and _many_and_short(rows):
        columns = linalg.invert_lower(tril) @ rows.reshape(-1, rows.shape[-1]).mT
        return (columns * columns).sum(0).view(rows.shape[:-1])
    return row_sums(linalg.solve_lower(tril, rows).square())


def _many_and_short(rows: Tensor) -> bool:
    return on_host(rows) and rows.numel() >= _MANY and rows.shape[-1] <= _SHORT
