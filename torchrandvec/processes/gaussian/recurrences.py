"""Recurrences along the last axis, solved by halving: O(m) work in O(log m) tensor operations."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.backend.traced_sizes import pin


def linear_recurrence(slope: Tensor, offset: Tensor) -> Tensor:
    """`x_i = slope_i x_(i-1) + offset_i` from `x_0 = offset_0`; `slope` broadcasts to `offset`."""
    size = offset.shape[-1]
    pin([size])
    if size == 1:
        return offset
    (a_even, a_odd), (b_even, b_odd) = _pairs(slope), _pairs(offset)
    odd = linear_recurrence(a_odd * a_even, torch.addcmul(b_odd, a_odd, b_even))
    even = torch.addcmul(b_even, a_even, pad(odd[..., :-1], (1, 0)))
    return torch.stack([even, odd], -1).flatten(-2)[..., :size]


def tridiagonal_terms(diagonal: Tensor, before: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """`log det T` and `vector' inverse(T) vector` for a positive definite tridiagonal `T`.

    `before[i]` is `T[i, i - 1]`, and `before[0]` is 0. Eliminating the odd places leaves a matrix
    of the same kind, so this is a Cholesky factorisation in another order, and as stable.
    """
    pin(vector.shape[-1:])
    if vector.shape[-1] == 1:
        return diagonal[..., 0].log(), (vector.square() / diagonal)[..., 0]
    (kept, pivot), (values, eliminated) = _pairs(diagonal, 1.0), _pairs(vector)
    to_previous, left = _pairs(before)
    right = pad(to_previous[..., 1:], (0, 1))  # each odd place's link to the even place after it
    left_share, right_share = left / pivot, right / pivot
    log_det, quadratic = tridiagonal_terms(
        kept - left_share * left - _shifted(right_share * right),
        _shifted(-right_share * left),
        values - left_share * eliminated - _shifted(right_share * eliminated),
    )
    return log_det + pivot.log().sum(-1), quadratic + (eliminated.square() / pivot).sum(-1)


def _pairs(values: Tensor, filler: float = 0.0) -> tuple[Tensor, Tensor]:
    """The even and the odd places, with `filler` added to an odd number of them."""
    if values.shape[-1] % 2:
        values = pad(values, (0, 1), value=filler)
    return values[..., 0::2], values[..., 1::2]


def _shifted(values: Tensor) -> Tensor:
    return pad(values[..., :-1], (1, 0))
