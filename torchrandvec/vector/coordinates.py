"""Choosing coordinates of a random vector."""

import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

Index: TypeAlias = int | slice | Sequence[int] | Tensor | ArrayLike


def as_coordinates(name: str, index: Index, dim: int) -> list[int]:
    """The distinct positions that `index` picks from `dim` coordinates, in the order given."""
    items: Any = index
    if hasattr(index, "__array__"):  # also a pandas or polars Series, read by position
        items = (index if isinstance(index, Tensor) else np.asarray(index)).tolist()
    if isinstance(items, slice):
        items = range(dim)[items]
    items = list(items) if isinstance(items, Sequence) else [items]
    if items and all(isinstance(item, (bool, np.bool_)) for item in items):
        if len(items) != dim:
            raise ValueError(f"{name}, as a mask, must have length {dim}, but got {len(items)}")
        items = [position for position, chosen in enumerate(items) if chosen]
    try:
        positions = [operator.index(item) for item in items]
    except TypeError:
        raise ValueError(
            f"{name} must be an integer, a sequence of integers, a slice or a mask, "
            f"but got {index!r}"
        ) from None
    if not all(-dim <= position < dim for position in positions):
        raise ValueError(f"{name} must lie between {-dim} and {dim - 1}, but got {positions}")
    coordinates = [position % dim for position in positions]
    if len(set(coordinates)) < len(coordinates):
        raise ValueError(f"{name} must name each coordinate at most once, but got {positions}")
    return coordinates
