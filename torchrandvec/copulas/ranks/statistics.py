"""Ranks of data, and the correlation coefficients of its columns."""

import numpy as np
import torch
from torch import Tensor

from ...core import linalg
from ...core.backend.device import on_host
from ...core.backend.private_torch import all_true
from ...core.calls import public_call
from ...core.cpu import tall_sums
from ...core.cpu.blocks import fill_rows
from ...core.parameters import TensorLike, as_tensor_like, as_tensors
from ...core.validation import require_finite, require_shape, require_that, validating
from .counting import count_inversions, run_starts, tied_pairs


@public_call
def pseudo_observations(x: TensorLike, *, validate_args: bool | None = None) -> Tensor:
    """The rank of each entry in its column, over `n + 1`; ties share their average rank.

    Args:
        x: data of shape `(..., n, d)`, or one column of shape `(n,)`.

    Example:
        >>> rv.pseudo_observations([[1, 30], [5, 10], [5, 20]])
        tensor([[0.2500, 0.7500],
                [0.6250, 0.2500],
                [0.6250, 0.5000]])
    """
    data, dtype = _exact(x, validate_args)
    if data.dim() == 1:
        return pseudo_observations(data[:, None], validate_args=False)[:, 0].to(dtype)
    require_shape("x", data, data.shape[-2] if data.dim() else "n", "d")
    u = _average_ranks(data) / (data.shape[-2] + 1)
    # Beyond 2^24 rows the top ranks would round up to 1 in float32.
    return u.clamp_max_(1 - torch.finfo(dtype).eps / 2).to(dtype).contiguous()


@public_call
def pearson(x: TensorLike, *, validate_args: bool | None = None) -> Tensor:
    """The product-moment correlations of the columns of `x`, `(..., n, d) -> (..., d, d)`.

    It is differentiable in `x`.

    Example:
        >>> rv.pearson([[1, 1], [2, 4], [3, 9]])[0, 1]
        tensor(0.9897)
    """
    data, dtype = _varying_columns(x, validate_args)
    if validating(validate_args):
        require_finite("x", data)
    return _correlation(data).to(dtype)


@public_call
def spearman_rho(x: TensorLike, *, validate_args: bool | None = None) -> Tensor:
    """The correlations of the average ranks of the columns of `x`, `(..., n, d) -> (..., d, d)`.

    Example:
        >>> rv.spearman_rho([[1, 1], [2, 9], [3, 4]])[0, 1]
        tensor(0.5000)
    """
    data, dtype = _varying_columns(x, validate_args)
    return _correlation(_average_ranks(data)).to(dtype)


@public_call
def kendall_tau(x: TensorLike, *, validate_args: bool | None = None) -> Tensor:
    """Kendall's tau-b of the columns of `x`, `(..., n, d) -> (..., d, d)`.

    It is the number of concordant pairs of rows less the discordant, over the geometric mean of
    the numbers of pairs that are not tied in each column. Each pair of columns takes
    `O(n log n)` time and `O(n)` memory.

    Example:
        >>> rv.kendall_tau([[1, 1], [2, 9], [3, 4]])[0, 1]
        tensor(0.3333)
    """
    data, dtype = _varying_columns(x, validate_args)
    n, d = data.shape[-2:]
    values, order = data.detach().movedim(-1, 0).contiguous().sort()
    starts = run_starts(values)
    ranks = torch.empty_like(order).scatter_(-1, order, starts)
    ties = tied_pairs(starts)
    no_ties = on_host(data) and not ties.any()
    first, second = torch.triu_indices(d, d, 1, device=data.device)
    total = n * (n - 1) // 2

    def excess_of_concordant(start: int, stop: int) -> Tensor:
        i, j = first[start:stop], second[start:stop]
        if no_ties:
            return total - 2 * count_inversions(ranks[j].gather(-1, order[i]))
        # Rows sorted by both columns are out of order in the second only if they are discordant.
        both = (ranks[i] * n + ranks[j]).sort().values
        discordant = count_inversions((both % n).argsort(stable=True))
        return total - ties[i] - ties[j] + tied_pairs(run_starts(both)) - 2 * discordant

    tau = torch.ones(d, d, *data.shape[:-2], dtype=torch.float64, device=data.device)
    if d > 1:
        untied = (total - ties).double()
        excess = fill_rows(excess_of_concordant, len(first), ranks[0].numel())
        tau[first, second] = tau[second, first] = excess / (untied[first] * untied[second]).sqrt()
    return tau.clamp_(-1, 1).movedim((0, 1), (-2, -1)).to(dtype).contiguous()


def _exact(x: TensorLike, validate_args: bool | None) -> tuple[Tensor, torch.dtype]:
    """The data, unrounded so that no tie is invented, and the dtype of results."""
    (data,) = as_tensors(x=x)
    dtype = data.dtype
    if isinstance(x, Tensor):
        data = x.long() if x.dtype in (torch.int64, torch.int32) else data
    elif not isinstance(x, (list, tuple)) and np.asarray(x).dtype.kind == "i":
        data = torch.as_tensor(np.array(x, np.int64, order="C"), device=data.device)
    elif not isinstance(x, (list, tuple)) and np.asarray(x).dtype == np.uint64:
        lowered = np.array(x, order="C") ^ np.uint64(1 << 63)  # by 2^63, which keeps the order
        data = torch.as_tensor(lowered.view(np.int64), device=data.device)
    elif dtype != torch.float64:
        data = as_tensor_like("x", x, data.new_empty((), dtype=torch.float64))
    if validating(validate_args):
        require_that("x", data, data == data, "free of NaN")
    return data, dtype


def _varying_columns(x: TensorLike, validate_args: bool | None) -> tuple[Tensor, torch.dtype]:
    data, dtype = _exact(x, validate_args)
    require_shape("x", data, "n", "d")
    if data.shape[-2] < 2:
        raise ValueError(f"x must have at least 2 rows, but got shape {tuple(data.shape)}")
    if validating(validate_args):
        varies = (data != data[..., :1, :]).any(-2)
        if not all_true(varies):
            *member, column = varies.logical_not().nonzero()[0].tolist()
            where = f" of batch member {tuple(member)}" if member else ""
            raise ValueError(
                f"x must vary in every column, but column {column}{where} is constant, "
                "so it has no correlation"
            )
    return data, dtype


def _average_ranks(data: Tensor) -> Tensor:
    values, order = data.detach().mT.contiguous().sort()
    n = values.shape[-1]
    if on_host(data) and not (values[..., 1:] == values[..., :-1]).any():
        ranks = torch.arange(1, n + 1, dtype=torch.float64, device=data.device).expand(order.shape)
    else:
        ranks = (run_starts(values) + n + 1 - run_starts(values.flip(-1)).flip(-1)).double() / 2
    return ranks.new_empty(order.shape).scatter_(-1, order, ranks).mT


def _correlation(data: Tensor) -> Tensor:
    # Moving the origin to a row first is exact for data far from zero.
    centred = data.double() - data[..., :1, :].detach()
    if not data.is_floating_point():  # and integers may be too close for float64 to tell apart
        centred = torch.where(centred.abs() < 2.0**62, (data - data[..., :1, :]).double(), centred)
    centred = centred / centred.detach().abs().amax(-2, keepdim=True)  # squares could overflow
    centred = centred - tall_sums.column_sums(centred)[..., None, :] / data.shape[-2]
    scatter = linalg.symmetrize(tall_sums.cross_products(centred, centred))
    scale = linalg.diagonal(scatter).rsqrt()
    correlation = (scatter * (scale[..., :, None] * scale[..., None, :])).clamp(-1, 1)
    return correlation.masked_fill(linalg.identity_like(correlation).bool(), 1)
