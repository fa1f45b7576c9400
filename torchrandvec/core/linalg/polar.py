"""The orthonormal factor `Q` of `X = Q P`, with derivatives that survive repeated singular values.

Autograd through an SVD divides by differences of singular values. The factor itself moves by
`dQ = Q W + (I - Q Q') dX inverse(P)`, where the skew `W` solves `P W + W P = Q' dX - dX' Q`, and
that divides only by their sums.
"""

from typing import Any

import torch
from torch import Tensor

from .. import linalg
from ..backend.derivatives import refuse_nested_forward_mode
from ..backend.device import needs_grad
from .products import exact_matmul
from .solvers import eigh


def polar_frame(matrix: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns; NaN where `matrix` is not finite."""
    if not needs_grad(matrix):
        return _Frame.forward(matrix)
    return (_Frame if torch.compiler.is_compiling() else _FrameWithTangents).apply(matrix)


def refine_frame(frame: Tensor) -> Tensor:
    """One Newton-Schulz step, in float64, which squares the error of nearly orthonormal columns."""
    stack = frame.reshape(-1, *frame.shape[-2:]).double()
    identity = linalg.identity_like(stack)
    step = torch.baddbmm(identity, stack.mT, stack, beta=1.5, alpha=-0.5)
    return (stack @ step).view(frame.shape)


def split_finite(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix that LAPACK will not raise on, and 0 or NaN for each to add to the result."""
    poison = (matrix.detach() * 0).sum((-2, -1), keepdim=True)
    return torch.where(poison == 0, matrix, 0), poison


def _frame_derivative(matrix: Tensor, frame: Tensor, change: Tensor) -> Tensor:
    """`dQ` for `dX = change`. The map is its own adjoint, so it serves both modes."""
    root, inside = linalg.symmetrize(frame.mT @ matrix), frame.mT @ change
    turn = frame @ _solve_skew(root, 2 * inside)
    if matrix.shape[-2] == matrix.shape[-1]:
        return turn
    return turn + (change - frame @ inside) @ torch.linalg.inv_ex(root).inverse


def _solve_skew(root: Tensor, right: Tensor) -> Tensor:
    """The `W` for which `root W + W root` is the skew part of `right`."""
    if torch.compiler.is_compiling() or not needs_grad(root, right):
        return _SkewSolve.forward(root, right)
    return _SkewSolve.apply(root, right)


class _Frame(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor) -> Tensor:
        safe, poison = split_finite(matrix)
        left, _, right = torch.linalg.svd(safe, full_matrices=False)
        return exact_matmul(left, right) + poison

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        matrix, frame = ctx.saved_tensors
        return _frame_derivative(matrix, frame, grad)


class _FrameWithTangents(_Frame):
    """Adds forward mode, which `torch.compile` cannot trace."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        _Frame.setup_context(ctx, inputs, output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        refuse_nested_forward_mode()
        return _Frame.backward(ctx, tangent)


class _SkewSolve(torch.autograd.Function):
    """Its derivatives are solves of the same kind, so every order exists."""

    generate_vmap_rule = True

    @staticmethod
    def forward(root: Tensor, right: Tensor) -> Tensor:
        safe, poison = split_finite(root)
        values, axes = eigh(safe)
        # The diagonal of a skew matrix is zero, even where a singular value is.
        sums = values[..., :, None] + values[..., None, :]
        sums = torch.where(linalg.identity_like(root) == 1, 1, sums)
        rotated = axes.mT @ right @ axes
        return axes @ ((rotated - rotated.mT) / (2 * sums)) @ axes.mT + poison

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        root, skew = ctx.saved_tensors
        solved = _solve_skew(root, grad)
        return solved @ skew + skew @ solved, solved

    @staticmethod
    def jvp(ctx: Any, root_tangent: Tensor, right_tangent: Tensor) -> Tensor:
        refuse_nested_forward_mode()
        root, skew = ctx.saved_tensors
        return _solve_skew(root, right_tangent - root_tangent @ skew - skew @ root_tangent)
