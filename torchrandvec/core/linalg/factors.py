"""Cholesky factors and triangular solves."""

import torch
from torch import Tensor

from ..backend.device import is_traced, known_true, needs_grad, on_host
from .entries import diagonal, identity_like
from .products import TALL, exact_matmul, matmul, matvec
from .solvers import solve_triangular

# Up to this size a product with the inverse factor is as accurate as a solve, and faster.
INVERT_UP_TO = 64
_SWAMPED = 1e3  # a sum this many times its first term has lost three of that term's digits


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, or NaN where there is none. It neither raises nor waits for the device."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    if on_host(matrix) and not info.count_nonzero():
        return factor
    failed = info.bool()[..., None, None]
    if is_traced():
        return factor.masked_fill(failed, torch.nan)
    factor.data.masked_fill_(failed, torch.nan)  # a copy would live until the backward pass
    return factor


def invert_lower(tril: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix."""
    return solve_triangular(tril, identity_like(tril), upper=False)


def cholesky_of_inverse(matrix: Tensor) -> Tensor:
    """The lower factor of `inverse(matrix)`."""
    # Reversing both axes turns the factor of the inverse into an inverse of a factor.
    return invert_lower(cholesky(matrix.flip(-2, -1)).flip(-2, -1).mT)


def scale_factor(name: str, scale: Tensor) -> Tensor:
    """The lower factor of a covariance, from the argument of this name."""
    if "precision" in name:
        return cholesky_of_inverse(scale)
    return scale if name.endswith("scale_tril") else cholesky(scale)


def cholesky_plus_outer(matrix: Tensor, vector: Tensor, weight: Tensor) -> Tensor:
    """The lower factor of `matrix + weight vector vector'`, however large the second term."""
    if on_host(matrix):
        total = matrix.addcmul(vector.unsqueeze(-1), (weight.unsqueeze(-1) * vector).unsqueeze(-2))
        if known_true(lambda: diagonal(total) <= _SWAMPED * diagonal(matrix), total):
            return cholesky(total)
    return _add_outer_to_factor(cholesky(matrix), vector, weight)


def _add_outer_to_factor(tril: Tensor, vector: Tensor, weight: Tensor) -> Tensor:
    """The lower factor of `tril tril' + weight vector vector'`, however large the second term."""
    white = solve_triangular(tril, vector[..., None], upper=False)
    weighted = weight[..., None, None] * white
    after = 1 + (weighted * white).mT.cumsum(-1)
    before = torch.nn.functional.pad(after[..., :-1], (1, 0), value=1.0)
    inner = (weighted * white.mT).tril(-1) + after * identity_like(tril)
    return matmul(tril, inner * after.rsqrt() * before.rsqrt())


def solve_lower(tril: Tensor, vectors: Tensor) -> Tensor:
    """`inverse(tril) @ v` for each vector `v` on the last axis; batch axes broadcast."""
    size = tril.shape[-1]
    few = tril.dim() == 2 and vectors.numel() < TALL
    if size <= INVERT_UP_TO and vectors.numel() >= 4 * tril.numel() and not few:
        return matvec(invert_lower(tril), vectors)
    if tril.dim() == 2:
        rows = vectors.reshape(-1, size)
        solved = solve_triangular(tril.mT, rows, upper=True, left=False)
        return solved.reshape(vectors.shape)
    if vectors.numel() * size > tril.numel():  # broadcasting would copy each factor many times
        return matvec(invert_lower(tril), vectors)
    return solve_triangular(tril, vectors[..., None], upper=False).squeeze(-1)


def factor_of_rows(rows: Tensor) -> Tensor:
    """The lower factor of `rows rows'`, with the digits that forming that product would lose."""
    upper = torch.linalg.qr(rows.detach().mT, mode="r").R
    factor = upper.mT * diagonal(upper).sign()[..., None, :]
    if not needs_grad(rows):
        return factor
    # QR has no derivative without Q. This correction is the identity, and has all of them.
    white = solve_triangular(factor, rows, upper=False)
    return exact_matmul(factor, cholesky(exact_matmul(white, white.mT)))
