"""Tails and quantiles of laws on whole numbers. Their tails are defined at -1 too."""

import math
from typing import Any

import pyro.distributions
import torch
from torch import Tensor
from torch import distributions as stock

from ..core.backend.tracing import uncompiled
from ..special.beta.incomplete import beta_log_odds
from ..special.gamma import gamma_log_odds
from ..special.tails import Tails
from .rule import Rule

_BITS = 53  # whole numbers are exact in float64 up to 2^53


class _Discrete(Rule):
    def tails(self, law: Any, x: Tensor) -> Tails:
        log_odds = self.log_odds(law, x.double().floor().clamp_min(0))
        return Tails.of_log_odds(torch.where(x < 0, -math.inf, log_odds).to(x.dtype))

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        with torch.no_grad():
            target = tails.log_odds.double()
            target = target.expand(torch.broadcast_shapes(target.shape, law.batch_shape))
            return self.invert(law, target).to(tails.log_lower.dtype)

    def typical(self, law: Any, like: Tensor) -> Tensor:
        return law.mean.floor()

    def log_odds(self, law: Any, k: Tensor) -> Tensor:
        """`log(P(X <= k) / P(X > k))` for whole `k >= 0`, in float64."""
        raise NotImplementedError

    @uncompiled
    def invert(self, law: Any, target: Tensor) -> Tensor:
        """The first `k` whose log odds reach `target`. It waits for a device up to three times."""
        batch = law.batch_shape
        shared = target.dim() - len(batch)
        if target.shape[shared:] == batch and target.numel():
            rows = target.reshape(-1, *batch)
            if len(rows) > 32:
                first, last = self._bisect(law, torch.stack(rows.aminmax(dim=0))).unbind()
                width = _widest(first, last)
                if width < 4 * len(rows):
                    return self._look_up(law, rows, first, width + 1).reshape(target.shape)
        return self._bisect(law, target)

    def _bisect(self, law: Any, target: Tensor) -> Tensor:
        """Halve the bracket of Cantelli's inequality until it holds one count."""
        mean, spread = law.mean.double(), law.variance.double().sqrt()
        lever = (target / 2).clamp(-300, 300).exp()
        # The moments may have been rounded to float32.
        low = (0.999 * mean - 1.1 * spread / lever).floor().clamp_min(1) - 2
        high = (1.001 * mean + 1.1 * spread * lever).ceil().clamp_max(2.0**_BITS - 1) + 1
        for _ in range((_widest(low, high) - 1).bit_length()):
            middle = (low + (high - low) / 2).ceil()
            reached = self.log_odds(law, middle) >= target
            low, high = torch.where(reached, low, middle), torch.where(reached, middle, high)
        return high

    def _look_up(self, law: Any, rows: Tensor, first: Tensor, count: int) -> Tensor:
        steps = torch.arange(count, dtype=rows.dtype, device=rows.device)
        table = self.log_odds(law, first + steps.view(-1, *(1,) * first.dim()))
        table, rows = (each.movedim(0, -1).contiguous() for each in (table, rows))
        return first + torch.searchsorted(table, rows).movedim(-1, 0)


class _Poisson(_Discrete):
    def log_odds(self, law: Any, k: Tensor) -> Tensor:
        return -gamma_log_odds(law.rate, k + 1)


class _Binomial(_Discrete):
    def log_odds(self, law: Any, k: Tensor) -> Tensor:
        left = law.total_count - k
        return torch.where(left > 0, -beta_log_odds(_odds(law), k + 1, left.clamp_min(1)), math.inf)


class _NegativeBinomial(_Discrete):
    def log_odds(self, law: Any, k: Tensor) -> Tensor:
        some = law.total_count > 0
        count = torch.where(some, law.total_count, 1.0)
        return torch.where(some, -beta_log_odds(_odds(law), k + 1, count), math.inf)


class _GammaPoisson(_Discrete):
    def log_odds(self, law: Any, k: Tensor) -> Tensor:
        return -beta_log_odds(1 / law.rate.double(), k + 1, law.concentration)


class _Bernoulli(_Discrete):
    def log_odds(self, law: Any, k: Tensor) -> Tensor:
        return torch.where(k < 1, -_odds(law).log(), math.inf)

    def invert(self, law: Any, target: Tensor) -> Tensor:
        return target > -_odds(law).log()


class _Geometric(_Discrete):
    def log_odds(self, law: Any, k: Tensor) -> Tensor:
        return -Tails.of_log_lower(-(k + 1) * _odds(law).log1p()).log_odds

    def invert(self, law: Any, target: Tensor) -> Tensor:
        return (-Tails.of_log_odds(target).log_upper / _odds(law).log1p()).ceil().clamp_min(1) - 1


class _ZeroInflated(_Discrete):
    def check(self, law: Any, name: str) -> None:
        if _count_rule(law.base_dist) is None:
            raise ValueError(
                f"{name} must inflate a law of counts, such as Poisson, "
                f"but got {type(law.base_dist).__name__}"
            )

    def log_odds(self, law: Any, k: Tensor) -> Tensor:
        base = Tails.of_log_odds(_count_rule(law.base_dist).log_odds(law.base_dist, k))
        gate = Tails.of(_fixed_at_the_ends(law.gate.double()))
        lower = torch.logaddexp(gate.log_lower, gate.log_upper + base.log_lower)
        return lower - gate.log_upper - base.log_upper


class _Enumerated(_Discrete):
    """Any law that lists its values, which must be 0, 1, 2 and so on."""

    def log_odds(self, law: Any, k: Tensor) -> Tensor:
        masses = self._masses(law)
        values = torch.arange(masses.shape[-1], device=k.device)
        within = values <= k[..., None]
        lower, upper = (masses * within).sum(-1), (masses * ~within).sum(-1)
        inner = (lower > 0) & (upper > 0)
        log_odds = (torch.where(inner, lower, 1.0) / torch.where(inner, upper, 1.0)).log()
        return torch.where(inner, log_odds, (lower - upper).detach() * math.inf)

    def invert(self, law: Any, target: Tensor) -> Tensor:
        masses = self._masses(law)
        lower, upper = masses[..., :-1].cumsum(-1), masses[..., 1:].flip(-1).cumsum(-1).flip(-1)
        return ((lower / upper).log() < target[..., None]).sum(-1)

    def typical(self, law: Any, like: Tensor) -> Tensor:
        return self._masses(law).argmax(-1).to(like.dtype)

    @staticmethod
    def _masses(law: Any) -> Tensor:
        if isinstance(law, stock.Categorical):
            return law.probs.double()  # its logits are clamped, which gives empty classes a mass
        return law.log_prob(law.enumerate_support(expand=False)).double().exp().movedim(0, -1)


def _widest(low: Tensor, high: Tensor) -> int:
    return int((high - low).nan_to_num(0.0, 0.0, 0.0).max()) if high.numel() else 0


def _odds(law: Any) -> Tensor:
    """`probs / (1 - probs)`, from whichever parameter was given: the derived one is clamped."""
    held = vars(law)
    if next(name for name in held if name in ("probs", "logits")) == "logits":
        return law.logits.double().exp()
    probs = _fixed_at_the_ends(law.probs.double())
    odds = probs / (1 - probs)
    if "logits" in held and law.logits.requires_grad == probs.requires_grad:
        # `expand` stores `probs` first, even where they were rounded from the logits.
        derived = law.logits.float().sigmoid() == probs.float()
        return torch.where(derived, law.logits.double().exp(), odds)
    return odds


def _fixed_at_the_ends(probs: Tensor) -> Tensor:
    """At exactly 0 or 1 the slope is zero, as in torch's own laws, where it would be NaN."""
    return torch.where((probs == 0) | (probs == 1), probs.detach(), probs)


def _count_rule(law: Any) -> Any:
    return next((RULES[cls] for cls in type(law).__mro__ if cls in RULES), None)


ENUMERATED = _Enumerated()
RULES: dict[type, Rule] = {
    pyro.distributions.GammaPoisson: _GammaPoisson(),
    pyro.distributions.ZeroInflatedDistribution: _ZeroInflated(),
    stock.Bernoulli: _Bernoulli(),
    stock.Binomial: _Binomial(),
    stock.Geometric: _Geometric(),
    stock.NegativeBinomial: _NegativeBinomial(),
    stock.Poisson: _Poisson(),
}
