"""Reproducible integration over the unit cube, with a standard error."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..core.backend.private_torch import untraced
from ..core.cpu.blocks import block_rows
from .base import Estimate

_REPLICATES = 8


def integrate(
    integrand: Callable[[Tensor], Tensor], dim: int, like: Tensor, num_points: int
) -> Estimate:
    """Average `integrand(w)` over independently scrambled Sobol sets in `dim` dimensions.

    `like` has the shape `(..., d)` of the points whose probabilities are wanted. `w` has two axes
    of its own in front of those, which the integrand keeps.
    """
    points = _sobol_sets(dim, num_points // _REPLICATES).to(like.device)
    points = points.view(len(points), _REPLICATES, *[1] * (like.dim() - 1), dim)
    blocks = points.split(block_rows(len(points), _REPLICATES * like.numel(), like))
    means = functools.reduce(torch.add, (integrand(w).sum(0) for w in blocks)) / len(points)
    value = means.mean(0)
    # Relative deviations, since the squares of tiny probabilities underflow.
    size = value.detach().clamp_min(torch.finfo(value.dtype).tiny)
    variance = (means.detach() / size - value.detach() / size).square().sum(0) / (_REPLICATES - 1)
    return Estimate(value, size * (variance / _REPLICATES).sqrt())


@functools.lru_cache(maxsize=8)
def _sobol_sets(dim: int, count: int) -> Tensor:
    """Points of shape `(count, replicates, dim)`, at the midpoints of the engine's grid."""
    with torch.device("cpu"), torch.inference_mode(False), untraced():
        engines = [SobolEngine(dim, scramble=True, seed=seed) for seed in range(_REPLICATES)]
        sets = torch.stack([engine.draw(count, dtype=torch.float64) for engine in engines], 1)
        half_step = 2.0 ** -(SobolEngine.MAXBIT + 1)
        # The first point passes through the default dtype, and can round up to 1.
        return (sets + half_step).clamp_max(1 - half_step)
