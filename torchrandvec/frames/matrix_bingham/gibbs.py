"""Gibbs sweeps for the matrix Bingham law, all chains in one batch.

In the eigenbasis the kernel is `exp(sum a_i b_j Y_ij^2)`. A sweep redraws each column given the
others (Hoff, 2009), then turns each pair of columns, then each pair of rows, by an angle from its
exact conditional law. Columns alone cannot turn within their own span, and where weights tie only
a turn of rows can move the weakest direction of the span while it keeps the strongest.

A few chains spend their time on calling operations, so all that can be is prepared once.
"""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ...core import linalg, noise
from ...core.backend.tracing import uncompiled
from ...core.noise.von_mises import HalfAngles
from ...directional.bingham.sampler import draw_bingham
from .columns import ColumnDraws
from .turns import Turns

_ANGLES_AT_ONCE = 1 << 14  # short sweeps share one supply of angles, up to this size


@uncompiled
@torch.inference_mode()  # a quarter less overhead in each operation
def gibbs_sweeps(
    frames: Tensor, a: Tensor, b: Tensor, sweeps: int, generator: Generator | None
) -> Tensor:
    """Advance `frames`, `(..., d, k)`, for eigenvalues `a` and weights `b` that broadcast."""
    chains, (dim, k) = frames.shape[:-2], frames.shape[-2:]
    if k == 1 or not frames.numel():
        return draw_bingham(a * b[..., :1], chains, generator)[..., None].expand_as(frames)
    if k == dim - 1:  # the missing column has weight 0, and turning towards it is the same update
        frames, b = torch.cat([frames, _missing_column(frames)], -1), pad(b, (0, 1))
    columns = ColumnDraws(a, b, chains, sweeps, generator) if k < dim - 1 else None
    column_turns, row_turns = Turns(b, a), Turns(a, b)
    count = chains.numel() * (column_turns.pairs + row_turns.pairs)
    shared = max(1, _ANGLES_AT_ONCE // count)
    for sweep in range(sweeps):
        if sweep % shared == 0:
            angles = HalfAngles(count * min(shared, sweeps - sweep), frames, generator)
        frames = columns.redraw(frames) if columns else frames
        frames = row_turns.turn(column_turns.turn(frames, angles).mT, angles).mT
    # Signs are exact symmetries, which carry a chain between modes and between determinants.
    signs = noise.uniform((*chains, dim + k), frames, generator).sub_(0.5)
    signs = torch.ones_like(signs).copysign_(signs)
    return frames[..., :k] * signs[..., :dim, None] * signs[..., None, dim:]


def _missing_column(frames: Tensor) -> Tensor:
    """The unit vector that `d - 1` columns leave, from the longest column of their projection."""
    projection = linalg.identity_like(frames.mT) - frames @ frames.mT
    square, longest = linalg.diagonal(projection).max(-1, keepdim=True)
    return projection.take_along_dim(longest[..., None], -1) * square.rsqrt()[..., None]
