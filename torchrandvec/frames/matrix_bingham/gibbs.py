"""Gibbs sweeps for the matrix Bingham law, all chains in one batch.

In the eigenbasis the kernel is `exp(sum a_i b_j Y_ij^2)`. A sweep redraws each column given the
others (Hoff, 2009), then turns each pair of columns, then each pair of rows, by an angle from its
exact conditional law. Columns alone cannot turn within their own span, and where weights tie only
a turn of rows can move the weakest direction of the span while it keeps the strongest.
"""

import torch
from torch import Generator, Tensor

from ...core import noise
from ...core.backend.tracing import uncompiled
from ...directional.bingham.sampler import draw_bingham
from ...directional.bingham.spectrum import eigh


@uncompiled
def gibbs_sweeps(
    frames: Tensor, a: Tensor, b: Tensor, sweeps: int, generator: Generator | None
) -> Tensor:
    """Advance `frames`, `(..., d, k)`, for eigenvalues `a` and weights `b` that broadcast."""
    dim, k = frames.shape[-2:]
    if k == 1:
        return draw_bingham(a * b, frames.shape[:-2], generator)[..., None]
    if k == dim - 1:  # the missing column has weight 0, and turning towards it is the same update
        frames = torch.cat([frames, _complement(frames)], -1)
        b = torch.nn.functional.pad(b, (0, 1))
    frames = frames.clone()
    for _ in range(sweeps):
        if k < dim - 1:
            _redraw_columns(frames, a, b, generator)
        _turn_row_pairs(frames.mT, b, a, generator)
        _turn_row_pairs(frames, a, b, generator)
    # Signs are exact symmetries, which carry a chain between modes and between determinants.
    frames = frames[..., :k]
    for signs in (frames[..., :1, :], frames[..., :1]):
        frames = frames * (noise.uniform(signs.shape, frames, generator) < 0.5).mul(2).sub(1)
    return frames


def _complement(frames: Tensor) -> Tensor:
    return torch.linalg.qr(frames, mode="complete").Q[..., frames.shape[-1] :]


def _redraw_columns(frames: Tensor, a: Tensor, b: Tensor, generator: Generator | None) -> None:
    """Given the others, a column has a Bingham law in the space that they leave."""
    for j in range(frames.shape[-1]):
        basis = _complement(torch.cat([frames[..., :j], frames[..., j + 1 :]], -1))
        values, axes = eigh(basis.mT @ (a[..., None] * basis))
        local = draw_bingham(values * b[..., j, None], frames.shape[:-2], generator)
        frames[..., j : j + 1] = basis @ (axes @ local[..., None])


def _turn_row_pairs(frames: Tensor, a: Tensor, b: Tensor, generator: Generator | None) -> None:
    """A turn of two rows by `t` has log density `x cos 2t + y sin 2t`: Bingham on a circle."""
    size = frames.shape[-2]
    for total in range(size):  # pairs with one sum of indices are disjoint, and turn together
        lower = [i for i in range(size) if i < (total - i) % size]
        if not lower:
            continue
        p = torch.tensor(lower, device=frames.device)
        q = (total - p) % size
        first, second = frames[..., p, :], frames[..., q, :]
        pull = (a[..., p] - a[..., q])[..., None] * b[..., None, :]
        x = (pull * (first - second) * (first + second)).sum(-1) / 2
        y = (pull * first * second).sum(-1)
        strength = torch.hypot(x, y)
        offset = draw_bingham(torch.stack([strength, -strength], -1), x.shape, generator)
        angle = (torch.atan2(y, x) / 2 + torch.atan2(offset[..., 1], offset[..., 0]))[..., None]
        cos, sin = angle.cos(), angle.sin()
        frames[..., p, :], frames[..., q, :] = (
            cos * first + sin * second,
            cos * second - sin * first,
        )
