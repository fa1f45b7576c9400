"""The part of a scale matrix that belongs to the observed coordinates of each row."""

import torch
from torch import Tensor

from ..backend.device import on_host
from ..parameters import broadcast_shapes
from .entries import half_log_det, identity_like
from .factors import cholesky, invert_lower
from .products import matvec

_FEW_ROWS = 32  # for which finding the distinct patterns costs more than it saves
_WORTH_A_PRODUCT = 30_000  # numbers that copying a pattern's matrix to its rows would move
_CODED_UP_TO = 62  # coordinates, whose pattern is then the bits of one integer


class ObservedFactor:
    """The factor of `S = tril tril'` after the missing rows and columns become the identity's.

    That keeps every shape fixed, and changes neither determinant nor quadratic form. Rows with one
    pattern share one factorisation, which runs in float64 because forming `S` squares the
    condition number.

    Args:
        tril: a lower factor, of shape `(..., d, d)`.
        observed: a mask of shape `(..., d)`; the batch axes broadcast.

    Attributes:
        half_log_det: half the log determinant of each row's observed block; 0 if it is empty.
    """

    def __init__(self, tril: Tensor, observed: Tensor) -> None:
        self._tril, self._observed = tril, observed
        batch, dim = tril.shape[:-2], tril.shape[-1]
        wide = tril.double()
        rows = broadcast_shapes({"observed": observed.shape[:-1], "scale": batch}).numel()
        patterns, index = _patterns(observed, rows // max(1, batch.numel()))
        if index is not None:
            patterns = patterns.view(-1, *(1,) * len(batch), dim)
        both = patterns[..., :, None] & patterns[..., None, :]
        factor = cholesky(torch.where(both, wide @ wide.mT, identity_like(wide)))
        self._inverse, self._index = invert_lower(factor).to(tril.dtype), index
        self.half_log_det = half_log_det(factor).to(tril.dtype)
        if index is None:
            return
        if batch:
            members = torch.arange(batch.numel(), device=index.device).view(batch)
            self._index = index = torch.add(members, index, alpha=batch.numel())
        self._inverse = self._inverse.reshape(-1, dim, dim)
        self.half_log_det = _rows_of(self.half_log_det.reshape(-1), index)

    def whiten(self, x: Tensor) -> Tensor:
        """Vectors whose squared length is the quadratic form of the observed part of `x`."""
        return self._by_pattern(self._inverse, torch.where(self._observed, x, 0.0))

    def complete(self, x: Tensor, z: Tensor) -> Tensor:
        """`x` with its missing part drawn from `N(0, S)` given the rest, for standard normal `z`.

        A free draw is moved by the regression on its misfit to the observed part. Scaling `z`
        scales the spread around the conditional mean.
        """
        pull = self._by_pattern(self._inverse.mT, self.whiten(x - matvec(self._tril, z)))
        return torch.where(self._observed, x, matvec(self._tril, z + matvec(self._tril.mT, pull)))

    def _by_pattern(self, matrices: Tensor, vectors: Tensor) -> Tensor:
        """Each vector times the matrix of its row."""
        if self._index is None:
            return matvec(matrices, vectors)
        dim = vectors.shape[-1]
        shape = broadcast_shapes({"rows": self._index.shape, "vectors": vectors.shape[:-1]})
        if not on_host(vectors) or shape.numel() * dim * dim < _WORTH_A_PRODUCT * len(matrices):
            return matvec(_rows_of(matrices, self._index), vectors)
        index, order = self._index.expand(shape).reshape(-1).sort()
        counts = index.bincount(minlength=len(matrices)).tolist()
        groups = _rows_of(vectors.expand(*shape, dim).reshape(-1, dim), order).split(counts)
        products = torch.cat([rows @ matrix.mT for rows, matrix in zip(groups, matrices.unbind())])
        return torch.empty_like(products).index_copy(0, order, products).view(*shape, dim)


def numbers_per_row(dim: int, like: Tensor) -> int:
    """What a row adds to a block. On the host a block stays long enough to share its patterns."""
    return dim * (min(dim, 8) if on_host(like) else dim)


def _patterns(observed: Tensor, rows: int) -> tuple[Tensor, Tensor | None]:
    """Fewer than `rows` patterns and each row's place among them, or else `observed` and None."""
    dim = observed.shape[-1]
    if dim > _CODED_UP_TO:
        if rows <= _FEW_ROWS or not on_host(observed):
            return observed, None
        patterns, index = observed.reshape(-1, dim).unique(dim=0, return_inverse=True)
        index = index.view(observed.shape[:-1])
    else:
        every_pattern = 2**dim < rows  # which needs no look at the data
        if not (every_pattern or (rows > _FEW_ROWS and on_host(observed))):
            return observed, None
        bits = 2 ** torch.arange(dim, device=observed.device)
        index = (observed * (bits.int() if dim < 31 else bits)).sum(-1)
        if every_pattern:
            codes = torch.arange(2**dim, device=observed.device)
        else:
            codes, index = index.unique(return_inverse=True)
        patterns = (codes[:, None] & bits) != 0
    return (patterns, index) if len(patterns) < rows else (observed, None)


def _rows_of(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.reshape(-1)).view(index.shape + table.shape[1:])
