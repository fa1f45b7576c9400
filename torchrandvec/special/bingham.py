"""The normaliser of the Bingham law and its moments, from the eigenvalues.

With gaps `l = max(a) - a`, the integral of `exp(sum a_j x_j^2)` over the sphere is
`2 pi^(d/2) exp(max a)` times the inverse Laplace transform of `prod (z + l_j)^(-1/2)` at 1. That
is a contour integral, here along a parabola `z = vertex (1 + iu)^2` around the negative axis.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..core.blocks import fill_rows
from ..core.device import tuned
from ..core.tables import Table

_SADDLE_NODES = 48
_SADDLE_STEP = 0.25
_MIDPOINTS = Table(np.arange(_SADDLE_NODES) + 0.5)


def bingham_log_normalizer(eigenvalues: Tensor) -> Tensor:
    """The logarithm of the integral of `exp(sum a_j x_j^2)` against surface measure.

    `eigenvalues` holds `a` on its last axis, in any order. Derivatives of every order are exact,
    at repeated eigenvalues too. The work is done in float64.
    """

    def compute(values: Tensor) -> Tensor:
        top = values.detach().amax(-1)
        return top + Contour((top[..., None] - values).movedim(-1, 0)).log_normalizer()

    values, dim = eigenvalues.double(), eigenvalues.shape[-1]
    if values.dim() == 1 or not tuned(values):
        return compute(values).to(eigenvalues.dtype)
    rows = values.reshape(-1, dim)
    result = fill_rows(lambda a, b: compute(rows[a:b]), len(rows), dim * _SADDLE_NODES)
    return result.view(values.shape[:-1]).to(eigenvalues.dtype)


def saddle_point(gaps: Tensor, axis: int) -> Tensor:
    """Nearly the root `s` of `sum 1/(s + l_j) = 2`, for gaps along `axis`, which is kept.

    The reciprocal of the sum is concave, so Newton's method rises to the root from 1/2. At worst
    it doubles for a while, up to about `sqrt(d) / 2`.
    """
    saddle = torch.full_like(gaps.narrow(axis, 0, 1), 0.5)
    for _ in range(1 + (gaps.shape[axis].bit_length() + 1) // 2):
        inverse = (gaps + saddle).reciprocal()
        total = inverse.sum(axis, keepdim=True)
        slope = inverse.square().sum(axis, keepdim=True)
        saddle = torch.addcdiv(saddle, total * (total - 2), slope, value=0.5)
    return saddle


class Contour:
    """The quadrature of the integral, for float64 gaps of shape `(d, ...)` whose least is zero.

    An expectation is an average of `r_j = 1/(z + l_j)` under the nodes' complex weights. Complex
    numbers are kept as two real tensors, which is faster and compiles; nodes are the first axis.
    """

    def __init__(self, gaps: Tensor) -> None:
        real, self.imag, log_weight, phase = _saddle_parabola(gaps.detach())
        self.shifted = gaps[:, None] + real
        self.squared = torch.addcmul(self.imag.square(), self.shifted, self.shifted)
        size = torch.sub(log_weight, self.squared.log().sum(0), alpha=0.25)
        phase = torch.sub(phase, torch.atan2(self.imag, self.shifted).sum(0), alpha=0.5)
        self._log_scale = size[0].detach()
        size = (size - self._log_scale).exp()
        self._weights = size * phase.cos(), size * phase.sin()
        self._total = self._weights[0].sum(0)

    def log_normalizer(self) -> Tensor:
        """The log normaliser of `exp(-sum l_j x_j^2)`."""
        constant = math.log(2) + len(self.shifted) / 2 * math.log(math.pi)
        return self._total.log() + self._log_scale + constant


def _saddle_parabola(gaps: Tensor) -> tuple[Tensor, ...]:
    """Nodes on the parabola through the saddle point, spaced by the width of the peak there."""
    vertex = saddle_point(gaps, 0)
    width = ((gaps + vertex).pow(-2).sum(0) / 2).rsqrt()
    step = _SADDLE_STEP / 2 * width / vertex
    u = _MIDPOINTS.like(gaps).view(-1, *[1] * (gaps.dim() - 1)) * step
    real, imag = vertex * (1 - u.square()), 2 * vertex * u
    log_weight = real + u.square().log1p() / 2 + (2 / math.pi * vertex * step).log()
    return real, imag, log_weight, imag + u.atan()
