"""One graph in a sparse matrix of torch or SciPy, read without making it dense."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.backend.numbers import marked
from ..core.parameters import as_tensors
from ..core.validation import require_all

_WEDGES_AT_ONCE = 1 << 21


class SparseGraph(NamedTuple):
    """The non-zero entries, in the order of rows and then of columns."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    num_nodes: int

    def degrees(self) -> Tensor:
        return self.values.new_zeros(self.num_nodes).index_add(0, self.rows, self.values)

    def count_triangles(self) -> Tensor:
        """Each edge points to its end of higher degree, so that no node has many to pair up."""
        n, rank = self.num_nodes, self.degrees().argsort().argsort()
        low, high = rank[self.rows], rank[self.columns]
        codes = (low * n + high)[low < high].sort().values
        low, high = codes // n, codes % n
        edges = torch.arange(len(codes), device=codes.device)
        later = torch.searchsorted(low, low, right=True) - edges - 1  # edges from the same node
        sizes = (later.cumsum(0) // _WEDGES_AT_ONCE).unique_consecutive(return_counts=True)[1]
        total = codes.new_zeros(())
        for block in edges.split(sizes.tolist() or [0]):
            first = block.repeat_interleave(later[block])
            place = torch.arange(len(first), device=codes.device) - torch.searchsorted(first, first)
            closing = high[first] * n + high[first + 1 + place]
            found = torch.searchsorted(codes, closing).clamp_max(len(codes) - 1)
            total += (codes[found] == closing).sum()
        return total

    def require_undirected(self, name: str, multigraph: bool) -> None:
        """The conditions of `constraints.adjacency`, or of `multigraph_adjacency`."""
        rows, columns, values, n = self
        codes, mirrored = rows * n + columns, columns * n + rows
        mirror = torch.searchsorted(codes, mirrored).clamp_max(len(codes) - 1)
        counted = (values > 0) & (values % 1 == 0) if multigraph else values == 1
        kind, loops = ("edge counts", "even") if multigraph else ("zeros and ones", "zero")
        conditions = {
            f"an adjacency matrix of {kind}": counted,
            "symmetric": (codes[mirror] == mirrored) & (values[mirror] == values),
            f"{loops} on the diagonal": (rows != columns) | (values % 2 == 0),
        }
        for phrase, met in conditions.items():
            self._require(name, met, phrase)

    def _require(self, name: str, met: Tensor, phrase: str) -> None:
        def message() -> str:
            row, column, value = (each[~met][0].item() for each in self[:3])
            return f"{name} must be {phrase}, but got {value:.7g} at index {(row, column)}"

        require_all(met, message)


def as_sparse_graph(name: str, matrix: Any) -> SparseGraph | None:
    """None for anything but one sparse square matrix that needs no gradient."""
    from_scipy = hasattr(type(matrix), "tocoo")
    from_torch = isinstance(matrix, Tensor) and matrix.layout != torch.strided
    if not (from_scipy or (from_torch and not matrix.requires_grad and not matrix.dense_dim())):
        return None
    shape = matrix.shape
    if len(shape) != 2 or not shape[0] == shape[1] > 0:
        return None
    if from_scipy:
        entries = matrix.tocoo()
        index = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
        (values,) = as_tensors(**{name: entries.data})
        matrix = torch.sparse_coo_tensor(index, values, shape, check_invariants=True)
    matrix = matrix.to_sparse_coo().coalesce()
    (values,) = as_tensors(**{name: matrix.values()})
    rows, columns = matrix.indices()[:, values != 0]
    values = values[values != 0]
    return SparseGraph(rows, columns, marked(values) if from_scipy else values, shape[0])
