"""Student's t distribution function and quantile, differentiable in the point and in `df`."""

import functools
from typing import Any, TypeVar

import torch
from torch import Tensor

from ...core.backend.derivatives import Slope, attach_slopes
from ...core.backend.device import needs_grad, on_host, tuned
from ...core.calls import public_call
from ...core.cpu.blocks import map_elements
from ...core.parameters import TensorLike
from ...core.validation import surely_finite
from ..arguments import DEGREES, PROBABILITY, REAL, checked
from ..branches import Formula, overwrite
from ..tails import Tails, logit, probability_of
from . import exact
from .polynomials import QuantileFit, TailFit

Fit = TypeVar("Fit", TailFit, QuantileFit)
_SMALLEST_FITTED_DF = 1e-6
_COST = 4  # keeps the blocks of a polynomial in the second-level cache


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
    return StudentT(df).cdf(x)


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
    return StudentT(df).icdf(p)


class StudentT:
    """The standard t law. Nothing is validated, and results have `df`'s dtype.

    With a single `df` on the host, values come from polynomials, which are kept for the latest
    values of `df`.

    For small `df` a point overflows long before its tail underflows. Each method therefore also
    takes or gives it as `x * exp(log_scale)`. Unlike a sign with `log |x|`, which is the special
    case `x = +-1`, this form stays smooth at zero.
    """

    def __init__(self, df: Tensor) -> None:
        self._df = df

    def cdf(self, x: Tensor, log_scale: Tensor | None = None) -> Tensor:
        if log_scale is None and tuned(x, self._df) and (fit := self._fit(TailFit, x)):
            return _fitted(fit.cdf, x, _exact_cdf, x, self._wide_df)
        return probability_of(self._log_odds(x, log_scale)).to(self._df.dtype)

    def tails(self, x: Tensor, log_scale: Tensor | None = None) -> Tails:
        return Tails.of_log_odds(self._log_odds(x, log_scale).to(self._df.dtype))

    def icdf(self, p: Tensor) -> Tensor:
        if tuned(p, self._df) and (fit := self._fit(QuantileFit, p)):
            return _fitted(fit.icdf, p, _exact_icdf, p, self._wide_df)
        return self._quantile(logit(p.double()))

    def quantile(self, tails: Tails) -> Tensor:
        return self._quantile(tails.log_odds)

    def scaled_quantile(self, tails: Tails) -> tuple[Tensor, Tensor]:
        """`(x, log_scale)` with `|x| < 2e13`. The gradient is all in `x`.

        `log_scale` is zero where it can be, and broadcasts to `x`.
        """
        x, log_scale = self._scaled_quantile(tails.log_odds)
        return x.to(self._df.dtype), log_scale.to(self._df.dtype)

    @property
    def _wide_df(self) -> Tensor:
        return self._df.double().clamp_max(exact.LARGEST_DF)

    def _log_odds(self, x: Tensor, log_scale: Tensor | None) -> Tensor:
        point = x.detach() if log_scale is None else x.detach() * log_scale.detach().exp()
        log_scale, df = x.new_zeros(()) if log_scale is None else log_scale, self._wide_df
        fixed = x.detach(), log_scale.detach(), df.detach()
        if fit := self._fit(TailFit, point):
            value = _fitted(fit.log_odds, point, _exact_log_odds, *fixed)
        else:
            value = _exact_log_odds(*fixed)
        return _attached(
            value,
            (x, exact.steepness),
            (log_scale, lambda o, x, *rest: x * exact.steepness(o, x, *rest)),
            (df, lambda o, *point: -exact.shift(*point) * exact.steepness(o, *point)),
        )

    def _quantile(self, log_odds: Tensor) -> Tensor:
        x, log_scale = self._scaled_quantile(log_odds)
        return (x * log_scale.exp()).to(self._df.dtype)

    def _scaled_quantile(self, log_odds: Tensor) -> tuple[Tensor, Tensor]:
        fixed, df = log_odds.detach(), self._wide_df
        if fit := self._fit(QuantileFit, fixed):
            x, log_scale = map_elements(fit.quantile, fixed, cost=_COST), fixed.new_zeros(())
            low, high = x.aminmax()
            if not -exact.REACH < low.item() <= high.item() < exact.REACH:
                far, log_scale = ~(x.abs() < exact.REACH), torch.zeros_like(x)
                parts = exact.quantile(fixed[far].double(), df.detach().reshape(()))
                x[far], log_scale[far] = (part.to(x.dtype) for part in parts)
        else:
            x, log_scale = exact.quantile(fixed.double(), df.detach())
        x = _attached(
            x,
            (log_odds, lambda x, o, *rest: 1 / exact.steepness(o, x, *rest)),
            (log_scale, lambda x, *_: torch.zeros_like(x)),
            (df, lambda x, _, *rest: exact.shift(x, *rest)),
        )
        return x, log_scale

    def _fit(self, kind: type[Fit], points: Tensor) -> Fit | None:
        df = self._df
        shared = df.numel() == 1 and df.dim() <= points.dim()
        if not (on_host(points) and shared and points.numel()):
            return None
        # mypy does not see that a class is hashable.
        return _kept_fit(kind, df.item(), points.dtype)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=64)
def _kept_fit(kind: Any, df: float, dtype: torch.dtype) -> Any:
    """A fit costs as much as a thousand exact points, and a fixed `df` asks at every step."""
    if not df >= _SMALLEST_FITTED_DF:
        return None
    with torch.inference_mode(False):
        fit = kind(torch.tensor(df, dtype=torch.float64, device="cpu").to(dtype))
    return fit if fit.polynomial.converged else None


def _fitted(polynomial: Formula, points: Tensor, formula: Formula, *arguments: Tensor) -> Tensor:
    """`polynomial(points)`, and `formula(*arguments)` where those are beyond its reach."""
    value = map_elements(polynomial, points, cost=_COST)
    return overwrite(value, value.isnan(), formula, *arguments) if value.sum().isnan() else value


def _attached(value: Tensor, point: tuple[Tensor, Slope], *others: tuple[Tensor, Slope]) -> Tensor:
    """`attach_slopes` in float64. Nothing moves at the infinities, where slopes would be NaN."""
    if not needs_grad(point[0], *(tensor for tensor, _ in others)):
        return value
    rest = [(tensor.double(), slope) for tensor, slope in others]

    def attach(value: Tensor, at: Tensor) -> Tensor:
        return attach_slopes(value.double(), (at.double(), point[1]), *rest)

    if surely_finite(value):
        return attach(value, point[0])
    infinite = value.isinf()
    finite = (torch.where(infinite, 0.0, each) for each in (value, point[0]))
    return torch.where(infinite, value, attach(*finite))


def _exact_log_odds(x: Tensor, log_scale: Tensor, df: Tensor) -> Tensor:
    return exact.log_odds(x.double(), log_scale.double(), df)


def _exact_cdf(x: Tensor, df: Tensor) -> Tensor:
    return probability_of(_exact_log_odds(x, x.new_zeros(()), df))


def _exact_icdf(p: Tensor, df: Tensor) -> Tensor:
    x, log_scale = exact.quantile(logit(p.double()), df)
    return x * log_scale.exp()
