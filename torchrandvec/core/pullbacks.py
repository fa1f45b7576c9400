"""Attaching exact derivatives to a vector or matrix that was computed without a graph."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .autodiff import GivenValue, no_second_derivative, refuse_nested_forward_mode
from .device import is_traced, needs_grad

Pullback: TypeAlias = Callable[..., Tensor]


def attach_pullbacks(
    value: Tensor,
    *inputs: tuple[Tensor, Pullback],
    saved: Sequence[Tensor] = (),
    first_order: str | None = None,
) -> Tensor:
    """Give a result its derivative in each input, where `attach_slopes` serves elementwise ones.

    Args:
        value: the result.
        inputs: each a tensor and a function that turns a gradient in `value` into one in that
            tensor, or in an expansion of it. It is called as `pullback(grad, *tensors, *saved)`,
            only if that derivative is asked for, and uses `grad` in differentiable operations.
        saved: further tensors for the pullbacks, which carry no gradient.
        first_order: a name for the result, if differentiating the pullbacks would not give its
            second derivative. Asking for that then raises.
    """
    tensors = [tensor for tensor, _ in inputs]
    if not needs_grad(*tensors):
        return value
    rule = _Rule(tuple(pullback for _, pullback in inputs), first_order)
    if not is_traced():
        return _AttachEagerly.apply(rule, (value,), *tensors, *saved)
    function = _Attach if torch.compiler.is_compiling() else _AttachWithTangents
    return function.apply(rule, value.detach(), *tensors, *saved)


class _Rule:
    def __init__(self, pullbacks: tuple[Pullback, ...], first_order: str | None) -> None:
        self.pullbacks, self.first_order = pullbacks, first_order

    def pull(self, index: int, grad: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        if self.first_order is not None and needs_grad(*tensors):
            tensors = [each.detach() for each in tensors]
        return self.pullbacks[index](grad, *tensors).sum_to_size(tensors[index].shape)

    def guard(self, derivative: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        """The refusal is a zero added on, since the derivative in `grad` stays exact."""
        sources = tensors[: len(self.pullbacks)]
        if self.first_order is None or not needs_grad(*sources):
            return derivative
        zero = derivative.new_zeros(())
        return derivative + no_second_derivative(zero, self.first_order, *sources)


class _Attach(GivenValue):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.rule = inputs[0]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        rule, tensors = ctx.rule, ctx.saved_tensors
        plain = not needs_grad(*tensors)
        grads = [None] * len(tensors)
        for index, pullback in enumerate(rule.pullbacks):
            if ctx.needs_input_grad[2 + index] and plain:
                grads[index] = pullback(grad, *tensors).sum_to_size(tensors[index].shape)
            elif ctx.needs_input_grad[2 + index]:
                grads[index] = rule.guard(rule.pull(index, grad, tensors), tensors)
        return (None, None, *grads)


class _AttachEagerly(torch.autograd.Function):
    """Takes its context in `forward`: a third of the overhead, but no `torch.func`."""

    @staticmethod
    def forward(ctx: Any, rule: _Rule, boxed: tuple[Tensor], *tensors: Tensor) -> Tensor:
        ctx.rule = rule
        ctx.save_for_backward(*tensors)
        return boxed[0].clone()

    backward = staticmethod(_Attach.backward)


class _AttachWithTangents(_Attach):
    """Adds forward mode, as the transpose of the pullbacks. `torch.compile` cannot trace it."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _Attach.setup_context(ctx, inputs, output)
        ctx.save_for_forward(*inputs[2:])
        ctx.set_materialize_grads(False)
        ctx.result = output.shape, output.dtype

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        return _Attach.backward(ctx, grad)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        refuse_nested_forward_mode()
        rule, tensors = ctx.rule, ctx.saved_tensors
        total = zero = torch.zeros(ctx.result[0], dtype=ctx.result[1], device=tensors[0].device)
        for index, tangent in enumerate(tangents[2 : 2 + len(rule.pullbacks)]):
            if tangent is not None:
                transpose = torch.func.vjp(lambda g, i=index: rule.pull(i, g, tensors), zero)[1]
                total = total + transpose(tangent)[0]
        return rule.guard(total, tensors)
