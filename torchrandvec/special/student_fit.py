"""The t distribution function and quantile for one `df`, each as a single polynomial.

Each factors out the exact decay of the tail. What is left is analytic and nearly constant in the
right variable, so ten to thirty terms keep full relative accuracy. For the host, with no gradient.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from . import student_exact as exact
from .interpolation import chebyshev_rule

_NODES, _TO_SERIES, _TO_POWERS = chebyshev_rule(48)
_TOLERANCE = {torch.float32: 5e-8, torch.float64: 4e-15}
# Within the fitted tails, a larger `df` is the normal law to rounding.
_NORMAL_FROM = {torch.float32: 1e12, torch.float64: 1e20}
_LOG2_E = math.log2(math.e)


class Polynomial:
    """The interpolant of `function` on an interval, cut off where its terms reach rounding."""

    def __init__(
        self, function: Callable[[Tensor], Tensor], ends: tuple[float, float], like: Tensor
    ) -> None:
        self._centre, self._radius = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
        wide = like.double()
        series = _TO_SERIES.like(wide) @ function(self._centre + self._radius * _NODES.like(wide))
        sizes = series.abs().tolist()
        limit = _TOLERANCE[like.dtype] * sizes[0]
        terms = next((k for k in range(2, len(sizes) - 2) if max(sizes[k : k + 2]) < limit), 0)
        powers = _TO_POWERS.like(wide)[:terms, :terms] @ series[:terms]
        scales = self._radius ** -torch.arange(terms, dtype=wide.dtype, device=wide.device)
        self._powers = (powers * scales).to(like.dtype).unbind()
        self.converged = terms > 0 and bool((powers * scales).abs().max() < 1e30)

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
        self.reach = math.sqrt(n * largest)
        self._pole = pole = (1 / n + 1 / 25) ** -0.5

        def remainder(variable: Tensor) -> Tensor:
            r = pole / variable - pole
            log_kernel = -torch.log1p(-r.square() / n)
            log_odds = exact.log_odds(r, log_kernel / 2, r.new_full((), n))
            return (logsigmoid(-log_odds) + n / 2 * log_kernel).exp()

        end = self.reach / math.sqrt(1 + largest)
        self.polynomial = Polynomial(remainder, (pole / (pole + end), 1.0), df)

    def __call__(self, size: Tensor) -> Tensor:
        """`P(T > size)` for `0 <= size <= reach`."""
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
        self.reach = min(20.0, 0.8 * n * math.log(torch.finfo(df.dtype).max))  # of the depth
        self._gap = gap = math.expm1(min(math.log(4) / n, 1.5))

        def remainder(variable: Tensor) -> Tensor:
            m = gap * torch.expm1(variable)
            depth = -n / 2 * torch.log1p(-m)
            log_odds = torch.log1p(2 * depth.expm1())
            scaled, log_scale = exact.quantile(log_odds, m.new_full((), n))
            return scaled * (log_scale - depth / n).exp() / m * gap

        end = math.log1p(-math.expm1(-2 * self.reach / n) / gap)
        self.polynomial = Polynomial(remainder, (0.0, end), df)

    def __call__(self, log_tails: Tensor) -> Tensor:
        """`|x|` from `log P(|T| > |x|)`, which is at least `-reach` and is overwritten."""
        m = log_tails.mul(2 / self._df).expm1_().mul_(-1 / self._gap)
        growth = log_tails.mul_(-_LOG2_E / self._df).exp2_().mul_(m)
        return self.polynomial(m.log1p_()).mul_(growth)
