"""Polynomials with positive coefficients, and the triangles of numbers that supply them.

The coefficients grow like factorials, so they are held as logarithms.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.backend.device import tuned
from ..core.backend.tables import kept_per_size
from ..core.validation import surely_finite
from .log_space import log1p_scaled_exp, log_add_exp

# The logarithm of a coefficient that is zero. Unlike an infinity, it leaves gradients finite.
ABSENT = -1e30
_HORNER_FROM = 1024


@kept_per_size
def counting(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The numbers from 0 to `size - 1`."""
    return torch.arange(size, dtype=dtype, device=device)


@kept_per_size
def log_factorials(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The integers `k` from 1 to `size`, and `log k!`."""
    k = torch.arange(1, size + 1, device=device)
    return k, (k + 1).double().lgamma().to(dtype)


def log_polynomial(scale: Tensor, log_coefficients: Tensor, log_x: Tensor) -> Tensor:
    """`log(1 + scale (c[0] x + c[1] x^2 + ...))`, with the coefficients on a further last axis.

    `scale` may be zero, where it has no logarithm but the result has derivatives in it.
    """
    count = log_coefficients.shape[-1]
    if count == 1:
        return log1p_scaled_exp(scale, log_x + log_coefficients[..., 0])
    if log_x.numel() >= _HORNER_FROM and tuned(log_x, log_coefficients, scale):
        result = _by_horner(scale, log_coefficients, log_x)
        if surely_finite(result):
            return result
    # With the powers on the first axis, their sum runs on whole vectors.
    leading = (None,) * (log_x.dim() + 1 - log_coefficients.dim())
    powers = counting(count + 1, log_x)[1:].view(-1, *[1] * log_x.dim())
    terms = torch.addcmul(log_coefficients[leading].movedim(-1, 0), powers, log_x)
    return log1p_scaled_exp(scale, terms.logsumexp(0))


def _by_horner(scale: Tensor, log_coefficients: Tensor, log_x: Tensor) -> Tensor:
    """`log_polynomial` with one exponential in all. It overflows where a term exceeds float64."""
    x = log_x.double().exp()
    *lower, top = (log_coefficients.double().exp() * scale[..., None]).unbind(-1)
    total = top * x
    for coefficient in reversed(lower):
        total.add_(coefficient).mul_(x)
    return total.log1p_().to(log_x.dtype)


def log_triangle(log_keep: Tensor, log_advance: Tensor) -> Tensor:
    """The rows of `c[n + 1, i] = keep[n, i] c[n, i] + advance[n, i] c[n, i - 1]`.

    The factors have shape `(..., rows - 1, width)`. Row 0 is zero, and `c[n, -1]` is 1.
    """
    rows = [torch.full_like(log_advance[..., 0, :], ABSENT)]
    for keep, advance in zip(log_keep.unbind(-2), log_advance.unbind(-2)):
        rows.append(log_add_exp(rows[-1] + keep, pad(rows[-1], (1, -1)) + advance))
    return torch.stack(rows, -2)


def log_of_counts(counts: Tensor) -> Tensor:
    """The logarithm, with `ABSENT` for what is not positive."""
    positive = counts > 0
    return torch.where(positive, torch.where(positive, counts, 1.0).log(), ABSENT)


def rows_of(triangle: Tensor, order: int | Tensor, missing: int = 1) -> Tensor:
    """The rows `order` of a constant triangle, in which row `n` has `n - missing` entries."""
    return triangle[order] if isinstance(order, Tensor) else triangle[order, : order - missing]


@kept_per_size
def log_stirling_numbers(dim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Entry `[n, i]` counts the partitions of `n <= dim` things into `i + 2` groups."""
    n = torch.arange(dim, dtype=torch.float64, device=device)[:, None]
    i = n[:-1, 0]
    return log_triangle((i + 2).log().expand(dim, -1), log_of_counts((n > i).double())).to(dtype)


@kept_per_size
def log_eulerian_numbers(dim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Entry `[n, i]` counts the orders of `n - 1 < dim` things that have `i + 1` ascents."""
    n = torch.arange(dim, dtype=torch.float64, device=device)[:, None]
    i = n[:-2, 0]
    return log_triangle((i + 2).log().expand(dim, -1), log_of_counts(n - i - 1)).to(dtype)
