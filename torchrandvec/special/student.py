"""Student's t distribution function and quantile, differentiable in the point and in `df`."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..core.autodiff import attach_slopes
from ..core.blocks import map_elements
from ..core.device import on_host, tuned
from ..core.parameters import TensorLike
from ..core.precision import full_precision
from . import student_exact as exact
from .arguments import DEGREES, PROBABILITY, REAL, checked
from .branches import overwrite
from .stirling import log_gamma_ratio as log_gamma_ratio
from .student_fit import QuantileFit, TailFit
from .tails import Tails, logit

_WORTH_A_FIT = 256
_COST = 4  # keeps the blocks of a polynomial in the second-level cache


@full_precision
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
    return StudentT(df).cdf(x)


@full_precision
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
    return StudentT(df).icdf(p)


def student_t_tails(x: Tensor, df: Tensor) -> Tails:
    """Both tails at `x`."""
    return StudentT(df).tails(x)


def student_t_quantile(tails: Tails, df: Tensor) -> Tensor:
    """The point with these tails."""
    return StudentT(df).quantile(tails)


def student_t_log_density(x: Tensor, df: Tensor) -> Tensor:
    """The log density at `x`, however large."""
    return StudentT(df).log_density(x)


class StudentT:
    """The standard t law for one call. Nothing is validated, and results have `df`'s dtype.

    With a single `df` on the host, values come from polynomials that are fitted at first use and
    kept, so make a new object whenever `df` changes.

    For small `df` a point overflows long before its tail underflows. Each method therefore also
    takes or gives it as `x * exp(log_scale)`. Unlike a sign with `log |x|`, which is the special
    case `x = +-1`, this form stays smooth at zero.
    """

    def __init__(self, df: Tensor) -> None:
        self._df = df
        self._fits: dict[type, TailFit | QuantileFit | None] = {}

    def cdf(self, x: Tensor, log_scale: Tensor | None = None) -> Tensor:
        if log_scale is None and tuned(x, self._df) and (fit := self._fit(TailFit, x)):
            return self._each(partial(_fitted_cdf, fit), self._exact_cdf, x)
        return self.tails(x, log_scale).probability

    def tails(self, x: Tensor, log_scale: Tensor | None = None) -> Tails:
        return Tails.of_log_odds(self._log_odds(x, log_scale))

    def icdf(self, p: Tensor) -> Tensor:
        if tuned(p, self._df) and (fit := self._fit(QuantileFit, p)):
            return self._each(partial(_fitted_icdf, fit), self._exact_icdf, p)
        return _unscaled(*self._scaled_quantile(logit(p.double()))).to(p.dtype)

    def quantile(self, tails: Tails) -> Tensor:
        return _unscaled(*self.scaled_quantile(tails))

    def scaled_quantile(self, tails: Tails) -> tuple[Tensor, Tensor]:
        """`(x, log_scale)` with `|x| < 2e13`. The gradient is all in `x`.

        `log_scale` is zero where it can be, and broadcasts to `x`.
        """
        x, log_scale = self._scaled_quantile(tails.log_odds)
        return x.to(self._df.dtype), log_scale.to(self._df.dtype)

    def log_density(self, x: Tensor, log_scale: Tensor | None = None) -> Tensor:
        log_scale = x.new_zeros(()) if log_scale is None else log_scale
        return exact.log_density(x.double(), log_scale.double(), self._wide_df).to(self._df.dtype)

    @property
    def _wide_df(self) -> Tensor:
        return self._df.double().clamp_max(exact.LARGEST_DF)

    def _log_odds(self, x: Tensor, log_scale: Tensor | None) -> Tensor:
        fixed = x.detach() if log_scale is None else _unscaled(x.detach(), log_scale.detach())
        log_scale = x.new_zeros(()) if log_scale is None else log_scale
        df = self._wide_df
        if fit := self._fit(TailFit, fixed):
            value = map_elements(partial(_fitted_log_odds, fit), fixed, cost=_COST)
            value = _repair(value, _exact_log_odds, x.detach(), log_scale.detach(), df.detach())
        else:
            value = _exact_log_odds(x.detach(), log_scale.detach(), df.detach())
        if tuned(x, log_scale, df):
            return value.to(self._df.dtype)
        # Nothing moves at the infinities, where the slopes would be NaN.
        infinite = value.isinf()
        smooth = attach_slopes(
            torch.where(infinite, 0.0, value).double(),
            (torch.where(infinite, 0.0, x).double(), exact.steepness),
            (log_scale.double(), lambda o, x, *rest: x * exact.steepness(o, x, *rest)),
            (df, lambda o, *point: -exact.shift(*point) * exact.steepness(o, *point)),
        )
        return torch.where(infinite, value, smooth).to(self._df.dtype)

    def _scaled_quantile(self, log_odds: Tensor) -> tuple[Tensor, Tensor]:
        fixed, df = log_odds.detach(), self._wide_df
        if fit := self._fit(QuantileFit, fixed):
            x = map_elements(partial(_fitted_quantile, fit), fixed, cost=_COST)
            log_scale = x.new_zeros(())
            low, high = x.aminmax()
            if not -exact.REACH < low.item() <= high.item() < exact.REACH:
                far = ~(x.abs() < exact.REACH)
                parts = exact.quantile(fixed[far].double(), df.detach().reshape(()))
                log_scale = torch.zeros_like(x)
                x[far], log_scale[far] = (part.to(x.dtype) for part in parts)
        else:
            x, log_scale = exact.quantile(fixed.double(), df.detach())
        if tuned(log_odds, df):
            return x, log_scale
        infinite = x.isinf()
        smooth = attach_slopes(
            torch.where(infinite, 0.0, x).double(),
            (
                torch.where(infinite, 0.0, log_odds).double(),
                lambda x, o, *rest: 1 / exact.steepness(o, x, *rest),
            ),
            (log_scale.double(), lambda x, *_: torch.zeros_like(x)),
            (df, lambda x, _, *rest: exact.shift(x, *rest)),
        )
        return torch.where(infinite, x, smooth), log_scale

    def _fit(self, kind: type, points: Tensor) -> "TailFit | QuantileFit | None":
        df = self._df
        shared = df.numel() == 1 and df.dim() <= points.dim()
        if not (on_host(points) and shared and points.numel() >= _WORTH_A_FIT):
            return None
        if kind not in self._fits:
            fit = kind(df.detach().reshape(())) if df.item() >= 1e-6 else None
            self._fits[kind] = fit if fit and fit.polynomial.converged else None
        return self._fits[kind]

    def _each(
        self, fitted: Callable[..., Tensor], rest: Callable[..., Tensor], x: Tensor
    ) -> Tensor:
        return _repair(map_elements(fitted, x, cost=_COST), rest, x)

    def _exact_cdf(self, x: Tensor) -> Tensor:
        return torch.sigmoid(_exact_log_odds(x, x.new_zeros(()), self._wide_df.reshape(())))

    def _exact_icdf(self, p: Tensor) -> Tensor:
        return _unscaled(*exact.quantile(logit(p.double()), self._wide_df.reshape(())))


def _unscaled(x: Tensor, log_scale: Tensor) -> Tensor:
    return x * log_scale.exp()


def _exact_log_odds(x: Tensor, log_scale: Tensor, df: Tensor) -> Tensor:
    return exact.log_odds(x.double(), log_scale.double(), df)


def _repair(value: Tensor, formula: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """Fill in the points beyond a fit's reach, which it marks with NaN."""
    return overwrite(value, value.isnan(), formula, *arguments) if value.sum().isnan() else value


def _within(values: Tensor, low: float, high: float) -> Tensor:
    least, most = values.aminmax()
    if low <= least.item() and most.item() <= high:
        return values
    return values.masked_fill_((values < low) | (values > high), math.nan)


def _fitted_cdf(fit: TailFit, x: Tensor) -> Tensor:
    sign = x.sign()
    tail = fit(_within(x.abs(), 0, fit.reach)).mul_(sign)
    return sign.add_(1).mul_(0.5).sub_(tail)


def _fitted_log_odds(fit: TailFit, x: Tensor) -> Tensor:
    return fit(_within(x.abs(), 0, fit.reach)).reciprocal_().sub_(1).log_().copysign_(x)


def _fitted_icdf(fit: QuantileFit, p: Tensor) -> Tensor:
    log_tails = torch.minimum(p, 1 - p).mul_(2).log_()
    return fit(_within(log_tails, -fit.reach, 0)).copysign_(p - 0.5)


def _fitted_quantile(fit: QuantileFit, log_odds: Tensor) -> Tensor:
    log_tails = log_odds.abs().expm1_().mul_(0.5).log1p_().neg_()
    return fit(_within(log_tails, -fit.reach, 0)).copysign_(log_odds)
