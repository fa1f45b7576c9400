"""The maximum-likelihood factors of a matrix normal, by turns for the rows and the columns."""

import torch
from torch import Tensor

from ..core import linalg

_MOST_TURNS = 1000
_SETTLED = 1e-11


def flip_flop(centred: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """The factors for float64 residuals `(..., N, n, p)`, with `trace(row_covariance) = n`.

    Each turn whitens one side, and the next starts from the result, so the test of convergence is
    free of units. A covariance that is singular to the data's relative `rounding` is refused.
    """
    factors = [linalg.identity_like(centred.mT), linalg.identity_like(centred)]
    for _ in range(_MOST_TURNS):
        changes = []
        for side in range(2):
            columns = centred.transpose(-3, -2).flatten(-2)
            step = linalg.cholesky(columns @ columns.mT / columns.shape[-1])
            factors[side] = factors[side] @ step
            centred = linalg.matmul(linalg.invert_lower(step)[..., None, :, :], centred).mT
            changes.append((step - linalg.identity_like(step)).detach().flatten())
        if not (unsettled := bool((torch.cat(changes).abs() > _SETTLED).any())):
            break
    if unsettled or not all(_independent(each, rounding) for each in factors):
        raise ValueError(
            "the matrices have no maximum-likelihood covariances: they are too few, "
            "or some of their rows or columns are linearly dependent"
        )
    rows, cols = factors
    size = (linalg.sum_of_squares(rows) / rows.shape[-1]).sqrt()[..., None, None]
    return rows / size, cols * size


def _independent(factor: Tensor, rounding: float) -> bool:
    lengths = torch.linalg.vector_norm(factor.detach(), dim=-1)
    return bool((linalg.diagonal(factor) > 8 * rounding * lengths).all())
