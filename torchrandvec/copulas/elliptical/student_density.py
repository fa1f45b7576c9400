"""The log density of the t copula, in a form that neither overflows nor cancels at any `df`.

With the quantiles written `x exp(s)`, each `log(1 + quantile^2 / df)` is `2 s` and a modest rest,
and so is that of their quadratic form, at the largest `s` of the row. Small `df` makes every `s`
huge, but the density needs only their differences and `df s`, which is the depth of a tail.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...core import linalg
from ...core.cpu.long_axis import longest_innermost, map_long_axis
from ...core.linalg import triangular
from ...core.linalg.observed import ObservedFactor
from ...special.student.formulas import DF_COST, Level, log_peak_ratio, quantile_at
from ...special.tails import Tails


def of_sides(log_lower: Tensor, log_upper: Tensor) -> Level:
    return Level.of_tails(Tails(log_lower, log_upper))


def log_kernel(read: Callable[..., Level], df: Tensor, tril: Tensor, *rows: Tensor) -> Tensor:
    """The terms that depend on the point `read(*rows)`."""

    def block(df: Tensor, tril: Tensor, *columns: Tensor) -> Tensor:
        level = read(*(longest_innermost(each[..., 0]) for each in columns))
        return _kernel(level, df[..., 0, 0], lambda x: triangular.mahalanobis(tril, x), None)

    columns = (each[..., None] for each in rows)
    cost, extra = tril.shape[-1], DF_COST * df.numel()
    return map_long_axis(
        block, df[..., None, None], tril, *columns, cost=cost, extra=extra, event_dim=2
    )


def log_constant(df: Tensor, dim: int) -> Tensor:
    """The other terms, but for the determinant. The gamma functions fall by whole steps."""
    steps = torch.arange(dim % 2, dim, 2, dtype=df.dtype, device=df.device)
    return torch.log1p(steps / df[..., None]).sum(-1) - (dim - dim % 2) * log_peak_ratio(df)


def log_observed(df: Tensor, tril: Tensor, tails: Tails, observed: Tensor) -> Tensor:
    """The whole log density of the `observed` coordinates; the others' tails are one half."""
    factor, count = ObservedFactor(tril, observed), observed.sum(-1)
    kernel = _kernel(
        Level.of_tails(tails), df, lambda x: factor.whiten(x).square().sum(-1), observed
    )
    steps = count[..., None] - torch.arange(2, tril.shape[-1] + 2, 2, device=df.device)
    constant = torch.log1p(steps.clamp_min(0) / df[..., None]).sum(-1)
    return kernel + constant - (count - count % 2) * log_peak_ratio(df) - factor.half_log_det


def _kernel(
    level: Level, df: Tensor, form: Callable[[Tensor], Tensor], observed: Tensor | None
) -> Tensor:
    x, _, fall = quantile_at(level, df[..., None])
    fixed, deepest = df.detach(), level.depth.amax(-1)
    gaps = (level.depth - deepest[..., None]).to(df.dtype)
    singles = linalg.row_sums(torch.addcmul(fall, x, x / df[..., None]).log1p())
    joint = torch.addcdiv(fall.amin(-1), form(x * (gaps / fixed[..., None]).exp()), df).log1p()
    count = x.shape[-1] if observed is None else observed.sum(-1)
    # Together with the `2 s`, which are constants, these make the two terms of the kernel whole.
    others = (linalg.row_sums(level.depth) - deepest).to(df.dtype)
    below = linalg.row_sums(gaps if observed is None else gaps * observed)
    rest = torch.addcmul((df + 1) * singles, df + count, joint, value=-1)
    return (torch.addcmul(below, df, others) / fixed).add(rest, alpha=0.5)
