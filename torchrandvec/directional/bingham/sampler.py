"""Exact Bingham draws, by rejection from the angular central Gaussian.

The method is Kent, Ganeiber and Mardia's. With gaps `l = max(a) - a` and any `s > 0`, a candidate
is the direction `x` of a normal vector with precisions `s + l`. The ratio of the two densities
depends only on `w = (s + sum l_j x_j^2) / (d/2)`, as `(w exp(1 - w))^(d/2)`. The saddle point of
the normaliser is the `s` that accepts most: over `0.85 / sqrt(d)` at any concentration.
"""

import math

import torch
from torch import Generator, Size, Tensor

from ...core import noise
from ...core.backend.device import on_host
from ...core.backend.tracing import uncompiled
from ...core.linalg import row_sums
from ...core.noise.rejection import draw_accepted, rejects
from ...core.parameters import Shape
from ..sphere import uniform_directions
from ..vectors import dot
from .normalizer import saddle_point


@uncompiled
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
    draws = _accepted_normals(variances, Size(shape), generator) * variances.sqrt()
    return draws * dot(draws, draws).rsqrt()


def _accepted_normals(variances: Tensor, shape: Size, generator: Generator | None) -> Tensor:
    """The standard normal vectors behind accepted candidates."""
    dim = variances.shape[-1]

    def propose(size: tuple[int, ...], variances: Tensor) -> tuple[Tensor, Tensor]:
        normal = noise.normal((*size, dim), variances, generator)
        squares = normal * normal
        # A vector of zeros has no direction: a ratio of zero rejects it.
        scaled = dot(squares, variances * (dim / 2)).clamp_min_(torch.finfo(normal.dtype).tiny)
        ratio = row_sums(squares).div_(scaled.squeeze(-1))
        return normal, rejects(ratio, dim / 2, noise.uniform(size, ratio, generator))

    return draw_accepted(propose, variances, shape, _rate(variances), event_dim=1)


def _rate(variances: Tensor) -> float:
    """About the share accepted, by the saddle-point approximation, for the hardest member."""
    peak = 2.0
    if on_host(variances) and variances.numel():
        peak = torch.linalg.vector_norm(variances, dim=-1).max().item()
    peak = peak if 0 < peak < 2 else 2.0
    return min(1.0, 1.8 / (peak * math.sqrt(variances.shape[-1])))
