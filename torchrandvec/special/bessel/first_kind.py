"""The modified Bessel function of the first kind, through its logarithm and ratio.

With `r = hypot(order, x)`, the power series serves below `r = 22` and the uniform asymptotic
expansion in `1/r` from there up. Both are exact to rounding at the switch, so values and slopes
are continuous. The work is done in float64.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints as stock
from torch.nn.functional import linear

from ...core.backend.derivatives import attach_slopes
from ...core.backend.device import needs_grad, on_host, tuned
from ...core.backend.tables import Table
from ...core.calls import public_call
from ...core.cpu.blocks import map_elements
from ...core.parameters import TensorLike, as_tensors, broadcast_shapes
from ...core.validation import require, validating

_SWITCH = 22.0
_SERIES_TERMS = 42
_ASYMPTOTIC_TERMS = 16


@public_call
def log_bessel_i(order: TensorLike, x: TensorLike) -> Tensor:
    """`log I_order(x)`, finite where the function itself overflows or underflows.

    Args:
        order: any real order of at least 0. There is no derivative in it.
        x: a finite argument of at least 0. Derivatives of every order are exact.

    Example:
        >>> rv.special.log_bessel_i(383, [1.0, 1e4])
        tensor([-2164.4653,  9987.1416])
    """
    order, x = _arguments(order, x)

    def slope(_: Tensor, order: Tensor, x: Tensor) -> Tensor:
        return _ratio(order, x) + order / torch.where(order == 0, 1, x)

    value = _evaluate("log_value", order.detach(), x.detach())
    return attach_slopes(value, (order, _refuse_order), (x, slope))


@public_call
def bessel_i_ratio(order: TensorLike, x: TensorLike) -> Tensor:
    """`I_(order + 1)(x) / I_order(x)`, which rises from 0 to 1.

    At `order = d/2 - 1` it is the mean cosine of a von Mises-Fisher law of concentration `x`.

    Args:
        order: the order of the denominator, at least 0. There is no derivative in it.
        x: a finite argument of at least 0. Derivatives of every order are exact.

    Example:
        >>> rv.special.bessel_i_ratio(0.5, [0.0, 2.0, 100.0])
        tensor([0.0000, 0.5373, 0.9900])
    """
    return _ratio(*_arguments(order, x))


def log_scaled_bessel(order: float, x: Tensor) -> Tensor:
    """`log(I_order(x) exp(-x) / x^order)`, which is smooth at 0 and grows like a logarithm."""
    value = _evaluate("log_scaled", order, x.detach())
    return attach_slopes(value, (x, lambda _, x: -ratio_complement(order, x)))


def ratio_complement(order: float, x: Tensor) -> Tensor:
    """One less the ratio, without cancellation for large `x`."""
    value = _evaluate("complement", order, x.detach())
    return attach_slopes(value, (x, lambda _, x: -ratio_slope(order, x)))


def ratio_over_x(order: float, x: Tensor) -> Tensor:
    """The ratio divided by `x`, which is `1 / (2 order + 2)` at 0."""
    return _evaluate("ratio_over_x", order, x)


def ratio_slope(order: float, x: Tensor) -> Tensor:
    """The derivative of the ratio, without cancellation for large `x`."""
    return _evaluate("ratio_slope", order, x)


def _arguments(order: TensorLike, x: TensorLike) -> tuple[Tensor, Tensor]:
    order, x = as_tensors(order=order, x=x)
    broadcast_shapes({"order": order.shape, "x": x.shape})
    if validating():
        require("order", order, stock.nonnegative)
        require("x", x, stock.nonnegative)
    return order, x


def _ratio(order: Tensor, x: Tensor) -> Tensor:
    def slope(_: Tensor, order: Tensor, x: Tensor) -> Tensor:
        value = _evaluate("ratio_slope", order.detach(), x)
        if not needs_grad(order):
            return value
        return value + attach_slopes(torch.zeros_like(value), (order, _refuse_order))

    value = _evaluate("ratio", order.detach(), x.detach())
    return attach_slopes(value, (order, _refuse_order), (x, slope))


def _refuse_order(*_: Tensor) -> Tensor:
    raise NotImplementedError("the derivative of a Bessel function in its order is not provided")


def _evaluate(quantity: str, order: float | Tensor, x: Tensor) -> Tensor:
    """The named property of whichever expansion suits each element."""
    high_order = not isinstance(order, Tensor) and order >= _SWITCH

    def compute(order: Tensor, x: Tensor) -> Tensor:
        if high_order:
            return getattr(_Asymptotic(order, x), quantity)
        near = torch.hypot(order, x) < _SWITCH
        if on_host(x):
            count = int(near.count_nonzero())
            if count in (0, near.numel()):
                return getattr((_Series if count else _Asymptotic)(order, x), quantity)
        series = getattr(_Series(order, torch.where(near, x, 1)), quantity)
        asymptotic = getattr(_Asymptotic(order, torch.where(near, _SWITCH, x)), quantity)
        return torch.where(near, series, asymptotic)

    wide = x.double()
    order = order.double() if isinstance(order, Tensor) else wide.new_full((), order)
    return map_elements(compute, order, wide, cost=3 * _ASYMPTOTIC_TERMS).to(x.dtype)


_EXPONENTS = Table(range(1, _SERIES_TERMS + 1))


def _powers(x: Tensor, count: int) -> Tensor:
    """`x, x^2, ...` on a new last axis."""
    if tuned(x):
        return x[..., None].expand(*x.shape, count).cumprod(-1)
    # The derivative of a running product looks for zeros, and so waits for the device.
    return x[..., None].pow(_EXPONENTS.like(x)[:count])


class _Series:
    """`I = (x/2)^order / order! * sum_k (x/2)^(2k) / (k! (order + 1) ... (order + k))`."""

    def __init__(self, order: Tensor, x: Tensor) -> None:
        self.order, self.x = order, x
        k = _EXPONENTS.like(x)
        self._rising = order[..., None] + k
        self._terms = _powers(x * x, _SERIES_TERMS) / (4 * k * self._rising).cumprod(-1)
        self._tail = self._terms.sum(-1)

    @property
    def log_value(self) -> Tensor:
        return self._log_sum + torch.xlogy(self.order, self.x)

    @property
    def log_scaled(self) -> Tensor:
        return self._log_sum - self.x

    @property
    def _log_sum(self) -> Tensor:
        constant = (self.order + 1).lgamma().add(self.order, alpha=math.log(2))
        return self._tail.log1p() - constant

    @property
    def ratio_over_x(self) -> Tensor:
        above = (self._terms / (self._rising + 1)).sum(-1) + (self.order + 1).reciprocal()
        return above / (2 * self._tail + 2)

    @property
    def ratio(self) -> Tensor:
        return self.x * self.ratio_over_x

    @property
    def complement(self) -> Tensor:
        return 1 - self.ratio

    @property
    def ratio_slope(self) -> Tensor:
        quotient = self.ratio_over_x
        return 1 - (self.x * quotient).square() - (2 * self.order + 1) * quotient


def _asymptotic_tables() -> tuple[Table, Table]:
    """The coefficients of `q^k p^(2j)` in the sum `S`, `q dS/dq` and `q d(q dS/dq)/dq`.

    The polynomials obey `u' = p^2 (1 - p^2) du/dp / 2 + integral of (1 - 5 p^2) u / 8`. Rows run
    over the three sums and `k`; the first table is `j = 0`.
    """
    size, p = _ASYMPTOTIC_TERMS, np.polynomial.Polynomial([0, 1])
    u, table = p**0, np.zeros((size, size + 1))
    for k in range(1, size + 1):
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
        table[k - 1, : k + 1] = u.coef[k::2]
    degree = np.arange(1, size + 1)[:, None] + 2 * np.arange(size + 1)
    stacked = np.concatenate([table, table * degree, table * degree**2])
    return Table(stacked[:, 0]), Table(stacked[:, 1:])


_CONSTANTS, _COEFFICIENTS = _asymptotic_tables()


class _Asymptotic:
    """`I = exp(r) (x / (order + r))^order S / sqrt(2 pi r)`, with `q = 1/r` and `p = order q`."""

    def __init__(self, order: Tensor, x: Tensor) -> None:
        self.order, self.x = order, x
        self._r = torch.hypot(order, x)
        self._p = order / self._r
        bases = torch.stack([self._r.reciprocal(), self._p * self._p], -1)
        of_q, of_p = _powers(bases, _ASYMPTOTIC_TERMS).unbind(-2)
        polynomials = linear(of_p, _COEFFICIENTS.like(x), _CONSTANTS.like(x))
        sums = (polynomials.unflatten(-1, (3, -1)) * of_q[..., None, :]).sum(-1)
        self._tail, self._first, self._second = sums.unbind(-1)

    @property
    def log_value(self) -> Tensor:
        return self._r + self.order * (self.x / (self.order + self._r)).log() + self._log_factor

    @property
    def log_scaled(self) -> Tensor:
        bracket = self.order / (self._r + self.x) - (self.order + self._r).log()
        return torch.addcmul(self._log_factor, self.order, bracket)

    @property
    def _log_factor(self) -> Tensor:
        return self._tail.log1p().sub(self._r.log(), alpha=0.5) - math.log(2 * math.pi) / 2

    @property
    def _pull(self) -> Tensor:
        """The derivative of `_log_factor` in `log q`."""
        return self._first / (1 + self._tail) + 0.5

    @property
    def ratio_over_x(self) -> Tensor:
        return (self.order + self._r).reciprocal() - self._pull / self._r / self._r

    @property
    def ratio(self) -> Tensor:
        return self.x / (self.order + self._r) - self.x / self._r * self._pull / self._r

    @property
    def complement(self) -> Tensor:
        excess = torch.addcdiv(self.order, self.order.square(), self._r + self.x)
        return torch.addcdiv(
            excess / (self.order + self._r), self.x / self._r * self._pull, self._r
        )

    @property
    def ratio_slope(self) -> Tensor:
        pull, r = self._pull, self._r
        bend = self._second / (1 + self._tail) - (pull - 0.5).square()
        correction = (self.x / r).square() * (2 * pull + bend) - pull
        return self._p / (self.order + r) + correction / r / r
