"""The matrix Bingham normaliser by sequential importance sampling on fixed noise.

In the eigenbasis the kernel is `exp(sum a_i b_j Y_ij^2)`. Rows and columns are ordered so that the
identity is a mode; a turn between axes `i` and `j` then has stiffness `(a_i - a_j)(b_i - b_j)`.
A column is proposed as the direction of a normal vector that is orthogonal to the earlier columns,
with variances from those stiffnesses. Where its own axis stands out, the vector is shifted along
it, which gives the proposal the light tails of the target.

Going column by column is poor where weights tie, and drawing the span and then a turn within it is
poor where eigenvalues tie. Both are run, and averaged by their precisions.

The proposals follow the parameters differentiably and the noise never changes, so the estimate is
reproducible and its derivatives are those of its value.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ...core.backend.tracing import uncompiled
from ...directional.sphere import log_sphere_area

_KEPT_UP_TO = 1 << 20  # the noise of a larger problem is made again, not held in memory
_MOST_NUMBERS = 1_500_000_000  # 12 GB of noise, more than that again of frames, and hours


@uncompiled
def estimate_log_normalizer(a: Tensor, b: Tensor, draws: int) -> tuple[Tensor, Tensor]:
    """The estimate and its standard error, for descending float64 `a` (d) and `b` (k < d)."""
    a, b = _mode_first(a, b)
    dim, k = a.shape[-1], b.shape[-1]
    if (numbers := k * (2 * dim + k) * draws) > _MOST_NUMBERS:
        raise ValueError(
            "for the normaliser of a MatrixBingham, k (2 d + k) normalizer_draws must be at most "
            f"{_MOST_NUMBERS:,}, but got {numbers:,}: lower normalizer_draws, or use "
            "unnormalized_log_prob, which needs no normaliser"
        )
    noise = _kept_noise if k * dim * draws <= _KEPT_UP_TO else _fixed_noise
    normals = torch.from_numpy(noise(k, dim, draws)).to(a.device, non_blocking=True)
    proposals = _by_columns(a, b, normals[:, :dim]), _by_subspace(a, b, normals[:, dim:])
    falls = b[..., :, None] * (a[..., :k, None] - a[..., None, :])
    log_weights = torch.stack(
        [
            -(falls[..., None] * torch.stack(columns, -3).square()).sum((-3, -2)) - log_density
            for columns, log_density in proposals
        ]
    )
    log_means = log_weights.logsumexp(-1) - math.log(draws)
    variances = (log_weights - log_means[..., None]).expm1().square().mean(-1) / (draws - 1)
    # A proposal that misses a region comes out low, and its own spread does not show it.
    shortfall = log_means.flip(0) - log_means - 3 * variances.sum(0).sqrt()
    precisions = 1 / (variances + shortfall.clamp_min(0).square() + 1e-30)
    log_mean = (log_means + precisions.log()).logsumexp(0) - precisions.sum(0).log()
    return log_mean + (a[..., :k] * b).sum(-1), precisions.detach().sum(0).rsqrt()


def _fixed_noise(k: int, dim: int, draws: int) -> np.ndarray:
    """For each column, `d` rows for either proposal and `k` for the turn.

    NumPy promises that this generator's stream never changes.
    """
    return np.random.RandomState(0).standard_normal((k, 2 * dim + k, draws))


_kept_noise = functools.lru_cache(maxsize=4)(_fixed_noise)


def _mode_first(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Positive weights with the top eigenvalues, then negative ones with the bottom ones."""
    k = b.shape[-1]
    positive = (b >= 0).sum(-1, keepdim=True)

    def reorder(values: Tensor) -> Tensor:
        size = values.shape[-1]
        i = torch.arange(size, device=values.device)
        later = torch.where(i < k, size - 1 - i + positive, i - k + positive)
        return values.gather(-1, torch.where(i < positive, i, later))

    return reorder(a), reorder(b)


def _by_columns(a: Tensor, b: Tensor, normals: Tensor) -> tuple[list[Tensor], Tensor]:
    """The columns of proposed frames, each `(..., d, draws)`, and their log density."""
    dim, k = a.shape[-1], b.shape[-1]
    weights = torch.nn.functional.pad(b, (0, dim - k))
    gaps = a[..., :, None] - a[..., None, :]
    stiffness = gaps * (weights[..., :, None] - weights[..., None, :])
    shares = 0.5 / (stiffness + _saddle(stiffness))  # about E[Y_im^2]

    # Column j gains b_j from a row, and takes it from the later columns that would have had it.
    axes = torch.arange(dim, device=a.device)
    lead = axes[:k, None] - axes
    later = (lead < 0).to(a.dtype)
    displaced = (later * weights[..., None, :]) @ shares.mT / (later @ shares.mT)
    falls = gaps[..., :k, :] * (b[..., None] - displaced)
    saddle = _saddle(torch.where(lead <= 0, falls, math.inf))
    # An earlier row can be better than the column's own, but little of it is left.
    rise = torch.where(falls < 0, -falls, 0)
    variances = (1 + rise / (saddle + rise)) / (saddle + falls + rise)

    own = shares.diagonal(dim1=-2, dim2=-1)[..., :k, None]
    shifts = _shift(torch.where(lead == 0, 0, shares[..., :k, :] / own))
    columns: list[Tensor] = []
    log_density = a.new_zeros(())
    for j in range(k):
        column, log_step = _propose(normals[j], variances[..., j, :], shifts[..., j], columns)
        columns.append(column)
        log_density = log_density + log_step
    return columns, log_density


def _by_subspace(a: Tensor, b: Tensor, normals: Tensor) -> tuple[list[Tensor], Tensor]:
    """The same for frames `G R`, with `R` orthogonal and the top block of `G` upper triangular."""
    k = b.shape[-1]
    free = a.shape[-1] - k + 1
    falls = b[..., None] * (a[..., :k, None] - a[..., None, k:])
    # In these coordinates the uniform law has a factor |G_jj|^j: row j counts as j + 1 rows.
    copies = a.new_full((k, k), math.inf).triu(1).expand(*falls.shape[:-1], k)
    saddle = _saddle(torch.cat([copies, falls], -1))
    variances = saddle / (saddle + falls)
    shift = _shift(variances.flatten(-2))

    basis: list[Tensor] = []
    log_density = a.new_full((), k * math.log(2))  # the signs of a basis do not matter
    for j in range(k):
        basis = [torch.cat([u[..., :j, :], 0 * u[..., :1, :], u[..., j:, :]], -2) for u in basis]
        rows = torch.nn.functional.pad(variances[..., j, :] / (j + 1), (j + 1, 0), value=1.0)
        lifted = (shift.square() + j).sqrt() if j else shift
        column, log_step = _propose(normals[j, : free + j], rows, lifted, basis)
        basis.append(column)
        log_density = log_density + log_step - j * column[..., j, :].abs().log()

    turns, log_turns = _by_columns(a[..., :k], b[..., :-1] - b[..., -1:], normals[:, -k:])
    last, log_last = _propose(normals[-1, -k:], torch.ones_like(b), 0 * shift, turns)
    columns = [
        sum((unit * turn[..., j, None, :] for j, unit in enumerate(basis)), a.new_zeros(()))
        for turn in [*turns, last]
    ]
    return columns, log_density + log_turns + log_last


def _saddle(gaps: Tensor) -> Tensor:
    """Newton steps towards the root of `sum 1/(s + l_j) = 2`.

    A stored law must keep its estimate, which depends on the number of steps. So this is not the
    Bingham sampler's solver, which is free to change.
    """
    root = gaps.new_full((), 0.5)
    for _ in range((gaps.shape[-1].bit_length() + 3) // 2):
        terms = 1 / (gaps + root)
        total = terms.sum(-1, keepdim=True)
        root = root + total * (total / 2 - 1) / terms.square().sum(-1, keepdim=True)
    return root


def _shift(rivals: Tensor) -> Tensor:
    """A shift in standard deviations, from the other axes' variances relative to the column's."""
    ahead = (rivals.pow(4).sum(-1) + 1e-32).pow(-0.25)
    return (1 - 1 / ahead).clamp_min(0).pow(3) * ahead.sqrt()


def _propose(
    normal: Tensor, variances: Tensor, shift: Tensor, earlier: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """Unit vectors `(..., d, draws)` orthogonal to `earlier`, and the log of their density."""
    j, shift = len(earlier), shift[..., None]
    free = len(normal) - j
    axis = torch.arange(len(normal), device=normal.device)[:, None] == j
    variances = variances[..., None] / (1 + axis * shift[..., None].square())
    scales = variances.sqrt()
    white = normal + axis * shift[..., None]
    log_det, reach = -variances.log().sum(-2), torch.ones_like(shift)
    blocked: list[Tensor] = []
    for column in earlier:
        vector = _project_out(column * scales, blocked)
        square = vector.square().sum(-2, keepdim=True)
        blocked.append(vector * square.rsqrt())
        log_det = log_det + square[..., 0, :].log()
        reach = reach - blocked[-1][..., j, :].square()
    white = _project_out(white, blocked)
    vector = white * scales
    before, after = white.square().sum(-2), vector.square().sum(-2)
    log_angular = (log_det + free * (after / before).log()) / 2 - log_sphere_area(free)
    log_tilt = _log_tilt(before, shift * white[..., j, :], free) - shift.square() * reach / 2
    return vector * after.rsqrt()[..., None, :], log_angular + log_tilt


def _project_out(vector: Tensor, basis: list[Tensor]) -> Tensor:
    for unit in basis:
        vector = torch.addcmul(vector, unit, (unit * vector).sum(-2, keepdim=True), value=-1)
    return vector


def _log_tilt(square: Tensor, along: Tensor, free: int) -> Tensor:
    """What a shift of either sign does to a direction's density.

    The exact factor is the mean of `cosh(along)` over the chi-distributed radius. Weighing the
    radius by any density keeps the estimate unbiased; a scaled chi at the right peak costs least.
    """
    slope = along * square.rsqrt()
    slope = slope * (slope * (free + slope.square()).sqrt()).tanh()
    peak = (slope + (slope.square() + 4 * free).sqrt()).square() / 4
    degrees = (peak + free) / 2
    half = square * degrees / (2 * peak)
    log_matched = degrees / 2 * half.log() - half - (degrees / 2).lgamma()
    log_chi = free / 2 * (square / 2).log() - square / 2 - math.lgamma(free / 2)
    return torch.logaddexp(along, -along) - math.log(2) + log_chi - log_matched
