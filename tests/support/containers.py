"""A table of numbers in each container that people hold it in, whole and with one bad entry."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import scipy.sparse
import torch


def labelled(table):
    return {f"c{j}": column for j, column in enumerate(table.T)}


def frame(table, dtype=None):
    """Its index is shuffled, as after a sort, so that a look-up by label would show."""
    return pd.DataFrame(labelled(table), index=np.arange(len(table))[::-1], dtype=dtype)


WHOLE = {
    "lists": np.ndarray.tolist,
    "tuples": lambda table: tuple(map(tuple, table.tolist())),
    "a list of arrays": list,
    "a list of series": lambda table: [pd.Series(row) for row in table],
    "Fortran order": np.asfortranarray,
    "big-endian": lambda table: table.astype(">f8"),
    "objects": lambda table: table.astype(object),
    "decimals": lambda table: np.vectorize(decimal.Decimal)(table),
    "an unused mask": np.ma.masked_array,
    "pandas": frame,
    "pandas, nullable": lambda table: frame(table, "Float64"),
    "pandas, Arrow": lambda table: frame(table, "double[pyarrow]"),
    "polars": lambda table: pl.DataFrame(labelled(table)),
    "Arrow": lambda table: pa.table(labelled(table)),
    "SciPy sparse": scipy.sparse.csr_array,
    "torch sparse": lambda table: torch.from_numpy(table).to_sparse(),
}


def with_last_entry(table, entry):
    rows = table.tolist()
    rows[-1][-1] = entry
    return np.array(rows, object)


def masked(table):
    return np.ma.masked_array(table, np.arange(table.size).reshape(table.shape) == table.size - 1)


def with_null(table):
    return {name: each.tolist() for name, each in labelled(with_last_entry(table, None)).items()}


def with_last_column(table, entry):
    return labelled(table) | {f"c{table.shape[1] - 1}": [entry] * len(table)}


# The last entry of the table is missing.
INCOMPLETE = {
    "a mask": masked,
    "None": lambda table: with_last_entry(table, None).tolist(),
    "pandas, nullable": lambda table: pd.DataFrame(with_null(table), dtype="Float64"),
    "pandas, Arrow": lambda table: pd.DataFrame(with_null(table), dtype="double[pyarrow]"),
    "pandas, objects": lambda table: frame(with_last_entry(table, pd.NA)),
    "polars": lambda table: pl.DataFrame(with_null(table)),
    "Arrow": lambda table: pa.table(with_null(table)),
}
# The last column is no numbers, for the reason after the colon.
DAY = datetime.date(2024, 1, 2)
NOT_NUMBERS = {
    "pandas: text": lambda table: pd.DataFrame(with_last_column(table, "1")),
    "pandas: date": lambda table: pd.DataFrame(with_last_column(table, pd.Timestamp(DAY))),
    "pandas: duration": lambda table: pd.DataFrame(with_last_column(table, pd.Timedelta(1))),
    "polars: text": lambda table: pl.DataFrame(with_last_column(table, "1")),
    "polars: date": lambda table: pl.DataFrame(with_last_column(table, DAY)),
}
