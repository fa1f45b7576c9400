"""The multivariate gamma function, less the terms that cancel in Wishart densities."""

import math

import torch
from torch import Tensor

from ..core.backend.device import on_host, tuned

# Above this, terms of size `a log a` would lose more than 1e-11 to rounding.
_SERIES_FROM = 2000.0


def multigamma_remainder(a: Tensor, dim: int) -> Tensor:
    """`log Gamma_dim(a) - dim (a log a - a)`, in float64."""
    constant = dim * (dim - 1) / 4 * math.log(math.pi)
    if a.numel() == 1 and tuned(a) and (dim - 1) / 2 < (one := a.item()) <= _SERIES_FROM:
        each = [math.lgamma(one - j / 2) - one * (math.log(one) - 1) for j in range(dim)]
        return torch.full_like(a, sum(each) + constant, dtype=torch.float64)
    a = a.double()[..., None]
    shift = _shifts(a, dim)
    terms = (a - shift).lgamma() - a * (a.log() - 1)
    if not _all_small(a):
        large = a.clamp_min(_SERIES_FROM + dim)
        x = large - shift
        series = (x - 0.5) * torch.log1p(-shift / large) - (shift + 0.5) * large.log() + shift
        series = series + math.log(2 * math.pi) / 2 + (1 - 1 / (30 * x.square())) / (12 * x)
        terms = torch.where(a > _SERIES_FROM + dim, series, terms)
    return terms.sum(-1) + constant


def multigamma_remainder_slope(a: Tensor, dim: int) -> Tensor:
    """The derivative of `multigamma_remainder`: `digamma_dim(a) - dim log a`, in float64."""
    a = a.double()[..., None]
    shift = _shifts(a, dim)
    terms = (a - shift).digamma() - a.log()
    if not _all_small(a):
        large = a.clamp_min(_SERIES_FROM + dim)
        x = large - shift
        series = torch.log1p(-shift / large) - 0.5 / x - (1 - 0.1 / x.square()) / (12 * x.square())
        terms = torch.where(a > _SERIES_FROM + dim, series, terms)
    return terms.sum(-1)


def _shifts(like: Tensor, dim: int) -> Tensor:
    return torch.arange(0, dim / 2, 0.5, dtype=like.dtype, device=like.device)


def _all_small(a: Tensor) -> bool:
    return on_host(a) and bool((a <= _SERIES_FROM).all())
