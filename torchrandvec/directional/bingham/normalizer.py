"""The normaliser of the Bingham law and its moments, from the eigenvalues.

With gaps `l = max(a) - a`, the integral of `exp(sum a_j x_j^2)` over the sphere is
`2 pi^(d/2) exp(max a)` times the inverse Laplace transform of `prod (z + l_j)^(-1/2)` at 1. That
is a contour integral, taken by the midpoint rule along a curve around the negative axis.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...core.backend.tables import Table, constant
from ...core.cpu.blocks import map_rows

MOST_NODES = 32
FIXED_UP_TO = 8  # up to this dimension one parabola serves all gaps


def bingham_log_normalizer(eigenvalues: Tensor) -> Tensor:
    """The logarithm of the integral of `exp(sum a_j x_j^2)` against surface measure.

    `eigenvalues` holds `a` on its last axis, in any order. Derivatives of every order are exact,
    at repeated eigenvalues too. The work is done in float64.
    """

    def compute(values: Tensor) -> Tensor:
        top = values.detach().amax(-1)
        return top + Contour(top[..., None] - values, eigenvalues.dtype).log_normalizer()

    values, dim = eigenvalues.double(), eigenvalues.shape[-1]
    if values.dim() == 1:
        return compute(values).to(eigenvalues.dtype)
    rows = values.reshape(-1, dim)
    result = map_rows(compute, rows, rows=rows.shape[0], row_elements=dim * MOST_NODES)
    return result.view(values.shape[:-1]).to(eigenvalues.dtype)


def saddle_point(gaps: Tensor, axis: int) -> Tensor:
    """Nearly the root `s` of `sum 1/(s + l_j) = 2`, for gaps along `axis`, which is kept.

    The reciprocal of the sum is concave, so Newton's method rises to the root from 1/2. At worst
    it doubles for a while, up to about `sqrt(d) / 2`.
    """
    size, saddle, two = gaps.shape[axis], constant(0.5, gaps), constant(2, gaps)
    for _ in range((size > FIXED_UP_TO) + (size.bit_length() + 1) // 2):
        inverse = (gaps + saddle).reciprocal()
        total = inverse.sum(axis, keepdim=True)
        slope = (inverse * inverse).sum(axis, keepdim=True)
        saddle = torch.addcdiv(saddle, total * (total - two), slope, value=0.5)
    return saddle


class Contour:
    """The quadrature of the integral.

    A moment is an average of powers of `r_j = 1/(z + l_j)` under the nodes' complex weights.
    Complex numbers are kept as two real tensors, which is faster and compiles. The batch is kept
    innermost, where a CPU vectorises.

    Args:
        gaps: float64, of shape `(..., d)`, with a zero among them.
        accuracy: the dtype whose rounding error the quadrature should reach.
    """

    def __init__(self, gaps: Tensor, accuracy: torch.dtype) -> None:
        gaps = gaps.permute(-1, *range(gaps.dim() - 1)).contiguous()
        real, self._imag, log_weight, phase = contour_nodes(gaps, accuracy)
        self._shifted = gaps.unsqueeze(1) + real
        self._squared = torch.addcmul(self._imag * self._imag, self._shifted, self._shifted)
        size = torch.sub(log_weight, self._squared.log().sum(0), alpha=0.25)
        phase = torch.sub(phase, torch.atan2(self._imag, self._shifted).sum(0), alpha=0.5)
        self._log_scale = constant(_log_factor(gaps.shape[0]), gaps)
        if accuracy == torch.float64 or gaps.shape[0] > FIXED_UP_TO:  # else no term can underflow
            first = size[0].detach()
            size, self._log_scale = size - first, self._log_scale + first
        size = size.exp()
        self._weights = size * phase.cos(), size * phase.sin()
        self._total = self._weights[0].sum(0)

    def log_normalizer(self) -> Tensor:
        """The log normaliser of `exp(-sum l_j x_j^2)`."""
        return self._total.log() + self._log_scale

    def squares(self) -> Tensor:
        """The mean of each `x_j^2`, of shape `(..., d)`."""
        real, imag = self._weights
        products = torch.addcmul(imag * self._imag, real, self._shifted)
        squares = (products / self._squared).sum(1) / (self._total + self._total)
        return squares.permute(*range(1, squares.dim()), 0)

    def square_products(self) -> Tensor:
        """The mean of `x_i^2 x_j^2` for `i != j`, of shape `(..., d, d)`.

        The diagonal holds a third of the mean of `x_i^4`.
        """
        a, b = self._shifted / (2 * self._squared), -self._imag / (2 * self._squared)
        real, imag = (each / self._total for each in self._weights)
        weighted = torch.cat([real * a - imag * b, real * b + imag * a], 1)
        return torch.einsum("in...,jn...->...ij", weighted, torch.cat([a, -b], 1))


def parabola(count: int, vertex: float, step: float, power: float = 0) -> Table:
    """The four rows of `contour_nodes`, with a further factor `z^power` in the weights."""
    u = (np.arange(count) + 0.5) * step
    z = vertex * (1 + 1j * u) ** 2
    log_weight = z + power * np.log(z) + np.log(2 / math.pi * vertex * step * (1 + 1j * u))
    return Table(np.stack([z.real, z.imag, log_weight.real, log_weight.imag]))


def _hyperbola(count: int, vertex: float, left: float, up: float, step: float) -> Table:
    """Steps from the saddle point, in units of the width of the peak there.

    Within 45 degrees of the vertical the integrand falls for any gaps. A parabola bends further,
    and passes too near a large cluster of eigenvalues at a gap of about `d / 2`.
    """
    t = (np.arange(count) + 0.5) * step
    z = vertex + left * (1 - np.cosh(t)) + 1j * up * np.sinh(t)
    log_weight = np.log(step / math.pi * (up * np.cosh(t) + 1j * left * np.sinh(t)))
    return Table(np.stack([z.real, z.imag, log_weight.real, log_weight.imag]))


# The constants minimise the worst error over all gaps, for the normaliser and two moments.
_PARABOLAS = {torch.float32: parabola(10, 5, 0.2), torch.float64: parabola(20, 5.5, 0.13)}
_HYPERBOLAS = {
    torch.float32: _hyperbola(16, 1.986, 3.024, 3.797, 0.177),
    torch.float64: _hyperbola(MOST_NODES, 2.117, 2.83, 4.319, 0.107),
}


def _log_factor(dim: int) -> float:
    """The logarithm of `2 pi^(d/2)`."""
    return math.log(2) + dim / 2 * math.log(math.pi)


def _as_complex(table: Table, dim: int) -> tuple[np.ndarray, np.ndarray]:
    real, imag, log_weight, phase = table.array()
    return real + 1j * imag, np.exp(log_weight + _log_factor(dim) + 1j * phase)


# For each accuracy and each dimension that the parabolas serve, their nodes and whole weights.
COMPLEX_NODES = {
    (accuracy, dim): _as_complex(table, dim)
    for accuracy, table in _PARABOLAS.items()
    for dim in range(1, FIXED_UP_TO + 1)
}


def contour_nodes(gaps: Tensor, accuracy: torch.dtype) -> tuple[Tensor, ...]:
    """The real and imaginary parts of the nodes `z`, and of the logarithm of `exp(z) dz`."""
    if gaps.shape[0] <= FIXED_UP_TO:
        return _PARABOLAS[accuracy].columns(gaps, gaps.dim() - 1)
    gaps = gaps.detach()
    real, imag, log_weight, phase = _HYPERBOLAS[accuracy].columns(gaps, gaps.dim() - 1)
    saddle = saddle_point(gaps, 0)
    width = ((gaps + saddle).pow(-2).sum(0) / 2).rsqrt()
    real, imag = torch.addcmul(saddle, real, width), imag * width
    return real, imag, real + log_weight + width.log(), imag + phase
