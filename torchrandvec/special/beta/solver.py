"""Quantiles of `BetaOdds`, without a graph and in a bounded number of steps."""

import torch
from torch import Tensor

from ...core.backend.device import on_host
from ..normal import normal_quantile, normal_tails
from ..tails import Tails
from .log_odds import FAR, BetaOdds

_STEPS = 5
# The error falls as the cube of the step, so after one this small nothing is left.
_LAST_STEP = 4e-6


def solve(law: BetaOdds, target: Tensor) -> Tensor:
    """The point at which `law.log_odds` is `target`."""
    tails = Tails.of_log_odds(target)
    low, high = _bounds(law, tails)
    s = _guess(law, tails, low, high)
    for _ in range(_STEPS):
        log_density = law.log_density(s)
        log_odds = law.log_odds(s, log_density)
        slope = law.log_odds_slope(s, log_odds, log_density)
        newton = (target - log_odds) / slope
        # The step is exact where the log odds are linear or exponential, as in the two tails.
        bend = (law.score(s) + slope * torch.tanh(log_odds / 2)) * newton
        bend = torch.where(log_odds.abs() > FAR, 0.0, bend).clamp_min(-0.95)
        step = newton * torch.where(bend == 0, 1.0, bend.log1p() / bend)
        s = (s + step).clamp(low, high)
        if on_host(s):
            size = step.abs() * (1 + slope / (1 + log_odds.abs()))
            if not (size > _LAST_STEP + 1e-14 * s.abs()).any():
                break
    return s


def _bounds(law: BetaOdds, tails: Tails) -> tuple[Tensor, Tensor]:
    """Each tail lies below its exponential asymptote, which brackets the quantile."""
    low = (tails.log_lower - law.log_limits[0]) / law.a - (law.unit * law.b).log()
    high = (law.log_limits[1] - tails.log_upper) / law.b + (law.a / law.unit).log()
    return low, high


def _guess(law: BetaOdds, tails: Tails, low: Tensor, high: Tensor) -> Tensor:
    """An asymptote where it is close, or else a ratio of two gamma quantiles."""
    a, b = law.a, law.b
    z, total = normal_quantile(tails), a + b
    shapes = torch.stack([a.expand(z.shape), b.expand(z.shape)])
    scores = torch.stack([z * (b / total).sqrt(), -z * (a / total).sqrt()])
    first, second = _gamma_guess(shapes, scores).unbind()
    low_error = low + (law.unit * total / (1 + a)).log()
    high_error = (total / law.unit / (1 + b)).log() - high
    nearer = torch.where(low_error < high_error, low, high)
    close = torch.minimum(low_error, high_error) < -1.2
    return torch.where(close, nearer, (first - second).clamp(low, high))


def _gamma_guess(a: Tensor, z: Tensor) -> Tensor:
    """About `log(x / max(a, 1))`, where `x` is the Gamma(a) quantile at the normal score `z`."""
    log_lower, log_upper = normal_tails(z)
    log_a, log_gamma = a.log(), (1 + a).lgamma()
    left = (log_lower + log_gamma) / a
    left = left + (left.exp() / (1 + a)).clamp_max(1)
    depth = log_a - log_gamma - log_upper
    right = (depth + (a - 1) * depth.clamp_min(0).log1p()).clamp_min(0).log()
    # Wilson and Hilferty's cube root is normal in the middle.
    middle = 3 * (z / (3 * a.sqrt()) - 1 / (9 * a)).clamp_min(-1).log1p()
    log_unit = log_a.clamp_min(0)
    guess = torch.where((a < 1) | (depth > 3 * a), right - log_unit, middle)
    return torch.where(left < (0.4 * (1 + a)).log(), left - log_unit, guess.clamp_min(-1.0))
