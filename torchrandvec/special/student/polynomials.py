"""The t distribution function and quantile for one `df`, each as a single polynomial.

Each factors out the exact decay of the tail. What is left is analytic and nearly constant in the
right variable, so ten to thirty terms keep full relative accuracy. For the host, with no gradient.
Points beyond a fit's reach give NaN.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..interpolation import chebyshev_rule
from . import exact

_NODES, _, _TO_POWERS = chebyshev_rule(40)
_MOST_TERMS = 28
_TOLERANCE = {torch.float32: 5e-8, torch.float64: 4e-15}
# Within the fitted tails, a larger `df` is the normal law to rounding.
_NORMAL_FROM = {torch.float32: 1e12, torch.float64: 1e20}
_LOG2_E = math.log2(math.e)


def _nodes(ends: tuple[float, float], like: Tensor) -> Tensor:
    return (ends[0] + ends[1]) / 2 + (ends[1] - ends[0]) / 2 * _NODES.like(like.double())


class Polynomial:
    """A fit to points near `_nodes(ends)`, cut off where its terms reach rounding."""

    def __init__(
        self, points: Tensor, values: Tensor, ends: tuple[float, float], dtype: torch.dtype
    ) -> None:
        self._centre, radius = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
        orders = torch.arange(_MOST_TERMS, dtype=points.dtype, device=points.device)
        basis = (((points - self._centre) / radius).clamp(-1, 1).acos()[:, None] * orders).cos()
        series = torch.linalg.solve_ex(basis.T @ basis, basis.T @ values).result
        sizes = series.abs().tolist()
        limit = _TOLERANCE[dtype] * sizes[0]
        terms = next((k for k in range(2, _MOST_TERMS - 1) if max(sizes[k : k + 2]) < limit), 0)
        powers = _TO_POWERS.like(points)[:terms, :terms] @ series[:terms] / radius ** orders[:terms]
        self.converged = terms > 0
        self._powers = powers.to(dtype).unbind()

    def __call__(self, variable: Tensor) -> Tensor:
        """The value at `variable`, which is overwritten."""
        offset = variable.sub_(self._centre)
        total = offset.mul(self._powers[-1]).add_(self._powers[-2])
        for power in self._powers[-3::-1]:
            torch.addcmul(power, total, offset, out=total)
        return total


class TailFit:
    """`P(T > |x|) = (1 + x^2 / df)^(-df / 2) R(r)`, with `r = |x| / sqrt(1 + x^2 / df)`.

    `R` is singular at `-sqrt(df)`, and for large `df` falls like `1 / r`. A polynomial in
    `pole / (pole + r)` serves both.
    """

    def __init__(self, df: Tensor) -> None:
        self._df = n = min(df.item(), _NORMAL_FROM[df.dtype])
        largest = math.expm1(min(60 / n, 60))  # of x^2 / df
        self._reach = math.sqrt(n * largest)
        self._pole = pole = (1 / n + 1 / 25) ** -0.5
        ends = pole / (pole + self._reach / math.sqrt(1 + largest)), 1.0
        points = _nodes(ends, df)
        r = pole / points - pole
        log_kernel = -torch.log1p(-r.square() / n)
        log_odds = exact.log_odds(r, log_kernel / 2, r.new_full((), n))
        values = (logsigmoid(-log_odds) + n / 2 * log_kernel).exp()
        self.polynomial = Polynomial(points, values, ends, df.dtype)

    def cdf(self, x: Tensor) -> Tensor:
        sign = x.sign()
        tail = self._tail(x).mul_(sign)
        return sign.add_(1).mul_(0.5).sub_(tail)

    def log_odds(self, x: Tensor) -> Tensor:
        size = self._tail(x).reciprocal_().sub_(1).log_().abs_()
        return size.mul_(x.sign())  # exactly zero at zero, whatever the polynomial's rounding

    def _tail(self, x: Tensor) -> Tensor:
        size = x.abs()
        if not size.amax().item() <= self._reach:
            size.masked_fill_(size > self._reach, math.nan)
        ratio = size.square().mul_(1 / self._df)
        decay = ratio.log1p().mul_(-self._df / 2 * _LOG2_E).exp2_()
        variable = ratio.add_(1).rsqrt_()
        torch.addcmul(size.new_ones(()), variable, size, value=1 / self._pole, out=variable)
        return self.polynomial(variable.reciprocal_()).mul_(decay)


class QuantileFit:
    """`|x| = m exp(depth / df) G(m)`, with `m = 1 - exp(-2 depth / df)`.

    The depth is `-log P(|T| > |x|)`. `G` is singular where the one-sided tail would be 1, and is
    a polynomial in the logarithm of the distance from there.
    """

    def __init__(self, df: Tensor) -> None:
        self._df = n = min(df.item(), _NORMAL_FROM[df.dtype])
        self._reach = min(20.0, 0.8 * n * math.log(torch.finfo(df.dtype).max))  # of the depth
        self._gap = gap = math.expm1(min(math.log(4) / n, 1.5))
        end = math.log1p(-math.expm1(-2 * self._reach / n) / gap)
        # A rough G puts points near the nodes. Their exact depths then need no solver.
        m = gap * _nodes((0.0, end), df).expm1()
        x = m * ((1 - m) * (8 / (math.pi * n + 2) + m) / n).rsqrt()
        depth = (exact.log_odds(x, x.new_zeros(()), x.new_full((), n)).expm1() / 2).log1p()
        m = torch.expm1(-2 / n * depth) / -gap
        points, values = m.log1p(), x * (-depth / n).exp() / m
        self.polynomial = Polynomial(points, values, (0.0, max(end, points[-1].item())), df.dtype)

    def icdf(self, p: Tensor) -> Tensor:
        return self._size(torch.minimum(p, 1 - p).mul_(2).log_()).copysign_(p - 0.5)

    def quantile(self, log_odds: Tensor) -> Tensor:
        return self._size(log_odds.abs().expm1_().mul_(0.5).log1p_().neg_()).copysign_(log_odds)

    def _size(self, log_tails: Tensor) -> Tensor:
        """`|x|` from minus the depth, which is overwritten."""
        if not log_tails.amin().item() >= -self._reach:
            log_tails.masked_fill_(log_tails < -self._reach, math.nan)
        m = log_tails.mul(2 / self._df).expm1_().mul_(-1 / self._gap)
        growth = log_tails.mul_(-_LOG2_E / self._df).exp2_().mul_(m)
        return self.polynomial(m.log1p_()).mul_(growth)
