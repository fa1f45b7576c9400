"""Probabilities that keep both of their tails."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..core.backend.device import tuned


class Tails(NamedTuple):
    """`log P(X <= x)` and `log P(X > x)`.

    A probability near 1 has lost its complement to rounding, and one near 0 underflows. The pair
    of logarithms suffers from neither.
    """

    log_lower: Tensor
    log_upper: Tensor

    @classmethod
    def of(cls, probability: Tensor) -> "Tails":
        """The tails of a lower probability."""
        return cls(probability.log(), torch.log1p(-probability))

    @classmethod
    def of_log_lower(cls, log_lower: Tensor) -> "Tails":
        """The tails of a lower probability given by its logarithm."""
        return cls(log_lower, log_complement(log_lower))

    @classmethod
    def of_log_odds(cls, log_odds: Tensor) -> "Tails":
        """The tails whose difference is `log_odds`."""
        if not tuned(log_odds):
            # This is `logsigmoid`, whose own second derivative cancels where it is near 0.
            return cls(softplus(log_odds, -1, 40), softplus(-log_odds, -1, 40))
        shared = log_odds.abs().neg_().exp_().log1p_()
        return cls(log_odds.clamp_max(0).sub_(shared), log_odds.clamp_min(0).add_(shared).neg_())

    @property
    def probability(self) -> Tensor:
        """`P(X <= x)`."""
        return self.log_lower.exp()

    @property
    def log_odds(self) -> Tensor:
        """`log(P(X <= x) / P(X > x))`: one smooth number that is exact in either tail."""
        return self.log_lower - self.log_upper

    @property
    def flipped(self) -> "Tails":
        """The tails of one minus the probability."""
        return Tails(self.log_upper, self.log_lower)


def probability_of(log_odds: Tensor) -> Tensor:
    """The sigmoid, with a slope that is exact in both tails; `log_odds` may be overwritten."""
    return log_odds.sigmoid_() if tuned(log_odds) else Tails.of_log_odds(log_odds).probability


def log_complement(log_probability: Tensor) -> Tensor:
    """`log(1 - p)` from `log p`, with relative accuracy at both ends."""
    if tuned(log_probability):  # the derivative of this form would overflow near p = 1
        return log_probability.exp().div_(log_probability.expm1().abs_()).log1p_().neg_()
    large = log_probability > -math.log(2)
    near_one = torch.where(large, log_probability, -1.0).expm1().neg().log()
    near_zero = torch.where(large, -1.0, log_probability).exp().neg().log1p()
    return torch.where(large, near_one, near_zero)


def logit(probability: Tensor) -> Tensor:
    """`log(p / (1 - p))`, with relative accuracy around `p = 1/2` too."""
    low = probability < 0.25
    small, rest = torch.where(low, probability, 0.25), torch.where(low, 0.25, probability)
    return torch.where(low, (small / (1 - small)).log(), ((2 * rest - 1) / (1 - rest)).log1p())
