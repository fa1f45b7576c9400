"""Correlation matrices from matrices of rank correlations."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...core import constraints, linalg
from ...core.backend.device import needs_grad
from ...core.backend.tracing import refuse_tracing
from ...core.validation import require, require_shape, require_that, validating

_SMALLEST_EIGENVALUE = 1e-4
_MOST_PROJECTIONS = 1000


def from_kendall(tau: Tensor, repair: bool, validate_args: bool | None) -> Tensor:
    """`sin(pi tau / 2)`, which holds for every elliptical copula."""
    return _from_ranks("tau", tau, lambda tau: (math.pi / 2 * tau).sin(), repair, validate_args)


def from_spearman(rho: Tensor, repair: bool, validate_args: bool | None) -> Tensor:
    """`2 sin(pi rho / 6)`, which holds for the Gaussian copula alone."""

    def convert(rho: Tensor) -> Tensor:
        # 2 sin(pi / 6) rounds to just below 1, which would pass as definite.
        return torch.where(rho.abs() < 1, 2 * (math.pi / 6 * rho).sin(), rho)

    return _from_ranks("rho", rho, convert, repair, validate_args)


def _from_ranks(
    name: str,
    ranks: Tensor,
    convert: Callable[[Tensor], Tensor],
    repair: bool,
    validate_args: bool | None,
) -> Tensor:
    """`convert` each rank correlation of a matrix, or a single number for two coordinates."""
    if ranks.dim() == 0:
        ranks = torch.where(torch.eye(2, dtype=torch.bool, device=ranks.device), 1.0, ranks)
    require_shape(name, ranks, "d", "d")
    diagonal = linalg.identity_like(ranks).bool()
    matrix = torch.where(diagonal, 1.0, convert(ranks))
    if not (repair or validating(validate_args)):
        return matrix
    require(name, ranks, constraints.symmetric)
    unit = ((linalg.diagonal(ranks) - 1).abs() <= constraints.ROUNDING).all(-1)
    require_that(name, ranks, unit, "a matrix with ones on the diagonal")
    bounded = (ranks.abs() <= 1 + constraints.ROUNDING).flatten(-2).all(-1)
    require_that(name, ranks, bounded, "between -1 and 1")
    definite = torch.linalg.cholesky_ex(matrix.detach()).info == 0
    if not repair:
        expected = (
            "such that the correlation matrix it implies is positive definite "
            "(repair=True takes the nearest one that is)"
        )
        require_that(name, ranks, definite, expected)
        return matrix
    refuse_tracing("repair=True", "the repair runs until it has converged")
    if definite.all():
        return matrix
    if needs_grad(ranks):
        raise ValueError(f"{name} must be detached, since its repair has no derivative")
    return torch.where(
        definite[..., None, None], matrix, _nearest(matrix.double()).to(matrix.dtype)
    )


def _nearest(matrix: Tensor) -> Tensor:
    """The nearest correlation matrix, in Frobenius norm, with no eigenvalue below the floor.

    It alternates between the two conditions, with Dykstra's correction on the eigenvalues.
    """
    diagonal = linalg.identity_like(matrix).bool()
    correction = torch.zeros_like(matrix)
    for _ in range(_MOST_PROJECTIONS):
        values, vectors = linalg.eigh(matrix - correction)
        definite = (vectors * values.clamp_min(_SMALLEST_EIGENVALUE)[..., None, :]) @ vectors.mT
        correction = definite - (matrix - correction)
        matrix = torch.where(diagonal, 1.0, definite)
        if (matrix - definite).abs().max() < 1e-10:
            break
    # Rescaling keeps the result definite even if the projections have not quite met.
    size = linalg.diagonal(definite).rsqrt()
    scaled = linalg.symmetrize(definite * size[..., :, None] * size[..., None, :])
    return torch.where(diagonal, 1.0, scaled)
