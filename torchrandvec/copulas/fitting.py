"""The searches behind `fit`. They run in float64, on a whole batch at once."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..core import constraints, linalg
from ..core.cpu import tall_sums
from ..core.linalg import row_sums
from ..core.parameters import TensorLike, as_tensors
from ..core.validation import require, require_shape, require_that
from ..special.tails import Tails

# The weight of `trace(inverse(R)) / 2` against one row's log density. It decides the result only
# where the likelihood is unbounded, and then leaves a matrix that the dtype can still factor.
RIDGE = {torch.float32: 1e-8, torch.float64: 1e-12}
_GRID_SPACING = 1.5
_GOLDEN_STEPS = 16
_GOLDEN = (3 - math.sqrt(5)) / 2
_MOST_STEPS = 500
_NEGLIGIBLE_GAIN = 1e-14


def observations(u: TensorLike) -> tuple[Tails, torch.dtype]:
    """The float64 tails of rows `(..., n, d)`, and the dtype that a fitted law should have."""
    (u,) = as_tensors(u=u)
    require_shape("u", u, "n", "d")
    if min(u.shape[-2:]) < 2:
        raise ValueError(f"u must have at least 2 rows and 2 columns, but got {tuple(u.shape)}")
    require("u", u, constraints.open_unit_cube)
    require_that("u", u.mT, u.amax(-2) > u.amin(-2), "varying in every column")
    return Tails.of(u.detach().double()), u.dtype


def warn_if(unbounded: Tensor, reason: str) -> None:
    """Say that a search stopped at its bound, for any member of the batch."""
    if unbounded.any():
        message = f"fit stopped at a bound, since the likelihood still rises as {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=5)  # the caller of `fit`


def maximize(
    function: Callable[[Tensor], Tensor], data: Tails, unit: float, limit: float
) -> Tensor:
    """Where each data set's `function` is largest on `[0, limit]`, ends included.

    The search is linear below `unit` and logarithmic above. A grid brackets the maximum, golden
    sections narrow the bracket, and a parabola through it gives the last digits.
    """
    end = math.asinh(limit / unit)

    def at(position: Tensor) -> Tensor:
        """The position beside its value."""
        return torch.stack([position, function(unit * position.sinh()).nan_to_num(-math.inf)])

    zero = data.log_lower.new_zeros(data.log_lower.shape[:-2])
    last = math.ceil(end / _GRID_SPACING)
    grid = torch.stack([at(zero + end * (k / last)) for k in range(last + 1)], -1)
    top = grid[1].argmax(-1, keepdim=True).expand(2, *zero.shape, 1)
    left, best, right = (grid.gather(-1, (top + k).clamp(0, last))[..., 0] for k in (-1, 0, 1))
    for _ in range(_GOLDEN_STEPS):
        upward = right[0] - best[0] > best[0] - left[0]
        probe = at(best[0].lerp(torch.where(upward, right[0], left[0]), _GOLDEN))
        better = probe[1] > best[1]
        best, other = torch.where(better, probe, best), torch.where(better, best, probe)
        left = torch.where(upward == better, other, left)
        right = torch.where(upward == better, right, other)
    (a, fall_a), (b, fall_b) = left - best, right - best
    shift = (a * a * fall_b - b * b * fall_a) / (2 * (a * fall_b - b * fall_a))
    position = best[0] + shift.nan_to_num(0.0, 0.0, 0.0).clamp(a, b)
    return torch.where(position >= end, limit, unit * position.sinh())


def starting_factor(scores: Tensor, ridge: float) -> Tensor:
    """The factor of the correlation of `scores` about zero."""
    moments = scores.mT @ scores
    size = linalg.diagonal(moments).rsqrt()
    matrix = moments * size[..., :, None] * size[..., None, :]
    return _unit_rows(linalg.cholesky(matrix + ridge * linalg.identity_like(matrix)))


def correlation_factor(scores: Tensor, df: Tensor, start: Tensor, ridge: float) -> Tensor:
    """The factor `L` of the correlation matrix under which t `scores` are likeliest.

    Fisher scoring moves the matrix to `L (I + step E) L'` and keeps its unit diagonal. Working
    on whitened scores makes every step equally well conditioned, however collinear the columns.
    """
    tril = start
    value, gradient = _likelihood(scores, df, tril, ridge)
    step = torch.ones_like(value)
    for _ in range(_MOST_STEPS):
        direction = _scoring_direction(gradient, df, tril)
        slope = (gradient * direction).sum((-2, -1)) / 2
        if not (step * slope > _NEGLIGIBLE_GAIN).any():
            return tril
        # No variance falls more than tenfold in one step.
        fall = -torch.linalg.eigvalsh(direction)[..., 0]
        taken = torch.minimum(step, 0.9 / fall.clamp_min(1e-3))
        change = linalg.identity_like(tril) + taken[..., None, None] * direction
        trial = _unit_rows(tril @ linalg.cholesky(change))
        trial_value, trial_gradient = _likelihood(scores, df, trial, ridge)
        gain = trial_value - value
        # The next step is the peak of the parabola with this slope and this gain.
        shortfall = (1 - gain / (taken * slope)).nan_to_num(2.0).clamp(0.25, 2)
        step, better = taken / (2 * shortfall), gain > 0
        step = torch.where(better, step, taken / 4)
        value = torch.where(better, trial_value, value)
        tril = torch.where(better[..., None, None], trial, tril)
        gradient = torch.where(better[..., None, None], trial_gradient, gradient)
    warnings.warn(f"fit did not converge in {_MOST_STEPS} steps", RuntimeWarning, stacklevel=2)
    return tril


def penalty(tril: Tensor, ridge: float) -> Tensor:
    """What `correlation_factor` takes from the mean log density."""
    return ridge / 2 * linalg.invert_lower(tril).square().sum((-2, -1))


def held_by_penalty(tril: Tensor, ridge: float) -> Tensor:
    """Where the penalty, and not the data, has set the smallest variance."""
    return penalty(tril, ridge) > 0.02


def _likelihood(scores: Tensor, df: Tensor, tril: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """The terms of the mean log density that hold `tril`, and twice their gradient in `E`."""
    count, dim = scores.shape[-2:]
    inverse, df = linalg.invert_lower(tril), df[..., None]
    whitened = scores @ inverse.mT
    distances = row_sums(whitened.square())
    kernel = ((df + dim) / 2 * torch.log1p(distances / df)).mean(-1)
    weighted = whitened * ((df + dim) / (df + distances))[..., None]
    moments = tall_sums.cross_products(weighted, whitened) / count + ridge * inverse @ inverse.mT
    value = -linalg.half_log_det(tril) - kernel - penalty(tril, ridge)
    return value, moments - linalg.identity_like(tril)


def _scoring_direction(gradient: Tensor, df: Tensor, tril: Tensor) -> Tensor:
    """The gradient over the t law's Fisher information, within `diagonal(L E L') = 0`."""
    dim, df, identity = tril.shape[-1], df[..., None, None], linalg.identity_like(tril)

    def over_information(matrix: Tensor) -> Tensor:
        trace = linalg.diagonal(matrix).sum(-1)[..., None, None]
        return matrix + trace / df * identity

    drift = ((tril @ over_information(gradient)) * tril).sum(-1, keepdim=True)
    coupling = (tril @ tril.mT).square() + 1 / df
    multipliers = torch.linalg.solve_ex(coupling, drift).result
    direction = over_information(gradient - tril.mT @ (multipliers * tril))
    return linalg.symmetrize(direction * (1 + 2 / (df + dim))).nan_to_num(0.0, 0.0, 0.0)


def _unit_rows(tril: Tensor) -> Tensor:
    return tril / torch.linalg.vector_norm(tril, dim=-1, keepdim=True)
