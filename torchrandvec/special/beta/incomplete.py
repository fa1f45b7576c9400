"""The regularised incomplete beta function and its inverse."""

import torch
from torch import Tensor

from ...core.calls import public_call
from ...core.parameters import TensorLike
from ..arguments import PROBABILITY, SHAPE, checked
from ..branches import Formula, either
from ..tails import probability_of
from .log_odds import odds_unit
from .maps import log_odds_at, point_at


@public_call
def betainc(a: TensorLike, b: TensorLike, x: TensorLike) -> Tensor:
    """`P(X <= x)` for `X ~ Beta(a, b)`: the integral of `t^(a-1) (1-t)^(b-1) / B(a, b)` up to `x`.

    Args:
        a: the first shape, positive.
        b: the second shape, positive.
        x: points from 0 to 1.

    Example:
        >>> rv.special.betainc(2, 3, [0.0, 0.5, 1.0])
        tensor([0.0000, 0.6875, 1.0000])
    """
    a, b, x = checked(a=(a, SHAPE), b=(b, SHAPE), x=(x, PROBABILITY))
    return _apart_from_ends(_cdf_at_ends, _cdf, x, a, b)


@public_call
def betaincinv(a: TensorLike, b: TensorLike, p: TensorLike) -> Tensor:
    """The `x` with `betainc(a, b, x) = p`.

    Args:
        a: the first shape, positive.
        b: the second shape, positive.
        p: probabilities from 0 to 1.

    Example:
        >>> rv.special.betaincinv(2, 3, 0.6875)
        tensor(0.5000)
    """
    a, b, p = checked(a=(a, SHAPE), b=(b, SHAPE), p=(p, PROBABILITY))
    return _apart_from_ends(_icdf_at_ends, _icdf, p, a, b)


def beta_log_odds(odds: Tensor, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """`log(P(X <= x) / P(X > x))` for `X ~ Beta(a, b)` at `odds = x / (1 - x)`.

    The result is float64, and as precise as `dtype`.
    """
    a, b = a.double(), b.double()
    return log_odds_at((odds.double() / odds_unit(a, b)).log(), a, b, dtype)


def beta_logit(
    log_odds: Tensor, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float64
) -> Tensor:
    """`log(x / (1 - x))` at the Beta(a, b) quantile with these log odds, likewise."""
    a, b = a.double(), b.double()
    return point_at(log_odds.double(), a, b, dtype) + odds_unit(a, b).log()


def _apart_from_ends(at_ends: Formula, inside: Formula, point: Tensor, *shapes: Tensor) -> Tensor:
    point = torch.broadcast_tensors(point, *shapes)[0]
    wide = (each.double() for each in (point, *shapes))
    return either((point == 0) | (point == 1), at_ends, inside, *wide).to(point.dtype)


def _cdf(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return probability_of(beta_log_odds(x / (1 - x), a, b))


def _icdf(p: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return probability_of(beta_logit(p.logit(), a, b))


def _cdf_at_ends(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """0 or 1, with the right slope: zero, infinite, or the other shape where the near one is 1."""
    sign, near, far = _seen_from_end(x, a, b)
    return x.detach() + sign * far * (sign * (x - x.detach())) ** near + 0 * (a + b)


def _icdf_at_ends(p: Tensor, a: Tensor, b: Tensor) -> Tensor:
    sign, near, far = _seen_from_end(p, a, b)
    return p.detach() + sign / far * (sign * (p - p.detach())) ** (1 / near) + 0 * (a + b)


def _seen_from_end(end: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    first, a, b = end == 0, a.detach(), b.detach()
    return 2 * first.to(a.dtype) - 1, torch.where(first, a, b), torch.where(first, b, a)
