"""Exact Bingham draws, by rejection from the angular central Gaussian.

The method is Kent, Ganeiber and Mardia's. With gaps `l = max(a) - a` and any `s > 0`, a candidate
is the direction `x` of a normal vector with precisions `s + l`. The ratio of the two densities
depends only on `w = (s + sum l_j x_j^2) / (d/2)`, as `(w exp(1 - w))^(d/2)`. The saddle point of
the normaliser is the `s` that accepts most: over `0.85 / sqrt(d)` at any concentration.
"""

import math

import torch
from torch import Generator, Size, Tensor

from ..core import noise
from ..core.acceptance import draw_accepted, rejects
from ..core.device import on_host
from ..core.parameters import Shape
from ..special.bingham import saddle_point
from .sphere import uniform_directions


def draw_bingham(eigenvalues: Tensor, shape: Shape, generator: Generator | None = None) -> Tensor:
    """Draws of shape `(*shape, d)` with density proportional to `exp(sum a_j x_j^2)`.

    `eigenvalues` holds `a` on its last axis, in any order, and its other axes broadcast to
    `shape`. The draws carry no gradient, and are NaN where an eigenvalue is.
    """
    eigenvalues, dim = eigenvalues.detach(), eigenvalues.shape[-1]
    if dim == 1:
        return uniform_directions(shape, 1, eigenvalues, generator) + 0 * eigenvalues
    gaps = eigenvalues.amax(-1, keepdim=True) - eigenvalues
    variances = (gaps + saddle_point(gaps, -1)).reciprocal_()

    def propose(size: Shape, scales: Tensor) -> tuple[Tensor, Tensor]:
        normal = noise.normal((*size, dim), scales, generator)
        before = torch.linalg.vector_norm(normal, dim=-1)
        after = torch.linalg.vector_norm(normal.mul_(scales), dim=-1)
        # A vector of zeros has no direction: a ratio of zero rejects it.
        ratio = before.div_(after.clamp_min(torch.finfo(after.dtype).tiny)).square_().mul_(2 / dim)
        return normal, rejects(ratio, dim / 2, generator)

    draws = draw_accepted(propose, [variances.sqrt()], Size(shape), _rate(variances), dim)
    return draws / torch.linalg.vector_norm(draws, dim=-1, keepdim=True)


def _rate(variances: Tensor) -> float:
    """About the share accepted, by the saddle-point approximation, for the hardest member."""
    peak = 2.0
    if on_host(variances) and variances.numel():
        peak = torch.linalg.vector_norm(variances, dim=-1).max().item()
    peak = peak if 0 < peak < 2 else 2.0
    return min(1.0, 1.8 / (peak * math.sqrt(variances.shape[-1])))
