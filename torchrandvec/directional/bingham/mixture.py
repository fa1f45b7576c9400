"""Rows of data under a list of Bingham laws that are being fitted: one product in each direction.

Beside that product, the cost is the number of small operations. So no graph is built, and the
gradient is that of an exponential family: the rows' weighted `x x'`, less the laws' own.
"""

import torch
from torch import Tensor

from ...core.backend.derivatives import attach_pullbacks
from ...core.backend.device import needs_grad
from ...core.linalg.kept_eigh import KeptEigh
from ...core.linalg.unit_vectors import form_dtype, takes_outer_products
from .spectrum import Spectrum, second_moment


def is_mixture(matrix: Tensor, value: Tensor) -> bool:
    """Whether matrices `(k, d, d)` with a gradient meet many rows `(n, 1, d)` without one."""
    listed = matrix.dim() == value.dim() == 3 and value.shape[1] == 1
    moving = listed and needs_grad(matrix) and not needs_grad(value)
    return moving and takes_outer_products(matrix, value)


class Components:
    """What the scores need of the laws, whatever the rows."""

    def __init__(self, matrix: Tensor, kept: KeptEigh) -> None:
        spectrum = Spectrum(matrix.detach(), kept)
        self._matrix, self._shifted = matrix, spectrum.shifted()
        log_normalizer, squares = spectrum.integrate()
        self._peak, self._moment = -log_normalizer, (spectrum.axes, spectrum.gaps, squares)

    def scores(self, rows: Tensor) -> Tensor:
        """The log densities, of shape `(n, k)`."""
        dtype, size = form_dtype(self._shifted, rows), self._shifted.shape[-1]
        columns = rows.to(dtype=dtype).permute(1, 2, 0).contiguous()
        products = (columns.permute(1, 0, 2) * columns).view(size * size, -1)
        entries = self._shifted.flatten(1).to(dtype=dtype)
        scores = torch.addmm(self._peak.to(dtype=dtype), products.t(), entries.t())
        saved = products, *self._moment
        scores = attach_pullbacks(scores, (self._matrix, _pull), saved=saved, fresh=True)
        return scores.to(dtype=rows.dtype)


def _pull(grad: Tensor, matrix: Tensor, products: Tensor, *moment: Tensor) -> Tensor:
    observed, totals = torch.mm(products, grad).t().view_as(matrix), grad.sum(0).view(-1, 1, 1)
    expected = second_moment(matrix, *moment).to(dtype=grad.dtype)
    return torch.addcmul(observed, expected, totals, value=-1)
