"""Scoring `n` values under `K` sets of parameters in the memory of the `n x K` result.

A score that is linear in some features of the value is one matrix product. Its terms cancel, so it
is taken in float64. Where that is not enough, the direct formula runs in blocks.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Size, Tensor

from ..backend.device import is_traced, needs_grad, on_host
from ..parameters import broadcast_shapes
from .products import inner

Expansion = Callable[..., tuple[Tensor, Tensor]]

BLOCK_ELEMENTS = 1 << 19  # half the usual, since the backward pass of a block holds more
_FEWEST_PAIRS = 2048
_FEWEST_USES = 4
_MOST_BLOCKS_ON_A_DEVICE = 16
# Terms of this size leave an absolute error of 1e-6 or 1e-11.
_LARGEST_TERMS = {torch.float32: 1e10, torch.float64: 1e5}


def crossed(values: Size, parameters: Size) -> bool:
    """Whether these batch shapes pair each of many values with several sets of parameters."""
    if min(values.numel(), parameters.numel()) < _FEWEST_USES:
        return False
    pairs = broadcast_shapes({"value": values, "the parameters": parameters}).numel()
    return pairs >= max(_FEWEST_PAIRS, _FEWEST_USES * max(values.numel(), parameters.numel()))


def score_pairs(
    expansion: Expansion | None,
    direct: Callable[..., Tensor],
    value: Tensor,
    *parameters: Tensor,
    shapes: tuple[Size, Size],
    cost: int,
) -> Tensor:
    """`direct(value, *parameters)`, for batch `shapes` of the two that are `crossed`.

    Args:
        expansion: given the same tensors in float64, it returns features of the value and
            coefficients, whose inner product over the last axis is the score.
        direct: the formula that does not cancel. It must close over no tensor.
        cost: how many numbers a temporary of `direct` holds for each pair.
    """
    dtype = value.dtype
    if expansion is not None and (dtype == torch.float32 or on_host(value)):
        features, coefficients = expansion(value.double(), *(each.double() for each in parameters))
        if not on_host(value) or _largest_terms(features, coefficients) <= _LARGEST_TERMS[dtype]:
            return inner(features, coefficients).to(dtype)
    if is_traced():
        return direct(value, *parameters)
    own, theirs = shapes
    free = [axis for axis in range(-len(own), 0) if axis < -len(theirs) or theirs[axis] == 1]
    axis = max(free, key=lambda each: own[each])
    pairs = broadcast_shapes({"value": own, "the parameters": theirs}).numel()
    count = -(-pairs * cost // BLOCK_ELEMENTS)
    count = count if on_host(value) else min(count, cost, _MOST_BLOCKS_ON_A_DEVICE)
    blocks = value.chunk(count, len(own) + axis)
    if len(blocks) > 1 and needs_grad(value, *parameters):
        return torch.cat([_Recomputed.apply(direct, each, *parameters) for each in blocks], axis)
    return torch.cat([direct(each, *parameters) for each in blocks], axis)


def side_by_side(*parts: Tensor) -> Tensor:
    """Join vectors whose batch axes broadcast. The result has its batch innermost in memory."""
    shape = broadcast_shapes({str(i): part.shape[:-1] for i, part in enumerate(parts)})
    return torch.cat([part.expand(*shape, -1).movedim(-1, 0) for part in parts]).movedim(0, -1)


def _largest_terms(features: Tensor, coefficients: Tensor) -> float:
    rows = features.detach().reshape(-1, features.shape[-1])
    sizes = torch.maximum(rows.amax(0), -rows.amin(0))
    return (coefficients.detach().abs() @ sizes).max().item()


class _Recomputed(torch.autograd.Function):
    """`function(*tensors)`, which keeps no temporary and runs again for its derivatives."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*tensors)
        return function(*tensors)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        needed, again = ctx.needs_input_grad[1:], torch.is_grad_enabled()
        with torch.enable_grad():
            # Through a view, an input made from another input does not count twice.
            tensors = [each.view_as(each) for each in ctx.saved_tensors]
            result = ctx.function(*tensors)
        wanted = [each for each, need in zip(tensors, needed) if need]
        grads = iter(torch.autograd.grad(result, wanted, grad, create_graph=again))
        return (None, *(next(grads) if need else None for need in needed))
