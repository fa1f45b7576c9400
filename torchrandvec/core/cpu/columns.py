"""A memory layout in which a CPU works quickly across short rows."""

from torch import Tensor

from ..linalg.products import many_and_short

_LONGEST_ROW = 32


def by_columns(rows: Tensor) -> Tensor:
    """The same tensor, stored column after column if its rows are many and short.

    Elementwise results inherit the layout. Reductions over a row, and operations between a row and
    one number, then run on whole vectors.
    """
    if not many_and_short(rows, _LONGEST_ROW):
        return rows
    return rows.movedim(-1, 0)[None].contiguous()[0].movedim(0, -1)
