"""Reading numbers out of lists, arrays, data frames and sparse matrices, without changing any.

pandas, polars, Arrow and SciPy are recognised by their methods, and never imported.
"""

import decimal
import math
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

_DENSE_LIMIT = 1 << 31  # entries of a sparse matrix that may be made dense
_NOT_NUMBERS = {"M": "dates", "m": "durations", "c": "complex numbers", "V": "records"}


class Reading(NamedTuple):
    """Real numbers on the host, and the precision that their owner chose, if any."""

    array: np.ndarray
    dtype: torch.dtype | None


def read(name: str, value: Any, allow_missing: bool = False) -> Reading:
    """The numbers in `value`. A masked or null entry is refused, or else becomes NaN."""
    if hasattr(value, "adj") and hasattr(value, "nodes"):
        raise ValueError(
            f"{name} must be an array, but got a networkx graph; "
            "convert it with networkx.to_numpy_array(graph, weight=None)"
        )
    if hasattr(value, "toarray") and hasattr(value, "nnz"):
        require_dense_size(name, value.shape)
        value = value.toarray()
    columns = _columns(value)
    if columns is None:
        reading, missing = _read_array(name, value)
        labels = []
    else:
        labels = [label for label, _ in columns]
        reading, missing = _read_table(name, columns, len(value))
        if _mixes_booleans_in_pandas(value):
            reading = Reading(reading.array, torch.float64)
    if missing is None or not missing.any():
        return reading
    if not allow_missing:
        index = _first(missing)
        column = f" (column {labels[index[1]]!r})" if labels else ""
        raise ValueError(
            f"{name} must have no missing values, but one is masked or null{_at(index)}{column}"
        )
    require_exact(name, reading.array)
    return Reading(np.where(missing, np.nan, reading.array), reading.dtype)


def require_dense_size(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a sparse matrix that is too large to be made dense."""
    if math.prod(shape) > _DENSE_LIMIT:
        raise ValueError(
            f"{name} is made dense, so it must have at most {_DENSE_LIMIT:,} entries, "
            f"but got a sparse matrix of shape {tuple(shape)}"
        )


def require_exact(name: str, array: np.ndarray) -> None:
    """Refuse an integer that even float64 would round."""
    if array.dtype.kind in "iu" and (rounded := _rounded(array, np.float64)).any():
        index = _first(rounded)
        raise ValueError(
            f"{name} must hold integers that float64 keeps exactly, but got {array[index]}"
            f"{_at(index)}; subtract an origin or use a coarser unit"
        )


def _rounded(integers: np.ndarray, dtype: type) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # the largest integers round up, out of their range
        return np.asarray(integers.astype(dtype).astype(integers.dtype) != integers)


def _columns(value: Any) -> list[tuple[Any, Any]] | None:
    """The labelled columns of a data frame or table; None for anything else."""
    kind = type(value)  # a pandas object would also answer to the labels of its data
    if hasattr(kind, "get_columns"):
        return [(column.name, column) for column in value.get_columns()]
    if hasattr(kind, "column_names"):
        return list(zip(value.column_names, value.columns))
    return list(value.items()) if hasattr(kind, "iterrows") else None


def _mixes_booleans_in_pandas(frame: Any) -> bool:
    """Such a frame converts itself to objects, and so is read in float64 as they are."""
    return hasattr(type(frame), "iterrows") and len({each.kind == "b" for each in frame.dtypes}) > 1


def _read_table(name: str, columns: list[tuple[Any, Any]], rows: int) -> tuple[Reading, np.ndarray]:
    """Columns are read one by one, since a frame's own conversion turns dates into numbers."""
    names = [f"column {label!r} of {name}" for label, _ in columns]
    parts = [_read_array(each, column) for each, (_, column) in zip(names, columns)]
    if not parts:
        return Reading(np.empty((rows, 0)), torch.float64), np.zeros((rows, 0), bool)
    array = np.stack([reading.array for reading, _ in parts], 1)
    missing = np.stack([np.zeros(rows, bool) if each is None else each for _, each in parts], 1)
    if array.dtype.kind == "f":
        for each, (reading, _) in zip(names, parts):
            require_exact(each, reading.array)
    wide = any(reading.dtype == torch.float64 for reading, _ in parts)
    return Reading(array, torch.float64 if wide else _own_dtype(array)), missing


def _read_array(name: str, value: Any) -> tuple[Reading, np.ndarray | None]:
    """The numbers, with anything in place of a missing one, and which are missing."""
    missing = _missing_entries(value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular list of real numbers: {error}") from None
    plain = isinstance(value, (list, tuple, range, int, float, np.generic))
    kind = array.dtype.kind
    if kind in _NOT_NUMBERS:
        raise ValueError(
            f"{name} must hold real numbers, but got {_NOT_NUMBERS[kind]} (dtype {array.dtype})"
        )
    if kind not in "biuf":
        array, missing = _read_objects(name, np.asarray(value, object) if plain else array, missing)
        if not plain:
            return Reading(array, torch.float64), missing
    if plain and array.dtype.kind == "f" and _has_large_integers(name, value, array):
        return Reading(array, torch.float64), missing
    return Reading(array, None if plain else _own_dtype(array)), missing


def _missing_entries(value: Any) -> np.ndarray | None:
    """What a container itself marks as absent. A plain NaN is a number, for validation to judge."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.getmaskarray(value)
    if hasattr(type(value), "is_null"):
        return np.asarray(value.is_null())
    if hasattr(type(value), "isna") and not isinstance(value.dtype, np.dtype):
        return np.asarray(value.isna())
    return None


def _read_objects(
    name: str, items: np.ndarray, masked: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    missing = np.zeros(items.shape, bool) if masked is None else masked.copy()
    values: list[Any] = []
    for index, item in np.ndenumerate(items):
        if missing[index] or (items.ndim and _is_null(item)):
            missing[index], item = True, 0
        elif not _is_real(item):
            text = isinstance(item, (str, bytes))
            got = f"the text {str(item)!r}" if text else type(item).__name__
            raise ValueError(f"{name} must hold real numbers, but got {got}{_at(index)}")
        values.append(int(item) if _is_int64(item) else float(item))
    array = np.array(values).reshape(items.shape)
    if array.dtype.kind == "f":
        _has_large_integers(name, items, array)
    return array, missing


def _is_null(item: Any) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _is_real(item: Any) -> bool:
    real = isinstance(item, (numbers.Real, decimal.Decimal, np.bool_))
    return real and not isinstance(item, np.timedelta64)


def _is_int64(item: Any) -> bool:
    return isinstance(item, numbers.Integral) and abs(int(item)) < 1 << 63


def _has_large_integers(name: str, items: Iterable[Any], array: np.ndarray) -> bool:
    """Whether a list with fractions also holds an integer that float32 would round."""
    large = np.abs(array, dtype=np.float64) > 1 << 24
    if not large.any():
        return False
    integers = np.zeros(array.shape, np.int64)
    integers[large] = [each if _is_int64(each) else 0 for each in np.asarray(items, object)[large]]
    require_exact(name, integers)
    return bool(_rounded(integers, np.float32).any())


def _own_dtype(array: np.ndarray) -> torch.dtype | None:
    if array.dtype.kind != "f":
        return None
    return torch.float64 if array.dtype.itemsize > 4 else torch.float32


def _first(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(np.argwhere(mask)[0].tolist())


def _at(index: tuple[int, ...]) -> str:
    return f" at index {index}" if index else ""
