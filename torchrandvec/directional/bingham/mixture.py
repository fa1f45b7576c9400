"""Rows of data under a list of Bingham laws that are being fitted: one product in each direction.

Beside that product, the cost is the number of small operations. So no graph is built, and the
gradient is that of an exponential family: the rows' weighted `x x'`, less the laws' own.
"""

import functools

import torch
from torch import Tensor

from ...core.backend.derivatives import attach_pullbacks
from ...core.backend.device import needs_grad
from ...core.cpu.few_binghams import few_binghams
from ...core.linalg.kept_eigh import KeptEigh
from ...core.linalg.unit_vectors import form_dtype, takes_outer_products
from .normalizer import COMPLEX_NODES
from .spectrum import Spectrum, from_eigenbasis


def is_mixture(matrix: Tensor, value: Tensor) -> bool:
    """Whether matrices `(k, d, d)` with a gradient meet many rows `(n, 1, d)` without one."""
    listed = matrix.dim() == value.dim() == 3 and value.shape[1] == 1
    moving = listed and needs_grad(matrix) and not needs_grad(value)
    return moving and takes_outer_products(matrix, value)


class Components:
    """What the scores need of the laws, whatever the rows."""

    def __init__(self, matrix: Tensor, kept: KeptEigh) -> None:
        self._matrix, self._kept = matrix, kept
        nodes = COMPLEX_NODES.get((matrix.dtype, matrix.shape[-1]))
        terms = nodes and few_binghams(matrix, *nodes)
        self._entries, self._peak, self._moment = terms or _terms(matrix.detach(), kept)

    def scores(self, rows: Tensor) -> Tensor:
        """The log densities, of shape `(n, k)`."""
        columns = rows.to(dtype=self._entries.dtype).permute(1, 2, 0).contiguous()
        products = (columns.permute(1, 0, 2) * columns).flatten(0, 1)
        scores = torch.addmm(self._peak, products.t(), self._entries.t())
        pull, saved = functools.partial(_pull, self._kept), (products, self._moment)
        scores = attach_pullbacks(scores, (self._matrix, pull), saved=saved, fresh=True)
        return scores.to(dtype=rows.dtype)


def _terms(matrix: Tensor, kept: KeptEigh) -> tuple[Tensor, ...]:
    """The results of `few_binghams`, for any laws."""
    spectrum = Spectrum(matrix, kept)
    shifted, (log_normalizer, squares) = spectrum.shifted(), spectrum.integrate()
    terms = shifted.flatten(1), -log_normalizer, from_eigenbasis(spectrum.axes, squares)
    dtype = form_dtype(shifted, matrix)
    return tuple(each.to(dtype=dtype) for each in terms)


def _pull(kept: KeptEigh, grad: Tensor, matrix: Tensor, products: Tensor, moment: Tensor) -> Tensor:
    if needs_grad(matrix):  # a second derivative may follow
        moment = Spectrum(matrix, kept).second_moment()
    observed, totals = torch.mm(products, grad).t().view_as(matrix), grad.sum(0).view(-1, 1, 1)
    return torch.addcmul(observed, moment, totals, value=-1)
