"""Sums over the ranks of a `torch.distributed` group."""

from typing import Any

import torch
import torch.distributed
from torch import Tensor


def sum_over_ranks(tensor: Tensor, group: Any) -> Tensor:
    """A new tensor with the sum of every rank's; the gradient is that of the ranks' summed loss."""
    return _SumOverRanks.apply(tensor, group)


class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, group: Any) -> Tensor:
        ctx.group = group
        total = tensor.clone(memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return sum_over_ranks(grad, ctx.group), None
