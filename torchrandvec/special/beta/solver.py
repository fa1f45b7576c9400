"""Quantiles of `BetaOdds`, without a graph and in a bounded number of steps."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ...core.backend.device import on_host
from ..normal import normal_tails
from .log_odds import FAR, BetaOdds, Point

# The error falls as the cube of the step, so after one this small nothing is left.
_LAST_STEP = 4e-6


def solve(law: BetaOdds, target: Tensor) -> Tensor:
    """The point at which the log odds of probability are `target`."""
    log_tails = logsigmoid(torch.stack([target, -target]))
    # Each tail lies below its exponential asymptote, which brackets the quantile.
    log_mirrored = law.mirrored.log()
    reaches = (log_tails - law.log_limits) / law.shapes - log_mirrored
    low, high = reaches[0] - law.log_unit, -(reaches[1] + law.log_unit)
    # An asymptote is the start where it is close, or else a ratio of two gamma quantiles.
    errors = reaches + (law.total / (1 + law.shapes)).log()
    nearer = torch.where(errors[0] < errors[1], low, high)
    s = torch.where(errors.amin(0) < -1.2, nearer, _guess(law, target, log_tails).clamp(low, high))
    for _ in range(law.effort.steps):
        point = Point(law, s)
        log_odds = point.log_odds()
        slope = point.steepness(log_odds)
        newton = (target - log_odds) / slope
        # The step is exact where the log odds are linear or exponential, as in the two tails.
        bend = torch.addcmul(point.score, slope, torch.tanh(log_odds / 2)) * newton
        bend = bend.masked_fill(log_odds.abs() > FAR, 0).clamp_min(-0.95)
        step = newton * (bend.log1p() / bend).nan_to_num(1.0)
        s = (s + step).clamp(low, high)
        if on_host(s):
            size = step.abs() * (1 + slope / (1 + log_odds.abs()))
            if not (size > _LAST_STEP + 1e-14 * s.abs()).any():
                break
    return s


def _guess(law: BetaOdds, target: Tensor, log_tails: Tensor) -> Tensor:
    """The normal score of the target is shared out between two gamma variables."""
    # Hastings's approximation, good to 0.003.
    t = (-2 * log_tails.amin(0)).sqrt()
    z = torch.addcdiv(t, t + 8.52714, 3.69535 + t * (3.66686 + 0.165589 * t), value=-1)
    z = z.copysign(target)
    scores = torch.stack([z, -z]) * (law.mirrored / law.total).sqrt()
    return torch.sub(*_gamma_guess(law.shapes, scores))


def _gamma_guess(a: Tensor, z: Tensor) -> Tensor:
    """About `log(x / max(a, 1))`, where `x` is the Gamma(a) quantile at the normal score `z`."""
    log_lower, log_upper = normal_tails(z)
    raised, log_a = 1 + a, a.log()
    log_gamma = raised.lgamma()
    left = (log_lower + log_gamma) / a
    left = left + (left.exp() / raised).clamp_max(1)
    depth = log_a - log_gamma - log_upper
    right = torch.addcmul(depth, a - 1, depth.clamp_min(0).log1p()).clamp_min(0).log()
    # Wilson and Hilferty's cube root is normal in the middle.
    spread = a.rsqrt() / 3
    middle = 3 * (spread * (z - spread)).clamp_min(-1).log1p()
    log_unit = log_a.clamp_min(0)
    guess = torch.where((a < 1) | (depth > 3 * a), right - log_unit, middle)
    return torch.where(left < (0.4 * raised).log(), left - log_unit, guess.clamp_min(-1.0))
