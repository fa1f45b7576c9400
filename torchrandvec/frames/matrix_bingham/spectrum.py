"""Eigenvalues and eigenvectors whose first derivatives stay finite where eigenvalues repeat."""

import torch
from torch import Tensor

from ...core import linalg
from ...core.backend import private_torch
from ...core.backend.derivatives import attach_pullbacks, no_second_derivative
from ...core.backend.device import needs_grad
from ...directional.bingham.spectrum import eigh, from_eigenbasis

# Dividing by a gap below this share of the largest eigenvalue keeps under eight digits.
_TIED = 1e-8


def eigenvalues(matrix: Tensor, values: Tensor, axes: Tensor) -> Tensor:
    """The `values` of a float64 matrix's `eigh`, with derivatives. At a tie the second raises."""
    return attach_pullbacks(values, (matrix, _pull_values), saved=(values, axes))


def eigenvectors(matrix: Tensor, values: Tensor, axes: Tensor) -> Tensor:
    """Its `axes`, each with its largest coordinate positive. Tied ones do not mix."""
    axes = axes * axes.gather(-2, axes.abs().argmax(-2, keepdim=True)).sign()
    return attach_pullbacks(
        axes, (matrix, _pull_vectors), saved=(values, axes), first_order="a MatrixBingham mode"
    )


def _least_gap(values: Tensor) -> Tensor:
    return _TIED * values.abs().amax(-1, keepdim=True)


def _pull_values(grad: Tensor, matrix: Tensor, values: Tensor, axes: Tensor) -> Tensor:
    if not needs_grad(matrix):
        return from_eigenbasis(axes, grad)
    if private_torch.all_true(values.diff() > _least_gap(values)):
        return from_eigenbasis(eigh(matrix)[1], grad)
    what = "the MatrixBingham normaliser at repeated eigenvalues"
    return from_eigenbasis(axes, grad) + no_second_derivative(grad.new_zeros(()), what, matrix)


def _pull_vectors(grad: Tensor, _: Tensor, values: Tensor, axes: Tensor) -> Tensor:
    gaps = values[..., None, :] - values[..., :, None]
    gaps = torch.where(gaps.abs() > _least_gap(values)[..., None], gaps, torch.inf)
    return linalg.symmetrize(axes @ (axes.mT @ grad / gaps) @ axes.mT)
