"""Student's t distribution function and quantile, differentiable in the point and in `df`."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...core.backend.derivatives import attach_slopes
from ...core.backend.device import at_most, known_true, needs_grad
from ...core.calls import public_call
from ...core.cpu.long_axis import longest_innermost, map_long_axis
from ...core.parameters import TensorLike
from ...core.validation import surely_finite
from ..arguments import DEGREES, PROBABILITY, REAL, checked
from ..branches import keeping_infinities
from ..tails import Tails
from . import formulas
from .formulas import DF_COST, Level
from .tables import Expansion, KeptExpansion

# These stand for infinity: the law differs from the normal by about `x^4 / df`.
_LARGEST_DF = {torch.float32: 1e20, torch.float64: 1e60}
_PLAIN_UP_TO = 25.0  # a point with this log scale dwarfs `df`, and can still be squared


@public_call
def student_t_cdf(x: TensorLike, df: TensorLike) -> Tensor:
    """`P(T <= x)` for Student's t, with relative accuracy in the lower tail.

    Args:
        x: any real numbers.
        df: positive degrees of freedom; infinity gives the normal law.

    Example:
        >>> df = torch.tensor(4.5, dtype=torch.float64, requires_grad=True)
        >>> p = rv.special.student_t_cdf(-2, df)
        >>> round(p.item(), 9), round(torch.autograd.grad(p, df)[0].item(), 9)
        (0.054128954, -0.007006432)
    """
    x, df = checked(x=(x, REAL), df=(df, DEGREES))
    return StudentT(df.double()).cdf(x.double()).to(x.dtype).contiguous()


@public_call
def student_t_icdf(p: TensorLike, df: TensorLike) -> Tensor:
    """The `x` with `student_t_cdf(x, df) = p`; infinite where it overflows the dtype.

    Args:
        p: probabilities from 0 to 1.
        df: positive degrees of freedom; infinity gives the normal law.

    Example:
        >>> rv.special.student_t_icdf(0.975, [1, 4.5, float("inf")])
        tensor([12.7062,  2.6589,  1.9600])
    """
    p, df = checked(p=(p, PROBABILITY), df=(df, DEGREES))
    return StudentT(df.double()).icdf(p.double()).to(p.dtype).contiguous()


class StudentT:
    """The standard t law, computed in the dtype of `df`. Nothing is validated.

    In float32 a tail probability `p` has a relative error of up to `3e-7 (1 - log p)`, and a
    quantile is that of a probability within `8e-7 (1 - log p)` of `p`.

    For small `df` a point overflows long before its tail underflows. Methods therefore also take
    or give it as `x * exp(log_scale)`. Unlike a sign with `log |x|`, which is the special case
    `x = +-1`, this form stays smooth at zero.
    """

    def __init__(
        self, df: Tensor, largest: float = math.inf, kept: KeptExpansion | None = None
    ) -> None:
        self._expansion = kept
        self.df = at_most(df, min(largest, _LARGEST_DF[df.dtype]))

    def cdf(self, x: Tensor) -> Tensor:
        zero = x.new_zeros(())
        if surely_finite(x):
            return self.scaled_cdf(x, zero)
        infinite = x.isinf()
        return torch.where(infinite, x > 0, self.scaled_cdf(torch.where(infinite, zero, x), zero))

    def scaled_cdf(self, x: Tensor, log_scale: Tensor) -> Tensor:
        """`P(T <= x exp(log_scale))` for a finite `x`."""
        return self._level_at(formulas.PROBABILITY, x, log_scale)

    def tails(self, x: Tensor, log_scale: Tensor | None = None) -> Tails:
        at = functools.partial(self._level_at, formulas.LOG_ODDS)
        log_scale = x.new_zeros(()) if log_scale is None else log_scale
        return Tails.of_log_odds(keeping_infinities(at, x, log_scale))

    def icdf(self, p: Tensor) -> Tensor:
        return self._map(lambda p, df: _unscaled(Level.of_probability(p), df), p)

    def quantile(self, tails: Tails) -> Tensor:
        return self._map(lambda a, b, df: _unscaled(Level.of_tails(Tails(a, b)), df), *tails)

    def scaled_quantile(self, tails: Tails) -> tuple[Tensor, Tensor]:
        """`(x, log_scale)` for finite tails. The gradient is all in `x`.

        `log_scale` is zero unless `x` dwarfs `df`, and broadcasts to `x`.
        """

        def capped(log_lower: Tensor, log_upper: Tensor, df: Tensor) -> Tensor:
            level, law = Level.of_tails(Tails(log_lower, log_upper)), Expansion(df.detach())
            scale = (level.depth / law.df).clamp_max(_PLAIN_UP_TO).exp()
            return _damped(level, df, law) * scale

        x, df = self._map(capped, *tails), self.df.detach()
        depth = formulas.depth_of(tails).to(df.dtype)
        if x.numel() and known_true(lambda: depth.amax() < _PLAIN_UP_TO * df.amin(), x):
            return x, x.new_zeros(())
        return x, (depth / df - _PLAIN_UP_TO).clamp_min(0)

    def _level_at(self, measure: formulas.Measure, x: Tensor, log_scale: Tensor) -> Tensor:
        return self._map(
            functools.partial(formulas.level_at, measure, self._expansion), x, log_scale
        )

    def _map(self, formula: Callable[..., Tensor], *points: Tensor) -> Tensor:
        """`formula(*points, df)`, in blocks."""
        df = self.df

        def block(*tensors: Tensor) -> Tensor:
            *points, df = tensors
            points = [each.to(df.dtype) for each in points]
            return formula(*(map(longest_innermost, points) if df.numel() > 1 else points), df)

        return map_long_axis(block, *points, df, extra=DF_COST * df.numel())


def _damped(level: Level, df: Tensor, law: Expansion) -> Tensor:
    """The quantile over `exp(depth / df)`, which is held constant.

    A plain product would leave a part of the slope in `df` to a program that drops attached ones.
    """
    ratio = formulas.quantile_at(level, df, law).ratio
    slopes = (ratio, lambda x, ratio, df: df.sqrt()), (df, lambda x, ratio, df: x / (df + df))
    return attach_slopes(ratio.detach() / law.unit, *slopes)


def _unscaled(level: Level, df: Tensor) -> Tensor:
    """The quantile itself. Where it is infinite nothing moves, and slopes would be NaN."""
    law = Expansion(df.detach())
    root = (level.depth.to(df.dtype) / (2 * law.df)).exp_()  # its square can overflow early
    if not needs_grad(level.value, df) or surely_finite(root):
        return _damped(level, df, law) * root * root
    infinite = root.isinf()
    level, finite = (
        level._replace(depth=level.depth.masked_fill(infinite, 0)),
        root.nan_to_num(1, 1),
    )
    x = _damped(level, df, law) * finite * finite
    return torch.where(infinite, root.copysign(level.side), x)
