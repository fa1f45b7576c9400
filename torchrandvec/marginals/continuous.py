"""Tails and quantiles of the continuous families, exact on both sides."""

import math
from typing import Any

import pyro.distributions
import torch
from torch import Tensor
from torch import distributions as stock

from ..core.backend.strides import unexpanded
from ..special.beta.incomplete import beta_log_odds, beta_logit
from ..special.gamma import gamma_log_odds, gamma_point
from ..special.normal import normal_quantile, normal_tails
from ..special.student.functions import StudentT
from ..special.tails import Tails, log_complement, probability_of
from .rule import Rule

_LOG_2 = math.log(2)


def _of_hazard(log_hazard: Tensor) -> Tails:
    """The tails with `log(-log P(X > x))` given, which may lie where its exponential underflows."""
    hazard, tiny = log_hazard.exp(), log_hazard < -40
    return Tails(torch.where(tiny, log_hazard, log_complement(-hazard.clamp_min(1e-20))), -hazard)


def _log_hazard(tails: Tails) -> Tensor:
    tiny = tails.log_lower < -40
    return torch.where(tiny, tails.log_lower, (-tails.log_upper).clamp_min(1e-20).log())


def _sided(negative: Tensor, log_tail: Tensor) -> Tails:
    """The tails at a point, given the one on its own side of the centre."""
    rest = log_complement(log_tail)
    return Tails(torch.where(negative, log_tail, rest), torch.where(negative, rest, log_tail))


class _LocationScale(Rule):
    def tails(self, law: Any, x: Tensor) -> Tails:
        return self.standard_tails(law, (x - law.loc) / law.scale)

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        return torch.addcmul(law.loc, law.scale, self.standard_quantile(law, tails))

    def typical(self, law: Any, like: Tensor) -> Tensor:
        return law.loc

    def standard_tails(self, law: Any, z: Tensor) -> Tails:
        raise NotImplementedError

    def standard_quantile(self, law: Any, tails: Tails) -> Tensor:
        raise NotImplementedError


class _Normal(_LocationScale):
    def standard_tails(self, law: Any, z: Tensor) -> Tails:
        return normal_tails(z)

    def standard_quantile(self, law: Any, tails: Tails) -> Tensor:
        return normal_quantile(tails)


class _StudentT(_LocationScale):
    def standard_tails(self, law: Any, z: Tensor) -> Tails:
        return StudentT(unexpanded(law.df).to(z.dtype)).tails(z)

    def standard_quantile(self, law: Any, tails: Tails) -> Tensor:
        return StudentT(unexpanded(law.df).to(tails.log_lower.dtype)).quantile(tails)


class _Cauchy(_LocationScale):
    def standard_tails(self, law: Any, z: Tensor) -> Tails:
        negative = z < 0
        angle = torch.atan2(torch.ones_like(z), torch.where(negative, -z, z))
        return _sided(negative, (angle / math.pi).log())

    def standard_quantile(self, law: Any, tails: Tails) -> Tensor:
        negative = tails.log_lower < tails.log_upper
        size = 1 / (math.pi * torch.where(negative, *tails).exp()).tan()
        return torch.where(negative, -size, size)


class _Laplace(_LocationScale):
    def standard_tails(self, law: Any, z: Tensor) -> Tails:
        return _sided(z < 0, torch.where(z < 0, z, -z) - _LOG_2)

    def standard_quantile(self, law: Any, tails: Tails) -> Tensor:
        lower, upper = tails
        return torch.where(lower < upper, lower + _LOG_2, -upper - _LOG_2)


class _AsymmetricLaplace(_LocationScale):
    def standard_tails(self, law: Any, z: Tensor) -> Tails:
        k, (left, right) = law.asymmetry, self._at_mode(law)
        return _sided(z < 0, torch.where(z < 0, left + z / k, right - z * k))

    def standard_quantile(self, law: Any, tails: Tails) -> Tensor:
        k, (left, right) = law.asymmetry, self._at_mode(law)
        lower, upper = tails
        return torch.where(lower < left, (lower - left) * k, (right - upper) / k)

    @staticmethod
    def _at_mode(law: Any) -> Tails:
        return Tails.of_log_odds(2 * law.asymmetry.log())


class _Logistic(_LocationScale):
    def standard_tails(self, law: Any, z: Tensor) -> Tails:
        return Tails.of_log_odds(z)

    def standard_quantile(self, law: Any, tails: Tails) -> Tensor:
        return tails.log_odds


class _Gumbel(_LocationScale):
    def standard_tails(self, law: Any, z: Tensor) -> Tails:
        return _of_hazard(-z).flipped

    def standard_quantile(self, law: Any, tails: Tails) -> Tensor:
        return -_log_hazard(tails.flipped)


class _GeneralizedPareto(_LocationScale):
    """`-log P(X > x) = log1p(c z) / c`, by its series where `c z` is small."""

    def standard_tails(self, law: Any, z: Tensor) -> Tails:
        small, t, large = self._split(law.concentration * z)
        ratio = torch.where(small, 1 - t * (1 / 2 - t * (1 / 3 - t / 4)), large.log1p() / large)
        return Tails.of_log_lower(-z * ratio).flipped

    def standard_quantile(self, law: Any, tails: Tails) -> Tensor:
        small, t, large = self._split(-law.concentration * tails.log_upper)
        ratio = torch.where(small, 1 + t * (1 / 2 + t * (1 / 6 + t / 24)), large.expm1() / large)
        return -tails.log_upper * ratio

    def log_prob(self, law: Any, x: Tensor) -> Tensor:
        # torch's own compares the concentration with a float32 zero, which fails in float64.
        return (1 + law.concentration) * self.tails(law, x).log_upper - law.scale.log()

    def typical(self, law: Any, like: Tensor) -> Tensor:
        return Rule.typical(self, law, like)  # `loc` is an edge

    @staticmethod
    def _split(t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        small = t.abs() < torch.finfo(t.dtype).eps ** 0.25
        return small, torch.where(small, t, 0.0), torch.where(small, 1.0, t)


class _Uniform(Rule):
    def tails(self, law: Any, x: Tensor) -> Tails:
        return Tails.of_log_odds((x - law.low).log() - (law.high - x).log())

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        lower, upper = ((law.high - law.low) * tail.exp() for tail in tails)
        return torch.where(lower < upper, law.low + lower, law.high - upper)


class _Exponential(Rule):
    def tails(self, law: Any, x: Tensor) -> Tails:
        return Tails.of_log_lower(-law.rate * x).flipped

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        return -tails.log_upper / law.rate


class _Weibull(Rule):
    def tails(self, law: Any, x: Tensor) -> Tails:
        return _of_hazard(law.concentration * (x / law.scale).log())

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        return law.scale * (_log_hazard(tails) / law.concentration).exp()


class _Kumaraswamy(Rule):
    """`P(X > x) = (1 - x^a)^b`, so the hazard is `b` times that of the probability `x^a`."""

    def tails(self, law: Any, x: Tensor) -> Tails:
        power = Tails.of_log_lower(law.concentration1 * x.log())
        return _of_hazard(_log_hazard(power) + law.concentration0.log())

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        power = _of_hazard(_log_hazard(tails) - law.concentration0.log())
        return (power.log_lower / law.concentration1).exp()


class _HalfNormal(Rule):
    def tails(self, law: Any, x: Tensor) -> Tails:
        z = x / law.scale
        near = torch.erf(z.clamp_max(1) * math.sqrt(0.5)).log()
        return _sided(z < 1, torch.where(z < 1, near, normal_tails(z).log_upper + _LOG_2))

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        lower, upper = tails
        near = torch.erfinv(lower.clamp_max(-0.5).exp()) * math.sqrt(2)
        far = normal_quantile(Tails.of_log_lower(upper - _LOG_2).flipped)
        return law.scale * torch.where(lower < upper, near, far)


class _HalfCauchy(Rule):
    def tails(self, law: Any, x: Tensor) -> Tails:
        lower, upper = torch.atan2(x, law.scale), torch.atan2(law.scale, x)
        return Tails.of_log_odds(lower.log() - upper.log())

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        lower, upper = ((math.pi / 2 * tail.exp()).sin() for tail in tails)
        return law.scale * lower / upper


class _Gamma(Rule):
    def tails(self, law: Any, x: Tensor) -> Tails:
        log_odds = gamma_log_odds(x.double() * law.rate, unexpanded(law.concentration), x.dtype)
        return Tails.of_log_odds(log_odds.to(x.dtype))

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        dtype = tails.log_lower.dtype
        x = gamma_point(tails.log_odds, unexpanded(law.concentration), dtype)
        return (x / law.rate).to(dtype)

    def typical(self, law: Any, like: Tensor) -> Tensor:
        return law.mean


class _Beta(Rule):
    def tails(self, law: Any, x: Tensor) -> Tails:
        wide = x.double()
        log_odds = beta_log_odds(wide / (1 - wide), *self._shapes(law), x.dtype)
        return Tails.of_log_odds(log_odds.to(x.dtype))

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        dtype = tails.log_lower.dtype
        return probability_of(beta_logit(tails.log_odds, *self._shapes(law), dtype)).to(dtype)

    def typical(self, law: Any, like: Tensor) -> Tensor:
        return like.new_full((), 0.5)

    @staticmethod
    def _shapes(law: Any) -> tuple[Tensor, Tensor]:
        return unexpanded(law.concentration1), unexpanded(law.concentration0)


class _FisherSnedecor(Rule):
    """`df1 X / df2` is the odds of a Beta(df1 / 2, df2 / 2) variable."""

    def tails(self, law: Any, x: Tensor) -> Tails:
        a, b = unexpanded(law.df1) / 2, unexpanded(law.df2) / 2
        return Tails.of_log_odds(beta_log_odds(x.double() * a / b, a, b, x.dtype).to(x.dtype))

    def quantile(self, law: Any, tails: Tails) -> Tensor:
        a, b, dtype = unexpanded(law.df1) / 2, unexpanded(law.df2) / 2, tails.log_lower.dtype
        return (beta_logit(tails.log_odds, a, b, dtype).exp() * b / a).to(dtype)

    def typical(self, law: Any, like: Tensor) -> Tensor:
        return like.new_ones(())


RULES: dict[type, Rule] = {
    pyro.distributions.AsymmetricLaplace: _AsymmetricLaplace(),
    pyro.distributions.Logistic: _Logistic(),
    stock.Beta: _Beta(),
    stock.Cauchy: _Cauchy(),
    stock.Exponential: _Exponential(),
    stock.FisherSnedecor: _FisherSnedecor(),
    stock.Gamma: _Gamma(),
    stock.Gumbel: _Gumbel(),
    stock.HalfCauchy: _HalfCauchy(),
    stock.HalfNormal: _HalfNormal(),
    stock.Kumaraswamy: _Kumaraswamy(),
    stock.Laplace: _Laplace(),
    stock.Normal: _Normal(),
    stock.StudentT: _StudentT(),
    stock.Uniform: _Uniform(),
    stock.Weibull: _Weibull(),
}
if hasattr(stock, "GeneralizedPareto"):  # older releases of torch lack it
    RULES[stock.GeneralizedPareto] = _GeneralizedPareto()
