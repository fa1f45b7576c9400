"""The copulas of several edges as one batch.

Probabilities come as `Tails` of shape `(2, edges, rows, *batch)`: the first variable of each pair
above the second. Results have the same shape, or only its first half.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...core.calls import is_library_class
from ...special.normal import normal_quantile, normal_tails
from ...special.stirling import log_gamma_ratio
from ...special.student.functions import StudentT
from ...special.tails import Tails
from ..archimedean.base import ArchimedeanCopula
from ..base import Copula
from ..elliptical.base import GAUSSIAN_DF
from ..elliptical.gaussian import GaussianCopula
from ..elliptical.student import TCopula
from ..independence import IndependenceCopula
from ..rotated import RotatedCopula
from .schedule import Kind


class Pairs:
    """Any one bivariate copula, through the hooks that all have."""

    def __init__(self, copula: Copula) -> None:
        self._copula = copula._for_one_call()

    def forward(self, pair: Tails, results: int, score: bool) -> tuple[Tails | None, Tensor | None]:
        """The first `results` of `F(second | first)` and `F(first | second)`, and the density."""
        points = _last(pair)
        log_prob = self._copula._log_prob_tails(points) if score else None
        return self._conditionals(points, results) if results else None, log_prob

    def inverse(self, pair: Tails, results: int) -> Tails:
        """From `first` and `F(second | first)`: `second`, and then `F(first | second)`."""
        points = self._inverse_rosenblatt(_last(pair))
        second = _second(points)
        return second if results == 1 else _joined(second, self._first_given_second(points))

    def _conditionals(self, points: Tails, results: int) -> Tails:
        second = _second(self._copula._rosenblatt(points))
        return second if results == 1 else _joined(second, self._first_given_second(points))

    def _first_given_second(self, points: Tails) -> Tails:
        return _second(self._copula._marginal((1, 0))._rosenblatt(_swapped(points)))

    def _inverse_rosenblatt(self, points: Tails) -> Tails:
        return self._copula._inverse_rosenblatt(points)


class ArchimedeanPairs(Pairs):
    """These go through the generator, since a family's shortcut may end where `u` underflows."""

    _copula: ArchimedeanCopula

    def _conditionals(self, points: Tails, results: int) -> Tails:
        if results == 1:
            return _second(ArchimedeanCopula._rosenblatt(self._copula, points))
        both = self._copula._pair_conditionals(points)
        return Tails(*(side.movedim(-1, 0).flip(0) for side in both))

    def _first_given_second(self, points: Tails) -> Tails:
        return self._conditionals(_swapped(points), 1)

    def _inverse_rosenblatt(self, points: Tails) -> Tails:
        return ArchimedeanCopula._inverse_rosenblatt(self._copula, points)


class GaussianPairs:
    """One pass to normal scores serves the density and both conditional probabilities."""

    def __init__(self, tril: Tensor) -> None:
        self._rho, self._sine = tril[..., 1, :].unbind(-1)

    def forward(self, pair: Tails, results: int, score: bool) -> tuple[Tails | None, Tensor | None]:
        x = normal_quantile(pair)
        count = max(results, 1)
        z = self._residual(x.flip(0)[:count], x[:count])
        log_prob = (x[1] - z[0]) * (x[1] + z[0]) / 2 - self._sine.log() if score else None
        return normal_tails(z) if results else None, log_prob

    def inverse(self, pair: Tails, results: int) -> Tails:
        first, z = normal_quantile(pair).split(1)
        second = torch.addcmul(self._rho * first, self._sine, z)
        if results == 1:
            return normal_tails(second)
        return normal_tails(torch.cat([second, self._sine * first - self._rho * z]))

    def _residual(self, x: Tensor, given: Tensor) -> Tensor:
        return torch.addcmul(x, self._rho, given, value=-1) / self._sine


class StudentPairs:
    """As `GaussianPairs`. Given `x`, a residual is a t variable with `df + 1` degrees, scaled."""

    def __init__(self, tril: Tensor, df: Tensor) -> None:
        self._normal, self._df = GaussianPairs(tril), df.clamp_max(GAUSSIAN_DF)
        self._margin, self._innovation = StudentT(self._df), StudentT(self._df + 1)

    def forward(self, pair: Tails, results: int, score: bool) -> tuple[Tails | None, Tensor | None]:
        x, log_scale = self._margin.scaled_quantile(pair)
        if not log_scale.dim():
            log_scale = log_scale.expand(2, *[1] * (x.dim() - 1))
        largest, count = log_scale.amax(0), max(results, 1)
        y = x * (log_scale - largest).exp()
        z = self._normal._residual(y.flip(0)[:count], y[:count])
        conditionals = log_prob = None
        if results:
            t = z / self._spread(x[:count])
            conditionals = self._innovation.tails(t, largest - log_scale[:count])
        if score:
            df = self._df
            singles = (torch.log1p(x * x / df) + 2 * log_scale).sum(0)
            joint = torch.log1p((y[0].square() + z[0].square()) / df) + 2 * largest
            ratio = log_gamma_ratio(df.double() / 2, 0.5).to(df.dtype)
            constant = -2 * ratio - self._normal._sine.log()
            log_prob = (df + 1) / 2 * singles - (df + 2) / 2 * joint + constant
        return conditionals, log_prob

    def inverse(self, pair: Tails, results: int) -> Tails:
        first, log_scale = self._margin.scaled_quantile(Tails(*(side[:1] for side in pair)))
        t, rise = self._innovation.scaled_quantile(Tails(*(side[1:] for side in pair)))
        rho, sine, log_scale = self._normal._rho, self._normal._sine, log_scale + rise
        z, first = t * self._spread(first), first * (-rise).exp()
        second = torch.addcmul(rho * first, sine, z)
        tails = self._margin.tails(second, log_scale)
        if results == 1:
            return tails
        residual = (sine * first - rho * z) / self._spread(second)
        return _joined(tails, self._innovation.tails(residual))

    def _spread(self, given: Tensor) -> Tensor:
        """The scale of a residual. Where `given` has a scale of its own, it dwarfs `df`."""
        return torch.hypot(given, self._df.sqrt()) * (self._df + 1).rsqrt()


Batch = Pairs | GaussianPairs | StudentPairs


def unrotated(copula: Copula, edge: int) -> tuple[Copula, Kind]:
    """The copula inside any rotations, and how it is to be batched."""
    flips = False, False
    while isinstance(copula, RotatedCopula) and _is_ours(copula):
        flips = flips[0] != (0 in copula.flip), flips[1] != (1 in copula.flip)
        copula = copula._copula
    if type(copula) is IndependenceCopula:
        return copula, Kind(None, flips, True)
    if isinstance(copula, (ArchimedeanCopula, GaussianCopula, TCopula)) and _is_ours(copula):
        return copula, Kind(type(copula).__name__, flips, True)
    return copula, Kind(edge, flips, False)


def batched(copulas: Sequence[Any], swapped: bool, batch_dim: int, like: Tensor) -> Batch:
    """Copulas of one `Kind` as one batch, in the dtype of `like`."""
    first = copulas[0]

    def stacked(name: str, event_dim: int = 0) -> Tensor:
        tensors = [getattr(copula, name) for copula in copulas]
        if any(each.shape != tensors[0].shape for each in tensors):
            tensors = list(torch.broadcast_tensors(*tensors))
        missing = 1 + batch_dim + event_dim - tensors[0].dim()
        return torch.stack(tensors).to(like.dtype)[(slice(None), *[None] * missing)]

    if type(first) is GaussianCopula:
        return GaussianPairs(stacked("_scale_tril", 2))
    if type(first) is TCopula:
        return StudentPairs(stacked("_scale_tril", 2), stacked("_df"))
    if isinstance(first, ArchimedeanCopula) and _is_ours(first):
        return ArchimedeanPairs(type(first)(stacked("_theta"), validate_args=False))
    first = first._marginal((1, 0)) if swapped else first
    return Pairs(first if first._like.dtype == like.dtype else first._widened())


def _is_ours(copula: Copula) -> bool:
    """A user's subclass may have another density, or another constructor."""
    return is_library_class(type(copula))


def _last(pair: Tails) -> Tails:
    return Tails(*(side.movedim(0, -1) for side in pair))


def _swapped(points: Tails) -> Tails:
    return Tails(*(side.flip(-1) for side in points))


def _second(points: Tails) -> Tails:
    return Tails(*(side[None, ..., 1] for side in points))


def _joined(first: Tails, second: Tails) -> Tails:
    return Tails(*(torch.cat(sides) for sides in zip(first, second)))
