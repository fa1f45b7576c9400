"""Exact Bingham draws, by rejection from the angular central Gaussian.

The method is Kent, Ganeiber and Mardia's. With gaps `l = max(a) - a` and any `s > 0`, a candidate
is the direction `x` of a normal vector with precisions `s + l`. The ratio of the two densities
depends only on `r = (s + sum l_j x_j^2) / (d/2)`, as `(r exp(1 - r))^(d/2)`. The saddle point of
the normaliser, where `sum 1/(s + l_j) = 2`, is the `s` that accepts most.
"""

import math

import torch
from torch import Generator, Size, Tensor

from ...core import noise
from ...core.linalg import row_sums
from ...core.noise.rejection import draw_accepted, rejects
from ...core.parameters import Shape
from ..sphere import uniform_directions
from ..vectors import dot
from .normalizer import saddle_point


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

    def usual_rate() -> float:
        """By the saddle-point approximation, for the hardest member."""
        peak = torch.linalg.vector_norm(variances, dim=-1).max().item()
        return min(1.0, 1.8 / ((peak if 0 < peak < 2 else 2.0) * math.sqrt(dim)))

    return draw_accepted(propose, variances, shape, least_rate(dim), 1, usual_rate)


def least_rate(dim: int) -> float:
    """A lower bound on the share accepted, at any eigenvalues. It is over `0.85 / sqrt(d)`.

    The share is `f(1) Gamma(d/2) (2e / d)^(d/2)`, for the density `f` of a weighted sum of squared
    normal numbers with mean 1. A single square has the least `f(1)`: on the path of steepest
    descent, at height `y`, the arguments `t_j` of the factors sum to `2y`. By Cauchy-Schwarz the
    logarithm of the integrand falls at most at the rate `sum H(t_j) / 2y`, with equality for one
    term, and `H(t) = (t / sin t)^2 - 2t cot t + 1` is convex and starts at 0.
    """
    half = dim / 2
    bound = math.exp(math.lgamma(half) + half * (1 - math.log(half)) - 0.5) / math.sqrt(2 * math.pi)
    return 0.995 * bound  # the saddle point is found only nearly
