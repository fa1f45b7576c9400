"""The log density of the t copula, in a form that neither overflows nor cancels at any `df`.

With the quantiles written `x exp(s)`, each `log(1 + quantile^2 / df)` is `2 s` and a modest rest,
and so is that of their quadratic form, at the largest `s` of the row. Small `df` makes every `s`
huge, but the density needs only their differences and `df s`, which is the depth of a tail.

A graph of that sum would double the operations of a small step, so its derivatives are attached.
The form's term alone stays in the graph, which any tool can then differentiate in the correlations.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Size, Tensor

from ...core import linalg
from ...core.backend.derivatives import attach_pullbacks
from ...core.backend.device import needs_grad
from ...core.backend.tables import constant, kept_per_size
from ...core.cpu.long_axis import longest_innermost, map_long_axis
from ...core.linalg import triangular
from ...core.linalg.observed import ObservedFactor
from ...core.linalg.pairwise import score_pairs, side_by_side
from ...core.parameters import broadcast_shapes
from ...special.student.formulas import DF_COST, Level, log_peak_ratio, quantile_at
from ...special.student.tables import Expansion, KeptExpansion, expand
from ...special.tails import Tails

_MOST_KEPT = 1 << 21  # quantiles
_HELD = 4  # the weight of a quantile in a block that is computed twice


def of_sides(log_lower: Tensor, log_upper: Tensor) -> Level:
    return Level.of_tails(Tails(log_lower, log_upper))


def keeps_no_quantiles(df: Tensor, tril: Tensor, rows: Tensor) -> bool:
    """Whether there are so many that the backward pass should find them again.

    Each `df` has its own quantiles of each row, which no product can replace.
    """
    many = df.numel() > 1 and rows.numel() * df.numel() > _MOST_KEPT
    return many and linalg.crossed(*_batches(df, tril, rows))


def log_density(
    read: Callable[..., Level],
    df: Tensor,
    tril: Tensor,
    *rows: Tensor,
    kept: KeptExpansion | None = None,
) -> Tensor:
    """The log density at the point `read(*rows)`."""
    if not keeps_no_quantiles(df, tril, rows[0]):
        return _in_blocks(read, kept, df, tril, *rows)
    count, shapes, cost = len(rows), _batches(df, tril, rows[0]), _HELD * tril.shape[-1]

    def direct(joined: Tensor, df: Tensor, tril: Tensor) -> Tensor:
        return _in_blocks(read, kept, df, tril, *joined.chunk(count, -1))

    return score_pairs(None, direct, side_by_side(*rows), df, tril, shapes=shapes, cost=cost)


def _batches(df: Tensor, tril: Tensor, rows: Tensor) -> tuple[Size, Size]:
    return rows.shape[:-1], broadcast_shapes({"df": df.shape, "scale_tril": tril.shape[:-2]})


def _in_blocks(
    read: Callable[..., Level], kept: KeptExpansion | None, df: Tensor, tril: Tensor, *rows: Tensor
) -> Tensor:
    def block(df: Tensor, tril: Tensor, *rows: Tensor) -> Tensor:
        level, form = (
            read(*map(longest_innermost, rows)),
            functools.partial(triangular.mahalanobis, tril),
        )
        return _log_density(level, kept, df, form, linalg.half_log_det(tril), _all_of(dim, df))

    dim, extra, events = tril.shape[-1], DF_COST * df.numel(), (0, 2, *[1] * len(rows))
    return map_long_axis(block, df, tril, *rows, cost=dim, extra=extra, event_dims=events)


def log_observed(df: Tensor, tril: Tensor, tails: Tails, observed: Tensor) -> Tensor:
    """The log density of the `observed` coordinates; the others' tails are one half."""
    factor = ObservedFactor(tril, observed)

    def form(x: Tensor) -> Tensor:
        return factor.whiten(x).square().sum(-1)

    count = _counted(observed.sum(-1, True).to(dtype=df.dtype), observed.shape[-1])
    return _log_density(Level.of_tails(tails), None, df, form, factor.half_log_det, count)


class _Count(NamedTuple):
    """A number of coordinates. Its gamma functions fall by whole steps to those of a single one."""

    number: Tensor
    even: Tensor  # the number, rounded down
    rises: Tensor  # `number - 2`, `number - 4` and so on, and then zeros


def _counted(number: Tensor, most: int) -> _Count:
    steps = torch.arange(2, most + 2, 2, dtype=number.dtype, device=number.device)
    return _Count(number, number - number % 2, (number - steps).clamp_min(0))


@kept_per_size
def _all_of(size: int, dtype: torch.dtype, device: torch.device) -> _Count:
    return _counted(torch.full((), size, dtype=dtype, device=device), size)


def _log_density(
    level: Level,
    kept: KeptExpansion | None,
    df: Tensor,
    form: Callable[[Tensor], Tensor],
    half_log_det: Tensor,
    count: _Count,
) -> Tensor:
    """For `count` coordinates with the quadratic `form`. Any others are at the centre."""
    df = df.unsqueeze(-1)  # everything keeps the last axis
    law, dtype = expand(df.detach(), kept), df.dtype
    ratios, fall = quantile_at(level, df, law)
    total, deepest = linalg.row_sums(level.depth, True), level.depth.amax(-1, True)
    shares = ((level.depth - deepest).to(dtype=dtype) / law.df).exp_()
    joint = (form(ratios * shares).unsqueeze(-1) + fall.amin(-1, True)).log1p()
    singles = _rests(ratios.detach(), fall)
    log_constant, *steepness = _log_constant(law, count, needs_grad(df))
    # (df + 1) (sum(s) + singles / 2) - (df + count) (max(s) + joint / 2), with `s` constant.
    others = (total - deepest).to(dtype=dtype)
    below = torch.addcmul(total, count.number, deepest, value=-1).to(dtype=dtype)
    value = torch.addcdiv(others + log_constant, below, law.df)
    value = torch.addcmul(value, law.df + constant(1, df), singles, value=0.5)
    slope = [_by_df(law.df, others, singles, *steepness)] if steepness else []
    inputs, saved = ((ratios, _pull_ratios), (df, _pull_df)), (fall, *count, others, *slope)
    value = attach_pullbacks(value, *inputs, saved=saved, fresh=True)
    return torch.addcmul(value, df + count.number, joint, value=-0.5).squeeze(-1) - half_log_det


def _rests(ratios: Tensor, fall: Tensor) -> Tensor:
    """The sum of the coordinates' rests."""
    return linalg.row_sums(torch.addcmul(fall, ratios, ratios).log1p(), True)


def _log_constant(law: Expansion, count: _Count, slope: bool) -> tuple[Tensor, ...]:
    """The log of the ratio of gamma functions; with `slope`, minus that in `log df` too."""
    peak, *by_log_df = log_peak_ratio(law, slope)
    steps = (count.rises / law.df).log1p().sum(-1, True)
    value = torch.addcmul(steps, count.even, peak, value=-1)
    if not slope:
        return (value,)
    steps = (count.rises / (count.rises + law.df)).sum(-1, True)
    return value, torch.addcmul(steps, count.even, *by_log_df)


def _by_df(df: Tensor, others: Tensor, singles: Tensor, steepness: Tensor) -> Tensor:
    """The attached slope in `df`, with the ratios held. `others / df` is a sum of constants `s`."""
    return torch.addcdiv((others / df.detach()).add(singles, alpha=0.5), steepness, df, value=-1)


def _pull_ratios(grad: Tensor, ratios: Tensor, df: Tensor, fall: Tensor, *_: Tensor) -> Tensor:
    one = constant(1, df)
    return ratios / (torch.addcmul(fall, ratios, ratios) + one) * (grad * (df + one))


def _pull_df(grad: Tensor, ratios: Tensor, df: Tensor, *saved: Tensor) -> Tensor:
    fall, number, even, rises, others, *kept = saved
    if kept and not needs_grad(ratios, df):
        return grad * kept[0]
    _, steepness = _log_constant(Expansion(df), _Count(number, even, rises), True)
    return grad * _by_df(df, others, _rests(ratios, fall), steepness)
