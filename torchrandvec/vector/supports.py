"""Vectors with a fixed sum."""

import torch
from torch import Tensor

from ..core.constraints import ROUNDING, Constraint
from ..core.linalg import row_sums


class Counts(Constraint):
    """Vectors of whole numbers with a given sum."""

    is_discrete = True
    event_dim = 1

    def __init__(self, total: Tensor) -> None:
        self.total = total

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {
            "whole numbers of at least 0": ((value >= 0) & (value == value.floor())).all(-1),
            "counts that sum to total_count, which may hold one for each row": value.sum(
                -1, dtype=torch.float64
            )
            == self.total,
        }

    def surely_holds(self, value: Tensor) -> bool:
        whole = value.amin().item() >= 0 and value.frac().amax().item() == 0
        return whole and not (row_sums(value.double()) - self.total).any()


class RoundedSimplex(Constraint):
    """The simplex to within rounding. torch's allows less than a long float32 sum can be off."""

    event_dim = 1

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        met = (value >= 0).all(-1) & ((value.sum(-1) - 1).abs() <= tolerance)
        return {"non-negative with sum 1": met}

    def surely_holds(self, value: Tensor) -> bool:
        return value.amin().item() >= 0 and (row_sums(value) - 1).abs().amax().item() <= ROUNDING
