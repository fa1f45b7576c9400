"""The Gibbs update of a column. Given the others, it has a Bingham law in the space they leave."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Generator, Size, Tensor

from ...core import linalg, noise
from ...directional.bingham.sampler import draw_bingham

# Up to this many numbers in one update's candidates, making too many costs less than a loop.
_AHEAD_UP_TO = 1 << 14
_NUMBERS_AT_ONCE = 1 << 17
_LOG_ROUNDING = math.log(torch.finfo(torch.float64).eps)


class ColumnDraws:
    """Redraws each column in turn, in `sweeps` calls, for eigenvalues `a` and weights `b`."""

    def __init__(
        self, a: Tensor, b: Tensor, chains: Size, sweeps: int, generator: Generator | None
    ) -> None:
        # With `a` moved into [-2, -1], the other columns stand apart as eigenvectors of 0.
        low, high = a.aminmax(dim=-1, keepdim=True)
        spread = (high - low).clamp_min(1e-100)
        self._levels = ((a - high) / spread - 1).nan_to_num(-1.0)[..., None, :]
        self._weights = (b * spread).split(1, -1)
        self._identity = linalg.identity_like(a)
        self._others = (1 - linalg.identity_like(b)).unbind()
        self._free = free = a.shape[-1] - b.shape[-1] + 1
        self._draw: Callable[[Tensor], Tensor]
        if chains.numel() * _tries(free) * free <= _AHEAD_UP_TO:
            self._draw = _CandidatesAhead(sweeps * b.shape[-1], chains, free, a, generator).draw
        else:
            self._draw = functools.partial(draw_bingham, shape=chains, generator=generator)

    def redraw(self, frames: Tensor) -> Tensor:
        frames = frames.clone()
        for column, weight, others in zip(frames.split(1, -1), self._weights, self._others):
            projection = self._identity - (frames * others) @ frames.mT
            # NaN parameters give NaN frames, on which the solver would raise.
            values, axes = linalg.eigh(((projection * self._levels) @ projection).nan_to_num_())
            local = self._draw(values.narrow(-1, 0, self._free) * weight)
            column.copy_(axes.narrow(-1, 0, self._free).matmul(local.unsqueeze(-1)))
        return frames


def _tries(dim: int) -> int:
    """Over `0.8 / sqrt(dim)` are accepted, so all of these fail less often than float64 rounds."""
    return math.ceil(_LOG_ROUNDING / math.log1p(-0.8 / math.sqrt(dim)))


class _CandidatesAhead:
    """The method of `draw_bingham` with fewer operations, for a few draws at a time.

    The noise of many updates is made at once, and the saddle point is picked from a grid.
    """

    def __init__(
        self, updates: int, chains: Size, dim: int, like: Tensor, generator: Generator | None
    ) -> None:
        self._updates, self._generator = updates, generator
        self._shape = Size((*chains, _tries(dim), dim))
        self._ready: list[tuple[Tensor, ...]] = []
        top = math.sqrt(dim / 2)  # steps under 1/4 in the root lose under 4% of the acceptance
        roots = torch.linspace(0.5**0.5, top, int(4 * top), dtype=like.dtype, device=like.device)
        self._saddles = roots.square()[:, None]

    def draw(self, eigenvalues: Tensor) -> Tensor:
        normals, shares, thresholds = self._next_noise()
        precisions = (eigenvalues.amax(-1, keepdim=True) - eigenvalues).unsqueeze(
            -2
        ) + self._saddles
        mass = torch.sub(self._saddles, precisions.log().sum(-1, keepdim=True), alpha=0.5)
        variances = _row(precisions, mass.argmin(-2, keepdim=True)).reciprocal_()
        inverse = shares.matmul(variances.mT)  # 1 / w
        accepted = inverse.log().add_(inverse.reciprocal()) <= thresholds
        draws = _row(normals, accepted.max(-2, keepdim=True).indices).mul_(variances.sqrt_())
        return draws.div_(torch.linalg.vector_norm(draws, dim=-1, keepdim=True)).squeeze(-2)

    def _next_noise(self) -> tuple[Tensor, ...]:
        if not self._ready:
            count = min(self._updates, _NUMBERS_AT_ONCE // self._shape.numel())
            self._updates -= count
            normals = noise.normal((count, *self._shape), self._saddles, self._generator)
            squares, half = normals.square(), self._shape[-1] / 2
            shares = squares * (half / squares.sum(-1, keepdim=True))
            slack = noise.exponential((*normals.shape[:-1], 1), normals, self._generator)
            self._ready = list(zip(normals, shares, slack / half + 1))
        return self._ready.pop()


def _row(matrix: Tensor, index: Tensor) -> Tensor:
    return matrix.gather(-2, index.expand(*index.shape[:-1], matrix.shape[-1]))
