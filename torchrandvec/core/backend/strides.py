"""Seeing through the broadcasting that a stock distribution applies to its parameters."""

from torch import Tensor

from .device import is_traced, needs_grad


def unexpanded(tensor: Tensor) -> Tensor:
    """`tensor` with size 1 on the axes that only repeat it, so that work on it is done once.

    A gradient would then reach only the first of the repeats, and a trace would keep the layout of
    its first input, so in both cases the tensor stays as it is.
    """
    if is_traced() or needs_grad(tensor) or all(tensor.stride()):
        return tensor
    return tensor[tuple(slice(None) if step else slice(1) for step in tensor.stride())]
