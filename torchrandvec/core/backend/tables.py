"""Constant tables, moved to a device once, and looking numbers up in them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .device import is_traced

T = TypeVar("T")

_KEPT_UP_TO = 64
_LOOK_UP_ROWS = 64


class Table:
    """Numbers fixed at import, such as quadrature nodes or series coefficients."""

    def __init__(self, values: Sequence[float] | Sequence[Sequence[float]] | np.ndarray) -> None:
        self._values = np.asarray(values, dtype=np.float64).tolist()
        self._tensors: dict[tuple[torch.dtype, torch.device], Tensor] = {}
        self._columns: dict[tuple[torch.dtype, torch.device, int], tuple[Tensor, ...]] = {}

    def like(self, tensor: Tensor) -> Tensor:
        """The table in the dtype and on the device of `tensor`. Never write to it."""
        if is_traced():
            return torch.tensor(self._values, dtype=tensor.dtype, device=tensor.device)
        key = (tensor.dtype, tensor.device)
        if key not in self._tensors:
            with torch.inference_mode(False):
                self._tensors[key] = torch.tensor(self._values, dtype=key[0], device=key[1])
        return self._tensors[key]

    def array(self) -> np.ndarray:
        return np.array(self._values)

    def columns(self, tensor: Tensor, axes: int) -> tuple[Tensor, ...]:
        """Each row of `like(tensor)`, followed by so many axes of size 1."""
        shape = len(self._values), -1, *[1] * axes
        if is_traced():
            return self.like(tensor).view(shape).unbind()
        key = (tensor.dtype, tensor.device, axes)
        if key not in self._columns:
            with torch.inference_mode(False):
                self._columns[key] = self.like(tensor).view(shape).unbind()
        return self._columns[key]


def constant(value: float, like: Tensor) -> Tensor:
    """A 0-dim tensor in the dtype and on the device of `like`, made once. Never write to it."""
    return like.new_full((), value) if is_traced() else _kept(value, like.dtype, like.device)


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
def _kept(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((), value, dtype=dtype, device=device)


def kept_per_size(
    build: Callable[[int, torch.dtype, torch.device], T],
) -> Callable[[int, Tensor], T]:
    """Turn `build(size, dtype, device)` into `get(size, like)`, which builds small constants once.

    In a small call each operation is overhead, however little it computes. Never write to a result.
    """

    @functools.cache
    def kept(size: int, dtype: torch.dtype, device: torch.device) -> T:
        with torch.inference_mode(False):
            return build(size, dtype, device)

    def get(size: int, like: Tensor) -> T:
        source = build if is_traced() or size > _KEPT_UP_TO else kept
        return source(size, like.dtype, like.device)

    return get


def look_up(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]` for two CPU vectors. `gather` over rows is twice as fast as `take`."""
    rows = math.gcd(len(index), _LOOK_UP_ROWS)
    if rows == 1:
        return table.take(index)
    return table.expand(rows, -1).gather(1, index.view(rows, len(index) // rows)).view(-1)


def gauss_legendre(count: int) -> tuple[Table, Table]:
    """Nodes and weights of the Gauss-Legendre rule on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return Table((nodes + 1) / 2), Table(weights / 2)
