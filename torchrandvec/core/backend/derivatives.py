"""Attaching exact derivatives to a value that was computed without a graph."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from . import private_torch
from .device import is_traced, needs_grad

Slope: TypeAlias = Callable[..., Tensor]
Pullback: TypeAlias = Callable[..., Tensor]


def attach_slopes(
    value: Tensor, *inputs: tuple[Tensor, Slope], saved: Sequence[Tensor] = ()
) -> Tensor:
    """Give an elementwise result its derivative in each input.

    Each of `inputs` is a tensor that broadcasts to `value`, with a function that returns the
    derivative of `value` in it, called as `slope(value, *tensors, *saved)` and only if that
    derivative is asked for. A slope written in differentiable operations gives higher derivatives
    too; wrap any other in `first_order`. The tensors `saved` carry no gradient.
    """
    tensors, slopes = zip(*inputs) if inputs else ((), ())
    if not needs_grad(*tensors):
        return value
    return _attach(_Slopes(slopes), value, tensors, saved, False)


def attach_pullbacks(
    value: Tensor,
    *inputs: tuple[Tensor, Pullback],
    saved: Sequence[Tensor] = (),
    first_order: str | None = None,
    fresh: bool = False,
) -> Tensor:
    """Give a vector or a matrix its derivative in each input.

    Args:
        value: the result.
        inputs: each a tensor and a function that turns a gradient in `value` into one in that
            tensor, or in an expansion of it. It is called as `pullback(grad, *tensors, *saved)`,
            only if that derivative is asked for, and uses `grad` in differentiable operations.
        saved: further tensors for the pullbacks, which carry no gradient. A pullback must close
            over no tensor, since a traced graph would keep that tensor's first value.
        first_order: a name for the result, if differentiating the pullbacks would not give its
            second derivative. Asking for that then raises.
        fresh: whether nothing else holds `value`, which then need not be copied.
    """
    tensors, pullbacks = zip(*inputs) if inputs else ((), ())
    if not needs_grad(*tensors):
        return value
    return _attach(_Pullbacks(pullbacks, first_order), value, tensors, saved, fresh)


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
    if private_torch.forward_mode_depth() > 1:
        raise NotImplementedError(
            "forward-mode differentiation of a forward-mode derivative is not provided here; "
            "torch.func.hessian, which is jacfwd of jacrev, is"
        )


class _Pullbacks:
    """The derivative in each input, backward and forward. `saved` is what `keep` returned."""

    def __init__(self, functions: tuple[Pullback, ...], first_order: str | None = None) -> None:
        self.functions, self.first_order = functions, first_order

    def keep(self, output: Tensor, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        return tensors

    def pull(self, index: int, grad: Tensor, saved: Sequence[Tensor]) -> Tensor:
        if self.first_order is None or not needs_grad(*saved):
            return _summed_like(self.functions[index](grad, *saved), saved[index])
        pulled = self.functions[index](grad, *(each.detach() for each in saved))
        # The refusal is a zero added on, since the derivative in `grad` stays exact.
        sources = saved[: len(self.functions)]
        refusal = no_second_derivative(pulled.new_zeros(()), self.first_order, *sources)
        return pulled.sum_to_size(saved[index].shape) + refusal

    def push(self, index: int, tangent: Tensor, saved: Sequence[Tensor], zero: Tensor) -> Tensor:
        """The transpose of the pullback, which is linear in its gradient."""
        fixed = saved if self.first_order is None else [each.detach() for each in saved]

        def pull(grad: Tensor) -> Tensor:
            return self.functions[index](grad, *fixed).sum_to_size(saved[index].shape)

        pushed = torch.func.vjp(pull, zero)[1](tangent)[0]
        if self.first_order is None:
            return pushed
        sources = saved[: len(self.functions)]
        return pushed + no_second_derivative(pushed.new_zeros(()), self.first_order, *sources)


class _Slopes(_Pullbacks):
    """Both directions are one product with the slope, which may use the result."""

    def keep(self, output: Tensor, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        return (output, *tensors)

    def pull(self, index: int, grad: Tensor, saved: Sequence[Tensor]) -> Tensor:
        return _summed_like(grad * self.functions[index](*saved), saved[1 + index])

    def push(self, index: int, tangent: Tensor, saved: Sequence[Tensor], zero: Tensor) -> Tensor:
        return tangent * self.functions[index](*saved)


def _summed_like(grad: Tensor, tensor: Tensor) -> Tensor:
    return grad if grad.shape == tensor.shape else grad.sum_to_size(tensor.shape)


def _attach(
    rule: _Pullbacks, value: Tensor, inputs: Sequence[Tensor], saved: Sequence[Tensor], fresh: bool
) -> Tensor:
    if not is_traced():
        return _AttachEagerly.apply(rule, (value, fresh, saved), *inputs)
    function = _Attach if torch.compiler.is_compiling() else _AttachWithTangents
    return function.apply(rule, value.detach(), *inputs, *saved)


class _Attach(torch.autograd.Function):
    """A function of `(rule, value, *tensors)` that returns `value`, with the rule's derivatives."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return inputs[1].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.rule = inputs[0]
        ctx.save_for_backward(*inputs[0].keep(output, inputs[2:]))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        rule, saved = ctx.rule, ctx.saved_tensors
        grads = [
            rule.pull(index, grad, saved) if needed and index < len(rule.functions) else None
            for index, needed in enumerate(ctx.needs_input_grad[2:])
        ]
        return (None, None, *grads)


class _AttachEagerly(torch.autograd.Function):
    """Takes its context in `forward`: a third of the overhead, but no `torch.func`.

    The value and the saved tensors come in a tuple, which autograd does not look into.
    """

    @staticmethod
    def forward(
        ctx: Any, rule: _Pullbacks, boxed: tuple[Tensor, bool, Sequence[Tensor]], *inputs: Tensor
    ) -> Tensor:
        value, fresh, saved = boxed
        output = value if fresh else value.clone()
        ctx.rule = rule
        ctx.save_for_backward(*rule.keep(output, (*inputs, *saved)))
        return output

    backward = staticmethod(_Attach.backward)


class _AttachWithTangents(_Attach):
    """Adds forward mode, which `torch.compile` cannot trace."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _Attach.setup_context(ctx, inputs, output)
        ctx.save_for_forward(*inputs[0].keep(output, inputs[2:]))
        ctx.set_materialize_grads(False)
        ctx.result = output.shape, output.dtype, output.device

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        return _Attach.backward(ctx, grad)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        refuse_nested_forward_mode()
        shape, dtype, device = ctx.result
        total = zero = torch.zeros(shape, dtype=dtype, device=device)
        for index, tangent in enumerate(tangents[2 : 2 + len(ctx.rule.functions)]):
            if tangent is not None:
                total = total + ctx.rule.push(index, tangent, ctx.saved_tensors, zero)
        return total
