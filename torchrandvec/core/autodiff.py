"""Attaching exact derivatives to values that were computed without a graph."""

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from . import compat
from .device import is_traced, needs_grad

Slope: TypeAlias = Callable[..., Tensor]


def attach_slopes(value: Tensor, *inputs: tuple[Tensor, Slope]) -> Tensor:
    """Give an elementwise result its derivative in each input.

    Each of `inputs` is a tensor that broadcasts to `value`, with a function that returns the
    derivative of `value` in it, called as `slope(value, *tensors)` and only if that derivative is
    asked for. A slope written in differentiable operations gives higher derivatives too; wrap
    any other in `first_order`.
    """
    tensors = [tensor for tensor, _ in inputs]
    if not needs_grad(*tensors):
        return value
    rule = _Rule(tuple(slope for _, slope in inputs))
    if not is_traced():
        return _AttachEagerly.apply(rule, (value,), *tensors)
    function = _Attach if torch.compiler.is_compiling() else _AttachWithTangents
    return function.apply(rule, value.detach(), *tensors)


def first_order(slope: Slope, what: str) -> Slope:
    """Evaluate `slope` without a graph, and make a second derivative of `what` raise."""

    def guarded(*tensors: Tensor) -> Tensor:
        return no_second_derivative(slope(*(each.detach() for each in tensors)), what, *tensors)

    return guarded


def no_second_derivative(gradient: Tensor, what: str, *sources: Tensor) -> Tensor:
    """Mark a gradient computed from detached `sources`, so that differentiating it raises.

    torch's `once_differentiable` stays silent when the incoming gradient is a constant.
    """
    if torch.compiler.is_compiling() or not needs_grad(*sources):
        return gradient

    def refuse(*_: Tensor) -> Tensor:
        raise NotImplementedError(f"the second derivative of {what} is not provided")

    return attach_slopes(gradient, *((source, refuse) for source in sources))


def refuse_nested_forward_mode() -> None:
    """For a custom `jvp`, which torch treats as a constant when it differentiates forward again."""
    if compat.forward_mode_depth() > 1:
        raise NotImplementedError(
            "forward-mode differentiation of a forward-mode derivative is not provided here; "
            "torch.func.hessian, which is jacfwd of jacrev, is"
        )


class _Rule:
    """Holds the slopes, since `torch.func` would take a bare tuple for several inputs."""

    def __init__(self, slopes: tuple[Slope, ...]) -> None:
        self.slopes = slopes


class GivenValue(torch.autograd.Function):
    """A function of `(rule, value, *tensors)` that returns `value`; a subclass adds derivatives."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return inputs[1].clone()


class _Attach(GivenValue):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.slopes = inputs[0].slopes
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        value, *tensors = ctx.saved_tensors
        grads = [
            (grad * slope(value, *tensors)).sum_to_size(tensor.shape) if needed else None
            for slope, tensor, needed in zip(ctx.slopes, tensors, ctx.needs_input_grad[2:])
        ]
        return (None, None, *grads)


class _AttachEagerly(torch.autograd.Function):
    """Takes its context in `forward`: a third of the overhead, but no `torch.func`."""

    @staticmethod
    def forward(ctx: Any, rule: _Rule, boxed: tuple[Tensor], *tensors: Tensor) -> Tensor:
        output = boxed[0].clone()
        ctx.slopes = rule.slopes
        ctx.save_for_backward(output, *tensors)
        return output

    backward = staticmethod(_Attach.backward)


class _AttachWithTangents(_Attach):
    """Adds forward mode, which `torch.compile` cannot trace."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _Attach.setup_context(ctx, inputs, output)
        ctx.save_for_forward(output, *inputs[2:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        return _Attach.backward(ctx, grad)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        refuse_nested_forward_mode()
        value, *tensors = ctx.saved_tensors
        total = torch.zeros_like(value)
        for slope, tangent in zip(ctx.slopes, tangents[2:]):
            if tangent is not None:
                total = total + tangent * slope(value, *tensors)
        return total
