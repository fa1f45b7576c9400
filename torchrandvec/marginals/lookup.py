"""Distribution functions and quantiles of torch's and Pyro's scalar laws, with both tails.

A law is looked up along its class hierarchy, so a subclass shares its parent's rule unless it
defines its own `cdf` or `icdf`.
"""

import math
from typing import Any

import torch
from pyro.distributions import ExpandedDistribution
from torch import Tensor
from torch import distributions as stock
from torch.distributions import Distribution

from ..core.backend.derivatives import attach_slopes, first_order
from ..core.stock.inspection import is_discrete, require_scalar_law
from ..core.storage import tensors_in
from ..special.tails import Tails
from . import continuous, discrete
from .rule import Rule


def tails(law: Distribution, x: Tensor) -> Tails:
    """`log P(X <= x)` and `log P(X > x)` for `x` in the support of a scalar law."""
    return _rule(law).tails(law, x)


def quantile(law: Distribution, tails: Tails) -> Tensor:
    """The smallest `x` that has at least the lower tail given.

    For a continuous law it is differentiable in the tails and the law's parameters, and a result
    that rounds to an edge of the support is moved just inside, where it has a density.
    """
    rule = _rule(law)
    x = rule.quantile(law, tails)
    return x if is_discrete(law) else _inside(x, *rule.edges(law))


def typical(law: Distribution, like: Tensor) -> Tensor:
    """A point well inside the support, without a gradient, to stand in for one that is not.

    At an edge a tail is infinite, and would turn the gradients of all other points into NaN.
    """
    return _rule(law).typical(law, like).detach()


def edges(law: Distribution) -> tuple[Tensor | float, Tensor | float]:
    """The two ends of the support, at which a tail is zero; infinite for a discrete law."""
    return (-math.inf, math.inf) if is_discrete(law) else _rule(law).edges(law)


def log_prob(law: Distribution, x: Tensor) -> Tensor:
    """`law.log_prob` without its check of `x`, which would be one more wait for a device."""
    return _rule(law).log_prob(_unchecked(law), x)


def require_quantile(name: str, law: Any) -> None:
    """Raise `ValueError` unless `law` is a scalar distribution that `quantile` can invert."""
    require_scalar_law(name, law)
    _rule(law, name).check(law, name)


class _OwnFunctions(Rule):
    """The law's own `cdf` and `icdf`, which resolve an upper tail only down to rounding."""

    def tails(self, law: Any, x: Tensor) -> Tails:
        return Tails.of(_open_probability(law.cdf(x)))

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        if type(law).icdf is Distribution.icdf:
            return _search(law, tails)
        return law.icdf(_open_probability(tails.probability))

    def typical(self, law: Any, like: Tensor) -> Tensor:
        if type(law).icdf is not Distribution.icdf:
            return super().typical(law, like)
        low, high = (like.new_zeros(()) + edge for edge in self.edges(law))
        first = torch.where(low.isinf(), -1 - 2 * high.abs().nan_to_num(0.0, 0.0), low)
        last = torch.where(high.isinf(), 1 + 2 * low.abs().nan_to_num(0.0, 0.0), high)
        return (first + last) / 2


class _Transformed(Rule):
    def check(self, law: Any, name: str) -> None:
        require_quantile(f"the base of {name}", law.base_dist)
        for transform in law.transforms:
            if not _is_monotone(transform) or is_discrete(law.base_dist):
                raise ValueError(
                    f"{name} must be a monotone transform of a continuous law, but got "
                    f"{type(transform).__name__} of {type(law.base_dist).__name__}"
                )

    def tails(self, law: Any, x: Tensor) -> Tails:
        for transform in reversed(law.transforms):
            x = transform.inv(x)
        return self._oriented(law, tails(law.base_dist, x))

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        return self._forward(law, quantile(law.base_dist, self._oriented(law, tails)))

    def edges(self, law: Any) -> tuple[Tensor | float, Tensor | float]:
        # The declared support is only the last transform's codomain.
        first, second = _rule(law.base_dist).edges(law.base_dist)
        like = next(tensors_in(law))
        first, second = (self._forward(law, like.new_zeros(()) + edge) for edge in (first, second))
        return torch.minimum(first, second), torch.maximum(first, second)

    def typical(self, law: Any, like: Tensor) -> Tensor:
        return self._forward(law, typical(law.base_dist, like))

    @staticmethod
    def _forward(law: Any, x: Tensor) -> Tensor:
        for transform in law.transforms:
            x = transform(x)
        return x

    @staticmethod
    def _oriented(law: Any, tails: Tails) -> Tails:
        sign = 1
        for transform in law.transforms:
            sign = sign * transform.sign
        if not isinstance(sign, Tensor):
            return tails if sign > 0 else tails.flipped
        return Tails(*(torch.where(sign > 0, a, b) for a, b in zip(tails, tails.flipped)))


class _Expanded(Rule):
    def check(self, law: Any, name: str) -> None:
        require_quantile(name, law.base_dist)

    def tails(self, law: Any, x: Tensor) -> Tails:
        return tails(law.base_dist, x)

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        return quantile(law.base_dist, tails)

    def edges(self, law: Any) -> tuple[Tensor | float, Tensor | float]:
        return edges(law.base_dist)

    def typical(self, law: Any, like: Tensor) -> Tensor:
        return typical(law.base_dist, like)


class _SameFamily(Rule):
    def check(self, law: Any, name: str) -> None:
        require_quantile(f"the components of {name}", law.component_distribution)
        if is_discrete(law.component_distribution):
            raise ValueError(f"{name} must mix continuous laws, but got discrete ones")

    def tails(self, law: Any, x: Tensor) -> Tails:
        components = law.component_distribution
        low, high = _rule(components).edges(components)
        x = x[..., None]
        below, above = x <= low, x >= high
        parts = tails(components, _inside(x, low, high))
        weights = law.mixture_distribution.logits
        lower = (parts.log_lower.masked_fill(below, -math.inf) + weights).logsumexp(-1)
        upper = (parts.log_upper.masked_fill(above, -math.inf) + weights).logsumexp(-1)
        return Tails.of_log_odds(lower - upper)

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        return _search(law, tails)

    def edges(self, law: Any) -> tuple[Tensor | float, Tensor | float]:
        low, high = _rule(law.component_distribution).edges(law.component_distribution)
        return (
            low.amin(-1) if isinstance(low, Tensor) else low,
            high.amax(-1) if isinstance(high, Tensor) else high,
        )

    def typical(self, law: Any, like: Tensor) -> Tensor:
        components = law.component_distribution
        return typical(components, like).expand(components.batch_shape)[..., 0]


RULES: dict[type, Rule] = {
    **continuous.RULES,
    **discrete.RULES,
    stock.TransformedDistribution: _Transformed(),
    stock.MixtureSameFamily: _SameFamily(),
    ExpandedDistribution: _Expanded(),
}
_OWN_FUNCTIONS = _OwnFunctions()


def _rule(law: Distribution, name: str = "the distribution") -> Rule:
    for cls in type(law).__mro__:
        if cls in RULES:
            return RULES[cls]
        if cls is Distribution:
            break
        if hasattr(cls, "cdf") and ("cdf" in cls.__dict__ or "icdf" in cls.__dict__):
            return _OWN_FUNCTIONS
    if is_discrete(law) and law.has_enumerate_support:
        return discrete.ENUMERATED
    raise ValueError(f"{name} must have a cdf or an icdf, but got {type(law).__name__}")


def _unchecked(law: Any) -> Any:
    """A shallow copy of `law`, and of the laws inside it, with validation off."""
    inner = {name: each for name, each in vars(law).items() if isinstance(each, Distribution)}
    copy = object.__new__(type(law))
    vars(copy).update(vars(law))
    vars(copy).update({name: _unchecked(each) for name, each in inner.items()})
    copy._validate_args = False
    return copy


def _is_monotone(transform: stock.Transform) -> bool:
    try:
        return transform.bijective and transform.sign is not None
    except NotImplementedError:
        return False


def _open_probability(p: Tensor) -> Tensor:
    limits = torch.finfo(p.dtype)
    return p.clamp(limits.tiny, 1 - limits.eps / 2)


def _inside(x: Tensor, low: Tensor | float, high: Tensor | float) -> Tensor:
    """Keep `x` far enough from finite edges that its distance from them survives rounding."""
    if not (isinstance(low, Tensor) or isinstance(high, Tensor)) and high - low == math.inf:
        if low == 0:
            return x.clamp_min(torch.finfo(x.dtype).tiny)
        if low == -high:
            return x
    limits = torch.finfo(x.dtype)
    if not (isinstance(low, Tensor) or isinstance(high, Tensor)) and (low, high) == (0, 1):
        return x.clamp(limits.tiny, 1 - limits.eps)
    low, high = ((x.new_zeros(()) + edge).detach() for edge in (low, high))
    low_size, high_size = (edge.abs().nan_to_num(0.0, 0.0) for edge in (low, high))
    low_margin = (limits.eps * low_size).clamp_min(limits.tiny)
    high_margin = (limits.eps * torch.maximum(low_size, high_size)).clamp_min(limits.tiny)
    return x.clamp(low + low_margin, high - high_margin)


def _search(law: Any, target: Tails) -> Tensor:
    """Invert `tails` by bisecting the floating-point numbers in order, one bit a step."""
    rule, goal = _rule(law), target.log_odds
    goal = goal.expand(torch.broadcast_shapes(goal.shape, law.batch_shape))
    with torch.no_grad():
        # Squares of the trial points must not overflow.
        reach, edges = torch.finfo(goal.dtype).max ** 0.5 / 1e3, rule.edges(law)
        ends = (_inside(torch.full_like(goal, end), *edges) for end in (-reach, reach))
        low, high = (_rank(end) for end in ends)
        for _ in range(8 * goal.element_size()):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            reached = rule.tails(law, _number(middle, goal.dtype)).log_odds >= goal
            low, high = torch.where(reached, low, middle), torch.where(reached, middle, high)
        x = _number(high, goal.dtype)
    found = rule.tails(law, x)
    slope = (found.log_lower + found.log_upper - law.log_prob(x)).exp().detach()
    what = f"the quantile of {type(law).__name__}"
    return attach_slopes(x, (goal - found.log_odds, first_order(lambda *_: slope, what)))


def _rank(x: Tensor) -> Tensor:
    """Integers in the order of the floating-point numbers."""
    bits = x.abs().view(torch.int64 if x.dtype == torch.float64 else torch.int32)
    return torch.where(x < 0, -bits, bits)


def _number(rank: Tensor, dtype: torch.dtype) -> Tensor:
    return rank.abs().view(dtype) * rank.sign()
