"""The log density of the t copula, in a form that neither overflows nor cancels at any `df`.

With the quantiles written `x exp(s)`, each `log(1 + quantile^2 / df)` is `2 s` and a modest rest,
and so is that of their quadratic form, at the largest `s` of the row. Small `df` makes every `s`
huge, but the density needs only their differences and `df s`, which is the depth of a tail.
"""

import functools
from collections.abc import Callable

import torch
from torch import Size, Tensor

from ...core import linalg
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
        return _log_density(level, kept, df, form, linalg.half_log_det(tril), dim)

    dim, extra, events = tril.shape[-1], DF_COST * df.numel(), (0, 2, *[1] * len(rows))
    return map_long_axis(block, df, tril, *rows, cost=dim, extra=extra, event_dims=events)


def log_observed(df: Tensor, tril: Tensor, tails: Tails, observed: Tensor) -> Tensor:
    """The log density of the `observed` coordinates; the others' tails are one half."""
    factor = ObservedFactor(tril, observed)

    def form(x: Tensor) -> Tensor:
        return factor.whiten(x).square().sum(-1)

    count = observed.sum(-1, True).to(dtype=df.dtype)
    return _log_density(Level.of_tails(tails), None, df, form, factor.half_log_det, count)


def _log_density(
    level: Level,
    kept: KeptExpansion | None,
    df: Tensor,
    form: Callable[[Tensor], Tensor],
    half_log_det: Tensor,
    count: Tensor | int,
) -> Tensor:
    """For `count` coordinates with the quadratic `form`. Any others are at the centre."""
    df = df[..., None]  # everything keeps the last axis
    law = expand(df.detach(), kept)
    x, fall = quantile_at(level, df, law)
    total, deepest = linalg.row_sums(level.depth, True), level.depth.amax(-1, True)
    shares = ((level.depth - deepest).to(dtype=df.dtype) / law.df).exp_()
    ratios = x / df.sqrt()
    singles = linalg.row_sums((ratios * ratios + fall).log1p(), True)
    joint = (form(ratios * shares)[..., None] + fall.amin(-1, True)).log1p()
    # (df + 1) (sum(s) + singles / 2) - (df + count) (max(s) + joint / 2), with `s` constant.
    others, below = total - deepest, _less(total, count, deepest)
    by_df = (others.to(dtype=df.dtype) / law.df).add(singles - joint, alpha=0.5)
    rest = (below.to(dtype=df.dtype) / law.df).add(_less(singles, count, joint), alpha=0.5)
    constant = _log_constant(df, law, count, x.shape[-1])
    return (df * by_df + rest + constant).squeeze(-1) - half_log_det


def _log_constant(df: Tensor, law: Expansion, count: Tensor | int, dim: int) -> Tensor:
    """The ratio of gamma functions, which fall by whole steps to that of a single coordinate."""
    steps = torch.arange(2, dim + 2, 2, dtype=df.dtype, device=df.device)
    rises = (count - steps).clamp_min(0)
    return _less(torch.log1p(rises / df).sum(-1, True), count - count % 2, log_peak_ratio(df, law))


def _less(whole: Tensor, count: Tensor | int, part: Tensor) -> Tensor:
    return whole - count * part if isinstance(count, Tensor) else whole.sub(part, alpha=count)
