"""The Bingham matrix that has a given second moment, which is the maximum-likelihood one."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core import linalg
from ...core.backend.derivatives import attach_pullbacks
from ...core.backend.device import known_true
from .normalizer import Contour
from .spectrum import eigh, from_eigenbasis, square_covariances, with_diagonal

_MAX_STEPS = 30


def matrix_from_second_moment(moment: Tensor) -> Tensor:
    """The matrix with largest eigenvalue 0, for a float64 positive definite `moment` of trace 1."""
    squares, axes = eigh(moment.detach())
    gaps = _solve_gaps(squares)
    return attach_pullbacks(
        linalg.symmetrize(from_eigenbasis(axes, -gaps)),
        (moment, _pull_moment),
        saved=(axes, gaps, squares),
        first_order="a Bingham fit",
    )


def _solve_gaps(target: Tensor) -> Tensor:
    """Damped Newton steps on the concave likelihood, from the normal approximation."""
    gaps = 0.5 / target - 0.5 / target[..., -1:]
    for _ in range(_MAX_STEPS):
        squares = Contour(gaps, torch.float64).squares()
        step = _solve(square_covariances(gaps)[0], squares - target, squares)
        decrement = (step * (squares - target)).sum(-1, keepdim=True).abs().sqrt()
        # The solution's gaps fall to zero as the targets rise, so none is negative.
        gaps = (gaps + step / (1 + decrement)).clamp_min(0)
        if known_true((decrement > 1e-8).logical_not, gaps):
            break
    return gaps


def _solve(covariances: Tensor, change: Tensor, squares: Tensor) -> Tensor:
    """The change of eigenvalues, with the last held, that changes the mean squares so."""
    scale = squares[..., :-1]  # a square's deviation is about its mean
    scaled = covariances[..., :-1, :-1] / (scale[..., :, None] * scale[..., None, :])
    solved = torch.linalg.solve_ex(scaled, (change[..., :-1] / scale)[..., None])[0]
    return pad(solved[..., 0] / scale, (0, 1))


def _pull_moment(grad: Tensor, *saved: Tensor) -> Tensor:
    """The inverse of the derivative of the second moment."""
    _, axes, gaps, squares = saved
    local = axes.mT @ linalg.symmetrize(grad) @ axes
    covariances, products = square_covariances(gaps)
    diagonal = _solve(covariances, linalg.diagonal(local), squares)
    return axes @ with_diagonal(local / (2 * products), diagonal) @ axes.mT
