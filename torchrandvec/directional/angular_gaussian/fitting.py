"""Tyler's estimate of scatter: the matrix that whitens directions to a uniform second moment."""

import torch
from torch import Tensor

from ...core import linalg
from ...core.backend.derivatives import attach_pullbacks
from ...core.backend.private_torch import all_true
from ...core.backend.tracing import refuse_tracing
from ...core.validation import require_that
from ..bingham.spectrum import eigh
from ..observations import LEAST_SPREAD, second_moment
from ..vectors import dot, unit

_MAX_STEPS = 5000  # a large sample takes a few dozen, and one of d + 1 rows about 30 d
_TOLERANCE = 1e-13


def tyler_factor(rows: Tensor, shares: Tensor, validate: bool) -> Tensor:
    """The lower factor of the estimate with trace `d`, from float64 rows and their shares."""
    refuse_tracing("AngularCentralGaussian.fit", "its number of steps depends on the data")
    dim = rows.shape[-1]
    tril, white, change = _iterate(rows.detach(), shares.detach())
    if validate:
        least = eigh(tril @ tril.mT)[0][..., 0]
        expected = (
            "above rounding (there is no fit if a subspace of k of the d dimensions holds a share "
            "k / d of the rows)"
        )
        require_that(
            "the least spread of x", least, (least > LEAST_SPREAD) & (change < 1e-8), expected
        )
    # This moment is the identity, with the derivative of one step. The pullback adds the others.
    moved = dim * second_moment(_whitened(tril, rows), shares)
    moment = attach_pullbacks(
        linalg.identity_like(tril).expand_as(tril),
        (moved, _pull_fixed_point),
        saved=(white, shares.detach()),
        first_order="an angular central Gaussian fit",
    )
    return _with_unit_trace(tril @ linalg.cholesky(moment)) * dim**0.5


def _iterate(white: Tensor, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The factor, the rows that it whitens, and the size of the last step.

    The rows are whitened a step at a time, so that rounding does not grow with the condition.
    """
    tril = identity = linalg.identity_like(white)
    for _ in range(_MAX_STEPS):
        step = linalg.cholesky(white.shape[-1] * second_moment(white, shares))
        tril, white = _with_unit_trace(tril @ step), _whitened(step, white)
        change = (step - identity).abs().amax((-2, -1))
        if all_true(~(change > _TOLERANCE)):
            break
    return tril, white, change


def _whitened(tril: Tensor, rows: Tensor) -> Tensor:
    return unit(rows @ linalg.invert_lower(tril).mT)


def _with_unit_trace(tril: Tensor) -> Tensor:
    return tril / torch.linalg.matrix_norm(tril, keepdim=True)


def _pull_fixed_point(grad: Tensor, _: Tensor, white: Tensor, shares: Tensor) -> Tensor:
    """The sum of the powers of a step's derivative, which is symmetric, apart from the scale."""
    dim, identity = white.shape[-1], linalg.identity_like(white)

    def step(change: Tensor) -> Tensor:
        mean = linalg.diagonal(change).mean(-1)[..., None]
        forms = dot(white @ change, white).squeeze(-1) - mean
        return dim * second_moment(white, shares * forms)

    # The series ends when an arbitrary matrix has died out, so that it is linear in `grad`.
    probe, total = identity.flatten().cumsum(0).cumsum(0).cos().view(dim, dim), grad
    for _count in range(_MAX_STEPS):
        probe, grad = step(probe), step(grad)
        total = total + grad
        if all_true(~(probe.abs() > _TOLERANCE)):
            break
    return total
