"""The support of a mixture."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from pyro.distributions import constraints as pyro_constraints
from torch import Tensor
from torch.distributions import constraints as stock

from ..core import constraints
from ..core.stock.inspection import bounds_of, check_events, entry_constraint

_INTERVALS = (
    type(stock.real),
    stock.greater_than,
    stock.greater_than_eq,
    stock.less_than,
    stock.interval,
    stock.half_open_interval,
)
# Each row is a set of volume zero, under each of its names. Densities on it use its own measure.
_THIN_SETS = (
    (constraints.sphere, pyro_constraints.sphere),
    (stock.simplex,),
    (constraints.stiefel, constraints.special_orthogonal),
    (constraints.positive_definite, stock.positive_definite, constraints.symmetric),
    (constraints.correlation_matrix, pyro_constraints.corr_matrix),
    (constraints.lower_cholesky, stock.lower_cholesky),
    (constraints.corr_cholesky, stock.corr_cholesky),
    (constraints.mean_and_covariance,),
)


class Union(constraints.Constraint):
    """The points that lie in any of several supports."""

    def __init__(self, parts: Sequence[stock.Constraint]) -> None:
        self.parts = tuple(parts)
        self.event_dim = parts[0].event_dim
        self.is_discrete = all(part.is_discrete for part in parts)

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        inside = functools.reduce(
            torch.logical_or, (check_events(part, value) for part in self.parts)
        )
        return {"in the support of some component": inside}

    def __repr__(self) -> str:
        return f"Union({list(self.parts)})"


def share_a_measure(supports: Sequence[stock.Constraint]) -> bool:
    """Whether laws on these supports have densities against one measure."""
    return len({_thin_set(support) for support in supports}) == 1


def enclosing(supports: Sequence[stock.Constraint], like: Tensor) -> stock.Constraint:
    """A set that holds all `supports`, with a bijection from real space wherever one is known."""
    event_dim = supports[0].event_dim
    cores = [entry_constraint(support) for support in supports]
    if all(_alike(core, cores[0]) for core in cores):
        return supports[0]
    if not any(support.is_discrete for support in supports) and share_a_measure(supports):
        if all(isinstance(core, constraints.Stiefel) for core in cores):
            joined = event_dim - constraints.stiefel.event_dim
            return stock.independent(constraints.stiefel, joined) if joined else constraints.stiefel
        if isinstance(_thin_set(cores[0]), int) and constraints.symmetric not in cores:
            return next((s for s in supports if isinstance(s, constraints.Constraint)), supports[0])
        products = [s.factors for s in supports if isinstance(s, constraints.ProductSupport)]
        if len(products) == len(supports):
            return constraints.ProductSupport([enclosing(each, like) for each in zip(*products)])
        cores = [stock.unit_interval if c is constraints.open_unit_cube else c for c in cores]
        hull: stock.Constraint = stock.real
        if all(isinstance(core, _INTERVALS) for core in cores):
            hull = _hull(cores, like)
        if _thin_set(cores[0]) is None:
            return stock.independent(hull, event_dim) if event_dim else hull
    return Union(supports)


def _alike(first: Any, second: Any) -> bool:
    """Whether two constraints, or two of their parts, are built alike."""
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, Tensor):
        return torch.equal(first, second)
    if isinstance(first, stock.Constraint):
        return _alike(tuple(vars(first).values()), tuple(vars(second).values()))
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(_alike, first, second))
    return bool(first == second)


def _thin_set(support: stock.Constraint) -> Hashable:
    """A key for the measure of densities on the support; None for volume and for counting."""
    core = entry_constraint(support)
    own = core.measure() if isinstance(core, constraints.Constraint) else None
    if isinstance(own, stock.Constraint):
        inner = _thin_set(own)
        return None if inner is None else (type(core).__name__, inner)
    rows = (i for i, row in enumerate(_THIN_SETS) if type(core) in map(type, row))
    return next(rows, own)


def _hull(intervals: Sequence[stock.Constraint], like: Tensor) -> stock.Constraint:
    """The smallest interval that holds the given ones."""
    lower, upper = zip(*map(bounds_of, intervals))
    low, high = _extreme(lower, -1, like), _extreme(upper, 1, like)
    if low is not None:
        return stock.greater_than_eq(low) if high is None else stock.interval(low, high)
    if high is None:
        return stock.real
    high = like.new_zeros(()) + high  # torch has only the open half-line of this kind
    return stock.less_than(high.nextafter(high + math.inf))


def _extreme(bounds: Sequence[Any], sign: int, like: Tensor) -> Tensor | float | None:
    """The farthest of the bounds in the direction `sign`, or None if there is no bound."""
    numbers = [sign * bound for bound in bounds if not isinstance(bound, Tensor)]
    if math.inf in numbers:
        return None
    if len(numbers) == len(bounds):
        return sign * max(numbers)
    signed = (like.new_full((), sign) * bound for bound in bounds)
    return sign * functools.reduce(torch.maximum, signed)
