"""How a Bingham draw moves when the matrix does, so that it keeps following the law.

All is in the eigenbasis, with gaps `l` that fall to 0 and squared coordinates `s`. A change off
the diagonal turns a draw within one plane. A change of eigenvalues moves each `s_k` so as to keep
its CDF given `s_1, ..., s_(k-1)`; the remaining coordinates are Bingham again, on a smaller sphere.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.backend.device import on_host
from ...core.backend.tables import Table
from ...core.cpu.blocks import block_rows
from .normalizer import MOST_NODES, Contour

_LEVELS = 8  # conditional laws worked on at once: fewer cost operations, more cost memory
_ABSENT = 1e20  # a gap that takes its coordinate out of an integral


def pull_to_matrix(grad: Tensor, draws: Tensor, gaps: Tensor) -> Tensor:
    """The gradient in the matrix, of shape `(..., d, d)`, from `grad` in draws, summed over them.

    `gaps` is float64, of shape `(..., d)`, and broadcasts to `draws` and `grad`.
    """
    dim, batch = gaps.shape[-1], gaps.shape[:-1]
    owners = torch.arange(batch.numel(), device=gaps.device).view(batch)
    owners = owners.expand(draws.shape[:-1]).reshape(-1)
    gaps, grad, draws = (each.reshape(-1, dim) for each in (gaps, grad, draws))
    count = max(1, len(owners))
    cost = dim * max(dim, min(dim, _LEVELS) * MOST_NODES)
    step = block_rows(count, cost) if on_host(gaps) else count
    total = gaps.new_zeros(len(gaps), dim, dim)
    for start in range(0, len(owners), step):
        block = slice(start, start + step)
        rows = grad[block], draws[block], gaps[owners[block]]
        pull, x, own_gaps = (each.mT.double().contiguous() for each in rows)
        diagonal = torch.diag_embed(_pull_to_eigenvalues(pull, x, own_gaps, draws.dtype).mT)
        local = _pull_off_diagonal(pull, x, own_gaps).permute(2, 0, 1) + diagonal
        total = total.index_add(0, owners[block], local)
    return total.view(*batch, dim, dim)


def _pull_off_diagonal(grad: Tensor, x: Tensor, gaps: Tensor) -> Tensor:
    """For `g = a_i - a_j >= 0`, `(dx_i, dx_j) = w (x_j, -x_i)` with `w = expm1(-g x_i^2) / g`."""
    dim = len(x)
    below = torch.ones(dim, dim, dtype=x.dtype, device=x.device).tril(-1)[..., None]
    gap = (gaps - gaps[:, None]).clamp_min(1e-100)
    rate = (gap * -x.square()[:, None]).expm1() / gap
    moment = grad[:, None] * x
    half = (moment - moment.transpose(0, 1)) * (rate * (below / 2))
    return half + half.transpose(0, 1)


def _pull_to_eigenvalues(grad: Tensor, x: Tensor, gaps: Tensor, accuracy: torch.dtype) -> Tensor:
    """The chain of conditional CDFs in reverse, for tensors of shape `(d, count)`.

    With `R_k = s_k + ... + s_d` and `e_k = dR_k / R_k`, a square moves by `s_k e_k + m_k`, where
    `m_k = sum_j G_kj (dl_j + l_j e_k)`. The rest then shrinks: `e_(k+1) = e_k - m_k / R_(k+1)`.
    """
    x = x.abs().clamp_min(1e-30).copysign(x)
    squares = x.square()
    remaining = squares.flip(0).cumsum(0).flip(0)
    in_scale, in_square = grad * (x / 2), grad / (2 * x)
    in_move, last = in_square[:-1] * remaining[1:], len(x) - 1
    in_gaps, in_rest = torch.zeros_like(x), in_scale[-1]
    for start in reversed(range(0, last, _LEVELS)):
        stop = min(start + _LEVELS, last)
        slopes = _conditional_slopes(
            gaps[start:], squares[start:stop], remaining[start : stop + 1], accuracy
        )
        in_radius, pulled = (slopes * gaps[start:, None]).sum(0), []
        for k in reversed(range(start, stop)):
            pulled.append(in_move[k] - in_rest)
            in_rest = torch.addcmul(in_rest + in_scale[k], pulled[-1], in_radius[k - start])
        in_gaps = in_gaps + pad((slopes * torch.stack(pulled[::-1])).sum(1), (0, 0, start, 0))
    # Adding a constant to all eigenvalues changes nothing, which gives the last without rounding.
    return torch.cat([-in_gaps[:-1], in_gaps[:-1].sum(0, keepdim=True)])


def _conditional_slopes(
    gaps: Tensor, squares: Tensor, remaining: Tensor, accuracy: torch.dtype
) -> Tensor:
    """`G_kj / R_(k+1)` at index `[j, k]`, for the first few `k`.

    `G_kj` is the derivative of `s_k` in `l_j` at a fixed conditional CDF: the upper tail over the
    density, times the fall of the mean of `s_j` within that tail. Under the contour integral of
    the coordinates after `k`, the tail over the density is `R_(k+1)` times the mean of
    `tail = sqrt(pi) v erfcx(v) / p`, where `p = z + l_k R_(k+1)` and `v^2 = p s_k / R_(k+1)`.
    """
    index = torch.arange(len(gaps), device=gaps.device)
    after = (index[:, None] - index[: len(remaining)])[..., None]  # j - k
    contour = Contour(torch.where(after >= 0, gaps[:, None] * remaining, _ABSENT), accuracy)
    weights = torch.complex(*contour.weights)
    real, imag = (each.expand_as(weights)[:, 1:] for each in (contour.real, contour.imag))
    weights, left = weights[:, 1:], remaining[1:]

    ratio = squares / left
    real = torch.addcmul(real, gaps[: len(squares)], left)
    size = torch.addcmul(imag * imag, real, real)
    inverse = torch.complex(real / size, imag / -size)
    root = (size.sqrt() + real).rsqrt()  # the real part of sqrt(p) is 1 / (root sqrt(2))
    scale = (ratio * 0.5).sqrt()
    tail = _scaled_erfcx(torch.complex(scale / root, imag * root * scale), accuracy) * inverse

    own = (weights * inverse * torch.add(ratio, tail, alpha=0.5)).real.sum(0)
    tail = tail * weights
    later = contour.half_resolvent(*(pad(each, (0, 0, 1, 0)) for each in (tail.real, tail.imag)))
    within_tail = torch.where(after[:, :-1] == 0, own, later[:, 1:]) * left
    overall = (contour.squares() * remaining)[:, :-1] * tail.real.sum(0)
    return (overall - within_tail) * (after[:, :-1] >= 0)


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
    inverse = (v + scale).reciprocal()
    variable = inverse * (2 * scale) - 1
    total, *terms = table.like(v).unbind()
    for term in terms:
        total = torch.addcmul(term, total, variable)
    return (total * inverse + 1) * inverse * v
