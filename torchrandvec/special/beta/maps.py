"""The maps between a point of `BetaOdds` and its log odds of probability, with their derivatives.

Arguments and results are float64, and `dtype` is the precision that the caller will keep. A value
comes with its slopes from one pass without a graph. For a higher derivative the slopes are formed
again, in differentiable operations.
"""

from functools import partial

import torch
from torch import Tensor

from ...core.backend import private_torch
from ...core.backend.device import needs_grad
from ...core.backend.kept_slopes import attach_kept_slopes
from ..branches import keeping_infinities
from . import pointwise, tabulated
from .effort import EFFORTS
from .log_odds import Point


def log_odds_at(s: Tensor, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """`log(P(S <= s) / P(S > s))` under `BetaOdds(a, b)`."""
    return keeping_infinities(partial(_map, dtype, False), s, a, b)


def point_at(log_odds: Tensor, a: Tensor, b: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """The inverse of `log_odds_at`."""
    return keeping_infinities(partial(_map, dtype, True), log_odds, a, b)


def _map(dtype: torch.dtype, inverse: bool, x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    inputs = (x, a, b)
    varying = max([0] + [place + 1 for place in range(3) if needs_grad(inputs[place])])
    evaluate = _operator if torch.compiler.is_compiling() else _evaluate
    count = 1 if _transformed() else 1 + varying
    value, *kept = evaluate(x.detach(), a.detach(), b.detach(), dtype, inverse, count).unbind()
    if not varying:
        return value

    def slopes(steepness: Tensor, *shifts: Tensor) -> list[Tensor]:
        if inverse:
            return [steepness.reciprocal(), *shifts]
        return [steepness, *(-steepness * shift for shift in shifts)]

    def recompute(value: Tensor, x: Tensor, a: Tensor, b: Tensor) -> list[Tensor]:
        s, log_odds = (value, x) if inverse else (x.expand(value.shape), value)
        point = Point(pointwise.law_for(s, a, b, EFFORTS[dtype]), s)
        shifts = point.shifts(varying - 1).unbind() if varying > 1 else ()
        return slopes(point.steepness(log_odds), *shifts)

    known = slopes(*kept) if kept else [None] * varying
    return attach_kept_slopes(value, inputs[:varying], known, recompute, *inputs[varying:])


def _transformed() -> bool:
    """Whether `torch.func` is at work, under which every slope must be differentiable."""
    return not torch.compiler.is_compiling() and private_torch.transforms_active()


def _evaluate(
    x: Tensor, a: Tensor, b: Tensor, dtype: torch.dtype, inverse: bool, count: int
) -> Tensor:
    effort = EFFORTS[dtype]
    points, pairs = (torch.broadcast_tensors(*each)[0].numel() for each in ((x, a, b), (a, b)))
    route = tabulated if tabulated.pays(points, pairs, effort) and not _transformed() else pointwise
    return route.evaluate(x, a, b, effort, inverse, count)


# Traced, the solver would unroll into a graph that takes minutes to compile. As a custom operator
# it is one node, which runs the eager code.
@torch.library.custom_op("torchrandvec::beta_map", mutates_args=())
def _operator(
    x: Tensor, a: Tensor, b: Tensor, dtype: torch.dtype, inverse: bool, count: int
) -> Tensor:
    return _evaluate(x, a, b, dtype, inverse, count).contiguous()


@_operator.register_fake
def _(x: Tensor, a: Tensor, b: Tensor, dtype: torch.dtype, inverse: bool, count: int) -> Tensor:
    return x.new_empty((count, *torch.broadcast_tensors(x, a, b)[0].shape))


@_operator.register_vmap
def _(_: object, axes: tuple[int | None, ...], *arguments: Tensor) -> tuple[Tensor, int]:
    last = (t[..., None] if i is None else t.movedim(i, -1) for t, i in zip(arguments[:3], axes))
    result = _operator(*last, *arguments[3:])
    return result, result.dim() - 1
