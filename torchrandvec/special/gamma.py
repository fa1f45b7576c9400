"""The regularised incomplete gamma function and its inverse.

A Gamma(a) variable is `b` times the odds of a Beta(a, b) variable, in the limit of large `b`.
"""

import torch
from torch import Tensor

from ..core.backend.device import tuned
from ..core.calls import public_call
from ..core.parameters import TensorLike
from .arguments import NON_NEGATIVE, PROBABILITY, SHAPE, checked
from .beta.maps import log_odds_at, point_at
from .branches import Formula, either
from .tails import probability_of

# The limit is reached to rounding for shapes and points up to 1e70.
_LARGE_SHAPE = 2.0**300


@public_call
def gammainc(a: TensorLike, x: TensorLike) -> Tensor:
    """`P(X <= x)` for `X ~ Gamma(a, 1)`: the integral of `t^(a-1) exp(-t) / Gamma(a)` up to `x`.

    Args:
        a: positive shapes.
        x: non-negative points.

    Example:
        >>> a = torch.tensor(2.5, requires_grad=True)
        >>> torch.autograd.grad(rv.special.gammainc(a, 2.0), a)
        (tensor(-0.2746),)
    """
    a, x = checked(a=(a, SHAPE), x=(x, NON_NEGATIVE))
    return _apart_from_zero(_cdf_at_zero, _cdf, x, a)


@public_call
def gammaincinv(a: TensorLike, p: TensorLike) -> Tensor:
    """The `x` with `gammainc(a, x) = p`; zero where it underflows the dtype.

    Args:
        a: positive shapes.
        p: probabilities from 0 to 1.

    Example:
        >>> rv.special.gammaincinv(4, [0.05, 0.5, 0.95])
        tensor([1.3663, 3.6721, 7.7537])
    """
    a, p = checked(a=(a, SHAPE), p=(p, PROBABILITY))
    return _apart_from_zero(_icdf_at_zero, _icdf, p, a)


def gamma_log_odds(x: Tensor, a: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """`log(P(X <= x) / P(X > x))` for `X ~ Gamma(a, 1)`: float64, as precise as `dtype`."""
    a = a.double()
    s = (x.double() / a.detach().clamp_min(1)).log()
    return log_odds_at(s, a, a.new_full((), _LARGE_SHAPE), dtype)


def gamma_point(log_odds: Tensor, a: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """The inverse of `gamma_log_odds`."""
    a = a.double()
    s = point_at(log_odds.double(), a, a.new_full((), _LARGE_SHAPE), dtype)
    unit = a.detach().clamp_min(1)
    return s.exp_().mul_(unit) if tuned(s) else s.exp() * unit


def _apart_from_zero(at_zero: Formula, elsewhere: Formula, point: Tensor, a: Tensor) -> Tensor:
    point = torch.broadcast_tensors(point, a)[0]
    return either(point == 0, at_zero, elsewhere, point.double(), a.double()).to(point.dtype)


def _cdf(x: Tensor, a: Tensor) -> Tensor:
    return probability_of(gamma_log_odds(x, a))


def _icdf(p: Tensor, a: Tensor) -> Tensor:
    return gamma_point(p.logit(), a)


def _cdf_at_zero(x: Tensor, a: Tensor) -> Tensor:
    """Zero, with the right slope: 0, 1 or infinity."""
    return x ** a.detach() + 0 * a


def _icdf_at_zero(p: Tensor, a: Tensor) -> Tensor:
    return p ** (1 / a.detach()) + 0 * a
