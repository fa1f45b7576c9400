"""Quantiles of `BetaOdds`, without a graph and in a bounded number of steps."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..core.device import on_host
from .beta_odds import FAR, BetaOdds
from .normal import normal_quantile
from .tails import Tails

_STEPS = 5
# The error falls as the cube of the step, so after one this small nothing is left.
_LAST_STEP = 4e-6


def solve(law: BetaOdds, target: Tensor) -> Tensor:
    """The point at which `law.log_odds` is `target`."""
    tails = Tails.of_log_odds(target)
    low, high = _bounds(law, tails)
    s = _guess(law, tails, low, high)
    for _ in range(_STEPS):
        log_odds = law.log_odds(s)
        slope = law.log_odds_slope(s, log_odds)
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
    first, second = (
        _gamma_guess(a, z * (b / total).sqrt()),
        _gamma_guess(b, -z * (a / total).sqrt()),
    )
    s = (first - second).clamp(low, high)
    low_error = low + (law.unit * total / (1 + a)).log()
    high_error = (total / law.unit / (1 + b)).log() - high
    nearer = torch.where(low_error < high_error, low, high)
    return torch.where(torch.minimum(low_error, high_error) < -1.2, nearer, s)


def _gamma_guess(a: Tensor, z: Tensor) -> Tensor:
    """About `log(x / max(a, 1))`, where `x` is the Gamma(a) quantile at the normal score `z`."""
    log_odds = torch.special.log_ndtr(z) - torch.special.log_ndtr(-z)
    log_unit = a.clamp_min(1).log()
    left = (logsigmoid(log_odds) + (1 + a).lgamma()) / a
    left = left + (left.exp() / (1 + a)).clamp_max(1) - log_unit
    # Wilson and Hilferty's cube root is normal in the middle.
    root = (z / (3 * a.sqrt()) - 1 / (9 * a)).clamp_min(-1)
    middle = 3 * root.log1p() + a.clamp_max(1).log()
    depth = -logsigmoid(-log_odds) - a.lgamma()
    right = (depth + (a - 1) * depth.clamp_min(0).log1p()).clamp_min(0).log() - log_unit
    guess = torch.where((a < 1) | (depth > 3 * a), right, middle)
    return torch.where(left + log_unit < (0.4 * (1 + a)).log(), left, guess.clamp_min(-1.0))
