"""What must be known about a family of scalar laws to use it as a marginal."""

import math
from typing import Any

from torch import Tensor

from ..core.backend.device import tuned
from ..core.stock.inspection import support_of
from ..special.tails import Tails


class Rule:
    """The distribution function of one family and its inverse. Arguments broadcast with the law."""

    def tails(self, law: Any, x: Tensor) -> Tails:
        raise NotImplementedError

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        raise NotImplementedError

    def edges(self, law: Any) -> tuple[Tensor | float, Tensor | float]:
        """The two ends of the support."""
        support = support_of(law)
        return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)

    def check(self, law: Any, name: str) -> None:
        """Raise `ValueError` for a member of the family that this rule does not cover."""


def compact(parameter: Tensor) -> Tensor:
    """Undo torch's broadcasting of a parameter, so that points that share it share one fit."""
    if not tuned(parameter):
        return parameter
    return parameter[tuple(slice(None) if step else slice(1) for step in parameter.stride())]
