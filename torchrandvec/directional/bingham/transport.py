"""How a Bingham draw moves when the matrix does, so that it keeps following the law.

All is in the eigenbasis, with gaps `l` that fall to 0 and squared coordinates `s`. A change off
the diagonal turns a draw within one plane. A change of eigenvalues moves each `s_k` so as to keep
its CDF given `s_1, ..., s_(k-1)`; the remaining coordinates are Bingham again, on a smaller sphere.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...core.backend.tables import Table, kept_per_size
from ...core.cpu.blocks import block_rows
from .normalizer import FIXED_UP_TO, MOST_NODES, contour_nodes, parabola

_ABSENT = 1e20  # a gap that takes its coordinate out of an integral


def pull_to_matrix(grad: Tensor, draws: Tensor, gaps: Tensor) -> Tensor:
    """The gradient in the matrix, of shape `(..., d, d)`, from `grad` in draws, summed over them.

    `gaps` is float64, of shape `(..., d)`, and broadcasts to `draws` and `grad`.
    """
    dim, batch, shape = gaps.shape[-1], gaps.shape[:-1], draws.shape[:-1]
    count, members = math.prod(shape), math.prod(batch)
    if dim == 1 or count == 0:
        return gaps.new_zeros(*batch, dim, dim)
    step = block_rows(count, dim * dim * (MOST_NODES if dim > FIXED_UP_TO else 8) // 2, draws)
    grad, draws = grad.reshape(count, dim), draws.reshape(count, dim)
    if step >= count:
        local = _pull_each(grad, draws, gaps.expand(*shape, dim).reshape(count, dim))
        return local.view(*shape, dim, dim).sum_to_size(*batch, dim, dim)
    owners = torch.arange(members, device=gaps.device).view(batch).expand(shape).reshape(-1)
    gaps, total = gaps.reshape(-1, dim), gaps.new_zeros(members, dim, dim)
    for pull, x, own in zip(grad.split(step), draws.split(step), owners.split(step)):
        total = total.index_add(0, own, _pull_each(pull, x, gaps[own]))
    return total.view(*batch, dim, dim)


def _pull_each(grad: Tensor, draws: Tensor, gaps: Tensor) -> Tensor:
    """A matrix for each row. The work has the rows on its last axis."""
    x, gaps = torch.stack([draws.mT, gaps.mT]).unbind()
    half = grad.mT.contiguous() * 0.5
    diagonal = torch.diag_embed(_pull_to_eigenvalues(half, x, gaps, draws.dtype).mT)
    lower = _pull_below_diagonal(half, x, gaps).permute(2, 0, 1)
    return diagonal + lower + lower.mT


def _pull_below_diagonal(half: Tensor, x: Tensor, gaps: Tensor) -> Tensor:
    """For `g = a_i - a_j >= 0`, `(dx_i, dx_j) = w (x_j, -x_i)` with `w = expm1(-g x_i^2) / g`."""
    fall = (gaps[:, None] - gaps).clamp_max(-1e-100)
    rate = (fall * (x * x)[:, None]).expm1_().div_(fall).mul_(_below_diagonal(x.shape[0], x))
    moment = x[:, None] * half
    return (moment - moment.transpose(0, 1)) * rate


@kept_per_size
def _below_diagonal(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.ones(size, size, dtype=dtype, device=device).tril(-1)[..., None]


def _pull_to_eigenvalues(half: Tensor, x: Tensor, gaps: Tensor, accuracy: torch.dtype) -> Tensor:
    """The chain of conditional CDFs in reverse, from half the gradient, all of shape `(d, count)`.

    With `R_k = s_k + ... + s_d` and `e_k = dR_k / R_k`, a square moves by `s_k e_k + m_k`, where
    `m_k = sum_j G_kj (dl_j + l_j e_k)`. The rest then shrinks: `e_(k+1) = e_k - m_k / R_(k+1)`.
    """
    x = x.abs().clamp_min(1e-15).copysign(x)
    squares = x * x
    remaining = squares.flip(0).cumsum(0).flip(0)
    slopes = _conditional_slopes(gaps, squares, remaining, accuracy).double()
    in_radius = (slopes * gaps[:-1]).sum(1)
    in_scale, in_move = half * x, (half / x)[:-1] * remaining[1:]
    gained, kept = torch.addcmul(in_scale[:-1], in_move, in_radius), 1 - in_radius
    in_rest = [in_scale[-1]]
    for gain, keep in zip(gained.unbind()[:0:-1], kept.unbind()[:0:-1]):
        in_rest.append(torch.addcmul(gain, keep, in_rest[-1]))
    in_values = (slopes * (torch.stack(in_rest[::-1]) - in_move)[:, None]).sum(0)
    # Adding a constant to all eigenvalues changes nothing, which gives the last without rounding.
    return torch.cat([in_values, -in_values.sum(0, keepdim=True)])


def _conditional_slopes(
    gaps: Tensor, squares: Tensor, remaining: Tensor, accuracy: torch.dtype
) -> Tensor:
    """`G_kj / R_(k+1)` at index `[k, j]`, for all but the last coordinate, whose gap is 0.

    `G_kj` is the derivative of `s_k` in `l_j` at a fixed conditional CDF: the upper tail over the
    density, times the fall of the mean of `s_j` within that tail. Under the contour integral of
    the coordinates after `k`, the tail over the density is `R_(k+1)` times the mean of
    `tail = sqrt(pi) v erfcx(v) / p`, where `p = z + l_k R_(k+1)` and `v^2 = p s_k / R_(k+1)`.
    """
    nodes = _nodes(gaps, remaining, accuracy)
    gaps, squares, remaining = torch.stack([gaps, squares, remaining]).to(nodes.dtype).unbind()
    # Row k + 1 is about coordinate k, so that all tensors have one row for each integral.
    gap, ratio = (gaps.roll(1, 0) * remaining)[:, None], (squares.roll(1, 0) / remaining)[:, None]
    tail, own = _tail_terms(nodes[0] + gap, nodes[1], ratio, accuracy)
    integrals = _Conditionals(gaps, remaining, nodes)
    own = integrals.total(own * integrals.weights) * remaining
    tail = tail * integrals.weights
    overall = integrals.squares(integrals.weights)[:-1] * integrals.total(tail)[1:, None]
    slopes = overall - integrals.squares(tail)[1:]
    slopes.diagonal().sub_(own[1:].mT)
    return slopes


def _nodes(gaps: Tensor, remaining: Tensor, accuracy: torch.dtype) -> Tensor:
    """`contour_nodes` with the last coordinate's factor, of shape `(4, integral, node, count)`."""
    dim = gaps.shape[0]
    if dim <= FIXED_UP_TO:
        return _PARABOLAS[accuracy].like(gaps.new_empty((), dtype=accuracy))[:, None, :, None]
    present = _below_diagonal(dim, gaps).transpose(0, 1) == 0
    scaled = torch.where(present, gaps[:, None] * remaining, _ABSENT)
    real, imag, log_weight, phase = contour_nodes(scaled, accuracy)
    log_weight = log_weight - torch.addcmul(imag * imag, real, real).log() / 4
    return torch.stack([real, imag, log_weight, phase - imag.atan2(real) / 2]).transpose(1, 2)


# A vertex further right than needed would magnify the rounding of float32.
_PARABOLAS = {
    torch.float32: parabola(9, 3.5, 0.22, power=-0.5),
    torch.float64: parabola(20, 5.5, 0.13, power=-0.5),
}


def _tail_terms(
    real: Tensor, imag: Tensor, ratio: Tensor, accuracy: torch.dtype
) -> tuple[Tensor, Tensor]:
    """`tail` at `p = real + i imag`, and the like for the mean of the own square in the tail."""
    size = torch.addcmul(imag * imag, real, real)
    root = size.sqrt().add_(real).sqrt_()  # the real part of sqrt(2 p)
    v = torch.complex(root, imag / root).mul_((ratio * 0.5).sqrt_())
    inverse = torch.complex(real / size, (-imag) / size)
    tail = _scaled_erfcx(v, accuracy).mul_(inverse)
    return tail, inverse.mul_(torch.add(ratio, tail, alpha=0.5))


@kept_per_size
def _pairs(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Each `k <= j < size - 1`, and its place in a table with rows of `size - 1`."""
    first, coordinate = torch.triu_indices(size - 1, size - 1, device=device).unbind()
    return first, coordinate, first * (size - 1) + coordinate


class _Conditionals:
    """For each `k`, the contour integral over the coordinates from `k` on, at the radius `R_k`.

    `weights` has the shape `(k, node, count)`. Of the factors, only those with `k <= j` are stored.
    """

    def __init__(self, gaps: Tensor, remaining: Tensor, nodes: Tensor) -> None:
        (dim, count), (real, imag, log_weight, phase) = gaps.shape, nodes.unbind()
        self._first, coordinate, self._place = _pairs(dim, gaps)
        scaled = gaps.index_select(0, coordinate) * remaining.index_select(0, self._first)
        if real.shape[0] > 1:
            real, imag = real.index_select(0, self._first), imag.index_select(0, self._first)
        shifted, shape = scaled[:, None] + real, (dim, real.shape[1], count)
        phase = phase.expand(shape).index_add(0, self._first, imag.atan2(shifted), alpha=-0.5)
        squared = torch.addcmul(imag * imag, shifted, shifted)
        size = log_weight.expand(shape).index_add(0, self._first, squared.log(), alpha=-0.25)
        self._resolvent = torch.complex(shifted.div_(squared), squared.reciprocal_().mul_(-imag))
        del shifted, squared
        size = (size - size[:, :1]).exp_()
        real = phase.cos().mul_(size)
        self.weights = torch.complex(real, size.mul_(phase.sin_()))
        self._total = real.sum(1)
        self._scale = (remaining / (self._total + self._total))[:, None]

    def total(self, weights: Tensor) -> Tensor:
        """The integrals under these complex weights, over those under `self.weights`."""
        return weights.sum(1).real / self._total

    def squares(self, weights: Tensor) -> Tensor:
        """The same with a further factor `s_j`, at index `[k, j]`."""
        dim, count = self._total.shape
        sums = weights.index_select(0, self._first).mul_(self._resolvent).sum(1).real
        table = sums.new_zeros(dim * (dim - 1), count).index_copy(0, self._place, sums)
        return table.view(dim, dim - 1, count) * self._scale


def _erfcx_series(count: int) -> tuple[float, Table]:
    """A scale `L`, and the cosine series of `exp(-t^2) (L^2 + t^2)` in `2 atan(t / L)`."""
    scale = math.sqrt(count / math.sqrt(2))
    angles = (np.arange(4 * count) + 0.5) * math.pi / (4 * count)
    t = scale * np.tan(angles / 2)
    values = np.exp(-(t**2)) * (scale**2 + t**2)
    terms = (np.cos(np.arange(count, 0, -1)[:, None] * angles) * values).mean(1)
    return scale, Table(2 * math.sqrt(math.pi) * terms)


_ERFCX = {torch.float32: _erfcx_series(16), torch.float64: _erfcx_series(32)}


def _scaled_erfcx(v: Tensor, accuracy: torch.dtype) -> Tensor:
    """`sqrt(pi) v erfcx(v)` in the right half plane, by a series in `(L - v) / (L + v)`."""
    scale, table = _ERFCX[accuracy]
    inverse = (v + scale).reciprocal_()
    variable = (scale - v).mul_(inverse)
    total, *terms = table.like(v).unbind()
    for term in terms:
        total = torch.addcmul(term, total, variable)
    return total.mul_(inverse).add_(1).mul_(inverse).mul_(v)
