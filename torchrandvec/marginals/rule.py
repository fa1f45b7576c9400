"""What must be known about a family of scalar laws to use it as a marginal."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import TransformedDistribution

from ..core.stock.casting import moved
from ..core.stock.inspection import bounds_of, support_of
from ..special.tails import Tails


class Rule:
    """The distribution function of one family and its inverse. Arguments broadcast with the law."""

    def tails(self, law: Any, x: Tensor) -> Tails:
        raise NotImplementedError

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        raise NotImplementedError

    def log_prob(self, law: Any, x: Tensor) -> Tensor:
        if isinstance(law, TransformedDistribution):
            # A Jacobian can underflow float32 where the density does not.
            return moved(law, torch.float64).log_prob(x.double()).to(x.dtype)
        return law.log_prob(x)

    def edges(self, law: Any) -> tuple[Tensor | float, Tensor | float]:
        """The two ends of the support."""
        return bounds_of(support_of(law))

    def typical(self, law: Any, like: Tensor) -> Tensor:
        """A point at which the density and both tails are moderate, such as the median."""
        half = like.new_full((), -math.log(2))
        return self.quantile(law, Tails(half, half))

    def check(self, law: Any, name: str) -> None:
        """Raise `ValueError` for a member of the family that this rule does not cover."""
