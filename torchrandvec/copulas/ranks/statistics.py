"""Ranks of data, and the correlation coefficients of its columns."""

import numpy as np
import torch
from torch import Tensor

from ...core import linalg
from ...core.backend.checks import expect
from ...core.backend.device import known_true
from ...core.calls import public_call
from ...core.cpu import tall_sums
from ...core.cpu.blocks import fill_rows
from ...core.parameters import TensorLike, as_exact
from ...core.validation import require_finite, require_shape, require_that, validating
from .counting import concordance, run_starts

_KENDALL_WORK = 2e11  # most of a day for one core
_KENDALL_ENTRIES = 4e9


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
    `O(n log n)` time, or less where one matrix product serves many short columns. More than 2e11
    rows times pairs of columns would take hours, and are refused unless `validate_args=False`.

    Example:
        >>> rv.kendall_tau([[1, 1], [2, 9], [3, 4]])[0, 1]
        tensor(0.3333)
    """
    data, dtype = _varying_columns(x, validate_args)
    d = data.shape[-1]
    if validating(validate_args):
        _require_feasible(data)
    excess = concordance(data.detach())
    scale = linalg.diagonal(excess).double().rsqrt()

    def rows(start: int, stop: int) -> Tensor:
        block = excess[..., start:stop, :] * (scale[..., start:stop, None] * scale[..., None, :])
        return block.clamp_(-1, 1).to(dtype).movedim(-2, 0)

    tau = fill_rows(rows, d, scale.numel(), scale).movedim(0, -2).contiguous()
    tau.diagonal(0, -2, -1).fill_(1)
    return tau


def _require_feasible(data: Tensor) -> None:
    n, d = data.shape[-2:]
    work, entries = data.numel() * (d - 1) // 2, data.numel() // n * d
    if work > _KENDALL_WORK or entries > _KENDALL_ENTRIES:
        raise ValueError(
            f"kendall_tau takes at most {_KENDALL_WORK:.0e} rows times pairs of columns, and gives "
            f"at most {_KENDALL_ENTRIES:.0e} entries, but x of shape {tuple(data.shape)} has "
            f"{work:.1e} and {entries:.1e}; use fewer rows or columns, or spearman_rho, or pass "
            "validate_args=False to try anyway"
        )


def _exact(x: TensorLike, validate_args: bool | None) -> tuple[Tensor, torch.dtype]:
    """The data, unrounded so that no tie is invented, and the dtype of results."""
    if not isinstance(x, (Tensor, list, tuple)) and np.asanyarray(x).dtype == np.uint64:
        x = (np.asanyarray(x) ^ np.uint64(1 << 63)).view(np.int64)  # less 2^63, in the same order
    data, dtype = as_exact("x", x)
    data = data.long() if data.dtype == torch.bool else data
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
        expect(varies, lambda: _refuse_constant_column(varies))
    return data, dtype


def _refuse_constant_column(varies: Tensor) -> None:
    *member, column = varies.logical_not().nonzero()[0].tolist()
    where = f" of batch member {tuple(member)}" if member else ""
    raise ValueError(
        f"x must vary in every column, but column {column}{where} is constant, "
        "so it has no correlation"
    )


def _average_ranks(data: Tensor) -> Tensor:
    values, order = data.detach().mT.contiguous().sort()
    n = values.shape[-1]
    if known_true(lambda: values[..., 1:] != values[..., :-1], data):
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
