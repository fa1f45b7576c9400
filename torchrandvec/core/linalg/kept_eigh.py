"""One eigendecomposition for all the calls on a distribution."""

from contextlib import nullcontext

import torch
from torch import Tensor

from ..backend.device import is_traced, on_host
from ..validation import surely_finite
from .solvers import eigh


def symmetric_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigendecomposition of the symmetric part. It is NaN, not an error, for a NaN matrix."""
    matrix = matrix.lerp(matrix.mT, 0.5)
    if surely_finite(matrix):
        return eigh(matrix)
    values, axes = eigh(matrix.nan_to_num(0, 0, 0))
    return values + (matrix * 0).sum((-2, -1))[..., None], axes


class KeptEigh:
    """`symmetric_eigh` of one matrix in float64, with no gradient, kept until the matrix changes.

    The host compares values. Elsewhere that would wait, so torch's count of changes in place
    decides, which sees an optimiser's step but not a write through `.data`.
    """

    def __init__(self) -> None:
        self._kept: tuple[Tensor | int, tuple[Tensor, Tensor]] | None = None

    def of(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        kept, matrix = self._kept, matrix.detach()
        if is_traced():  # a trace would hold a kept result as a constant
            return symmetric_eigh(matrix.double())
        state: Tensor | int
        if on_host(matrix):
            state = matrix = matrix.to(dtype=torch.float64, copy=True)
        else:
            state = 0 if matrix.is_inference() else matrix._version
        if kept is None or not _same(kept[0], state):
            inferring = torch.is_inference_mode_enabled()  # a later backward may need the result
            with torch.inference_mode(False) if inferring else nullcontext():
                kept = self._kept = state, symmetric_eigh(matrix.double())
        return kept[1]


def _same(old: Tensor | int, new: Tensor | int) -> bool:
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return torch.equal(old, new)
    return isinstance(old, int) and isinstance(new, int) and old == new
