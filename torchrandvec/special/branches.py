"""Choosing between two formulas for each element."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.backend.device import needs_grad, on_host, tuned
from ..core.validation import surely_finite

Formula = Callable[..., Tensor]
_WORTH_GATHERING = 128


def either(mask: Tensor, where_true: Formula, where_false: Formula, *arguments: Tensor) -> Tensor:
    """`where(mask, where_true(*arguments), where_false(*arguments))`, safe to differentiate.

    The arguments broadcast to `mask`. Where a formula is not taken, it is either skipped or given
    one half for every argument, at which it must be finite.
    """
    if on_host(mask):
        count = int(mask.count_nonzero())
        if count in (0, mask.numel()):
            return (where_true if count else where_false)(*arguments)
        if mask.numel() >= _WORTH_GATHERING and tuned(*arguments):
            result = overwrite(arguments[0].new_empty(mask.shape), mask, where_true, *arguments)
            return overwrite(result, ~mask, where_false, *arguments)
    if not needs_grad(*arguments):
        return torch.where(mask, where_true(*arguments), where_false(*arguments))
    first = where_true(*(torch.where(mask, each, 0.5) for each in arguments))
    second = where_false(*(torch.where(mask, 0.5, each) for each in arguments))
    return torch.where(mask, first, second)


def keeping_infinities(formula: Formula, x: Tensor, *parameters: Tensor) -> Tensor:
    """`formula(x, *parameters)`, except that an infinite `x` maps to itself."""
    if surely_finite(x):
        return formula(x, *parameters)
    infinite = x.isinf()
    return torch.where(infinite, x.detach(), formula(torch.where(infinite, 0.0, x), *parameters))


def overwrite(result: Tensor, mask: Tensor, formula: Formula, *arguments: Tensor) -> Tensor:
    """Put `formula` into `result` where `mask` holds, evaluating it only there. For the host."""
    index = mask.reshape(-1).nonzero()[:, 0]
    if not len(index):
        return result
    first, *others = arguments
    chosen = [t.reshape(()) if t.numel() == 1 else t.expand(mask.shape).take(index) for t in others]
    values = formula(first.expand(mask.shape).take(index), *chosen)
    result = result.contiguous()
    result.view(-1).index_copy_(0, index, values.to(result.dtype))
    return result
