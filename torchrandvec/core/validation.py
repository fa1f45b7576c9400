"""Refusals that name the argument, what was expected and what came."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import constraints as stock

from .backend import private_torch
from .backend.checks import expect
from .backend.device import on_host, without_graph
from .constraints import ROUNDING, Constraint, PositiveDefinite, PositiveOrInfinite

_HALF_ROUNDING = 2.0**-6
_PRINTED_STEP = 1e-4  # torch and most papers print four decimals
_SHOWN_ENTRIES = 16


def validating(validate_args: bool | None = None) -> bool:
    """Whether to check values: the caller's choice, or else torch's and Pyro's global switch."""
    return private_torch.default_validation() if validate_args is None else validate_args


def require(
    name: str, value: Tensor, constraint: stock.Constraint, factor: Tensor | None = None
) -> None:
    """Raise `ValueError` unless `value` is finite and every event of it meets `constraint`.

    Given `linalg.cholesky(value)` as `factor`, a positive definite matrix is not factored again.
    """
    if value.numel() == 0:
        return
    if not on_host(value):
        value = value.detach()
    elif _surely_within(value := without_graph(value), constraint, factor):
        return
    if not isinstance(constraint, PositiveOrInfinite):
        require_finite(name, value)
    if isinstance(constraint, Constraint):
        expect(constraint.check(value), lambda: _explain(name, value, constraint))
    elif not _is_real(constraint):
        require_that(name, value, constraint.check(value), _describe(constraint))


def _explain(name: str, value: Tensor, constraint: Constraint) -> None:
    """Name the condition that fails, unless the way that `value` was rounded accounts for it."""
    tolerance = _rounding_of(value, constraint.event_dim)
    for phrase, met in constraint.conditions(value, tolerance).items():
        if not private_torch.all_true(met):
            _refuse(name, value, met, phrase)


def require_finite(name: str, value: Tensor) -> None:
    """Raise `ValueError` if `value` holds NaN or an infinity."""
    if not surely_finite(value):
        require_that(name, value, value.isfinite(), "finite, with no NaN")


def surely_finite(value: Tensor) -> bool:
    """A one-pass test on the host. False means only "check", since a sum can overflow."""
    return on_host(value) and _sum_is_finite(value)


def require_that(name: str, value: Tensor, met: Tensor, expected: str) -> None:
    """Raise "`name` must be `expected`" unless `met`, which has one entry per event, all holds.

    On a device the error comes when the public call ends, so that all its checks share one wait.
    """
    expect(met, lambda: _refuse(name, value, met, expected))


def require_all(met: Tensor, message: Callable[[], str]) -> None:
    """`require_that` with a message of the caller's, which is only made if it is needed."""

    def refuse() -> None:
        raise ValueError(message())

    expect(met, refuse)


def _refuse(name: str, value: Tensor, met: Tensor, expected: str) -> None:
    index = tuple(met.logical_not().nonzero()[0].tolist())
    fits = value.shape[: met.dim()] == met.shape
    where = f" at index {index}" if index else ""
    raise ValueError(
        f"{name} must be {expected}, but got {_show(value[index] if fits else value)}{where}"
    )


def require_shape(name: str, value: Tensor, *trailing: int | str) -> None:
    """Raise `ValueError` unless the shape ends in `trailing`.

    A letter stands for any positive size, the same wherever it occurs: `"d", "d"` is square.
    """
    fits = value.dim() >= len(trailing)
    letters: dict[str, int] = {}
    for size, wanted in zip(reversed(value.shape), reversed(trailing)):
        if isinstance(wanted, str):
            fits = fits and size > 0 and letters.setdefault(wanted, size) == size
        else:
            fits = fits and size == wanted
    if not fits:
        expected = ", ".join(["...", *map(str, trailing)])
        raise ValueError(f"{name} must have shape ({expected}), but got {tuple(value.shape)}")


def _surely_within(value: Tensor, constraint: stock.Constraint, factor: Tensor | None) -> bool:
    """The fewest operations that clear a valid value on the host. False means only "check"."""
    if factor is not None and isinstance(constraint, PositiveDefinite):
        return _sum_is_finite(factor) and constraint.surely_holds_if_factored(value)
    if isinstance(constraint, Constraint):
        return (constraint.bounded or _sum_is_finite(value)) and constraint.surely_holds(value)
    if type(constraint) in (stock.greater_than, stock.greater_than_eq) and not value.dim():
        bound = constraint.lower_bound  # type: ignore[attr-defined]
        return isinstance(bound, float) and bound < value.item() < math.inf
    return False


def _sum_is_finite(value: Tensor) -> bool:
    return math.isfinite(without_graph(value).sum().item())


def _rounding_of(value: Tensor, event_dim: int) -> float:
    """The relative error to allow, which is more if every entry has visibly been rounded."""
    if any(
        private_torch.all_true(value.to(half) == value) for half in (torch.bfloat16, torch.float16)
    ):
        return _HALF_ROUNDING
    printed = value.double() / _PRINTED_STEP
    if event_dim and private_torch.all_true((printed - printed.round()).abs() < 2e-3):
        entries = max(value.shape[-event_dim:])  # each may add half a step to a sum or a norm
        return min(_HALF_ROUNDING, (entries + 1) * _PRINTED_STEP / 2)
    return ROUNDING


def _is_real(constraint: stock.Constraint) -> bool:
    if isinstance(constraint, stock.independent):
        return _is_real(constraint.base_constraint)
    return isinstance(constraint, type(stock.real))


def _describe(constraint: stock.Constraint) -> str:
    if isinstance(constraint, stock.independent):
        return _describe(constraint.base_constraint)
    if isinstance(constraint, stock.greater_than):
        bound = constraint.lower_bound
        return "positive" if isinstance(bound, float) and bound == 0 else f"greater than {bound}"
    if isinstance(constraint, stock.greater_than_eq):
        bound = constraint.lower_bound
        return "non-negative" if isinstance(bound, float) and bound == 0 else f"at least {bound}"
    if isinstance(constraint, stock.interval):
        return f"between {constraint.lower_bound} and {constraint.upper_bound}"
    if isinstance(constraint, type(stock.simplex)):
        return "non-negative with sum 1"
    if isinstance(constraint, type(stock.nonnegative_integer)):
        return f"a whole number of at least {constraint.lower_bound}"  # type: ignore[attr-defined]
    return f"in {constraint}"


def _show(value: Tensor) -> str:
    if value.numel() > _SHOWN_ENTRIES:
        if value.dim() == 1:
            norm, total = value.double().norm().item(), value.double().sum().item()
            return f"{len(value)} entries with norm {norm:.7g} and sum {total:.7g}"
        return f"a tensor of shape {tuple(value.shape)} that is not"
    if value.dim() == 0:
        return f"{value.item():.7g}"
    return f"[{', '.join(_show(row) for row in value)}]"
