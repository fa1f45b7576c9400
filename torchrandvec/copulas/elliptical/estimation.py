"""Maximum likelihood for the Gaussian and t copulas, in float64 and on a whole batch at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import linalg
from ...core.backend.device import known_true
from ...core.backend.tracing import refuse_tracing
from ...core.backend.warning import warn
from ...core.cpu.long_axis import longest_innermost
from ...special.normal import normal_quantile
from ...special.student import scaled
from ...special.student.functions import StudentT
from ...special.tails import Tails
from . import student_density as density
from .base import GAUSSIAN_DF

SMALLEST_DF = 0.1
# The weight of `trace(inverse(R)) / 2` against one row's log density. It decides the result only
# where the likelihood is unbounded, and then leaves a matrix that the dtype can still factor.
_RIDGE = {torch.float32: 1e-8, torch.float64: 1e-12}
_MOST_STEPS = 500
_NEGLIGIBLE_GAIN = 1e-14
# `df` is sought as `asinh(_LINEAR_FROM / df)`: like `1 / df` above this, and `-log df` below.
_LINEAR_FROM = 20.0
_END = math.asinh(_LINEAR_FROM / SMALLEST_DF)
_START, _FIRST_STRIDE, _LONGEST_STRIDE = 1.8, 0.3, 1.5
_DIFFERENCE = 1e-4  # half the base of a slope
_LAST_STRIDE = 1e-4  # after a step this short, about its square is left


class _Probe(NamedTuple):
    """The profile likelihood at one `df` for each data set."""

    place: Tensor
    value: Tensor
    slope: Tensor


class Likelihood:
    """That of rows `(..., n, d)`, for a law that will be stored in `dtype`."""

    def __init__(self, tails: Tails, dtype: torch.dtype) -> None:
        refuse_tracing("fit", "its search runs until it has converged")
        self._tails, self._ridge = Tails(*map(longest_innermost, tails)), _RIDGE[dtype]
        scores = normal_quantile(self._tails)
        self._moments = scores.mT @ scores / scores.shape[-2]
        size = linalg.diagonal(self._moments).rsqrt()
        matrix = self._moments * size[..., :, None] * size[..., None, :]
        self._start = _unit_rows(
            linalg.cholesky(matrix + self._ridge * linalg.identity_like(matrix))
        )

    def gaussian_factor(self) -> Tensor:
        """The data enter only by their moments, so `d` scores with the same ones stand in."""
        variances, axes = linalg.eigh(self._moments)
        scores = axes * (variances.clamp_min(0) * axes.shape[-1]).sqrt()[..., None, :]
        return self._best_factor(scores, axes.new_full((), GAUSSIAN_DF), self._start)

    def student_factor(self, df: Tensor, start: Tensor | None = None) -> Tensor:
        """The best factor for each `df`, which broadcasts with the batch."""
        df = df.clamp_max(GAUSSIAN_DF)
        x, _ = scaled.by_row(*StudentT(df[..., None, None]).scaled_quantile(self._tails))
        start = self._start if start is None else start
        return self._best_factor(x.mT, df, start.expand(*x.shape[:-2], -1, -1))

    def student_df_and_factor(self) -> tuple[Tensor, Tensor]:
        """Newton's method on the profile likelihood, kept within a bracket.

        At the best factor its slope is the partial one, and each factor starts from the last.
        """
        tril = self._start
        place = tril.new_full(tril.shape[:-2], _START)
        low, high, moving = place - math.inf, place + math.inf, place > 0
        last: _Probe | None = None
        for _ in range(_MOST_STEPS):
            tril = self.student_factor(_df_at(place), tril)
            here = self._probe(place, tril)
            rising = here.slope > 0
            low, high = torch.where(rising, place, low), torch.where(rising, high, place)
            trial = place + _stride(last, here)
            trial = torch.where((trial < low) | (trial > high), (low + high) / 2, trial)
            last, place = here, torch.where(moving, trial.clamp(_DIFFERENCE, _END), place)
            moving = (place - last.place).abs() > _LAST_STRIDE
            if not moving.any():
                break
        df = torch.where(place < _END, _df_at(place), SMALLEST_DF)
        df = torch.where(place > _DIFFERENCE, df, math.inf)
        return df, self.student_factor(df, tril)

    def held_by_penalty(self, tril: Tensor) -> Tensor:
        """Where the penalty, and not the data, has set the smallest variance."""
        return self._penalty(tril) > 0.02

    def _penalty(self, tril: Tensor) -> Tensor:
        return self._ridge / 2 * linalg.sum_of_squares(linalg.invert_lower(tril))

    def _probe(self, place: Tensor, tril: Tensor) -> _Probe:
        def mean(df: Tensor) -> Tensor:
            law = (df[..., None], tril[..., None, :, :]) if df.dim() else (df, tril)
            return density.log_density(density.of_sides, *law, *self._tails).mean(-1)

        up, down = (mean(_df_at(place + h)) for h in (_DIFFERENCE, -_DIFFERENCE))
        return _Probe(place, (up + down) / 2 - self._penalty(tril), (up - down) / (2 * _DIFFERENCE))

    def _best_factor(self, scores: Tensor, df: Tensor, tril: Tensor) -> Tensor:
        """The factor `L` under which the columns `scores`, `(..., d, n)`, are likeliest.

        Fisher scoring moves the matrix to `L (I + step E) L'` and keeps its unit diagonal. Working
        on whitened scores makes every step equally well conditioned, however collinear the data.
        """
        value, gradient = self._value_and_gradient(scores, df, tril)
        step = torch.ones_like(value)
        for _ in range(_MOST_STEPS):
            direction = _scoring_direction(gradient, df, tril)
            slope = (gradient * direction).sum((-2, -1)) / 2
            if not (step * slope > _NEGLIGIBLE_GAIN).any():
                return tril
            taken = _shortened(step, direction)
            change = linalg.identity_like(tril) + taken[..., None, None] * direction
            trial = _unit_rows(tril @ linalg.cholesky(change))
            trial_value, trial_gradient = self._value_and_gradient(scores, df, trial)
            gain = trial_value - value
            # The next step is the peak of the parabola with this slope and this gain.
            shortfall = (1 - gain / (taken * slope)).nan_to_num(2.0).clamp(0.25, 2)
            step, better = taken / (2 * shortfall), gain > 0
            step = torch.where(better, step, taken / 4)
            value = torch.where(better, trial_value, value)
            tril = torch.where(better[..., None, None], trial, tril)
            gradient = torch.where(better[..., None, None], trial_gradient, gradient)
        warn(f"fit did not converge in {_MOST_STEPS} steps")
        return tril

    def _value_and_gradient(
        self, scores: Tensor, df: Tensor, tril: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The terms of the mean log density that hold `tril`, and twice their gradient in `E`."""
        dim, count = scores.shape[-2:]
        inverse, df = linalg.invert_lower(tril), df[..., None]
        whitened = inverse @ scores
        ratios = whitened.square().sum(-2) / df
        kernel = ((df + dim) / 2 * torch.log1p(ratios)).mean(-1)
        weights = (1 + dim / df) / count / (1 + ratios)
        penalty = self._ridge * inverse @ inverse.mT
        moments = (whitened * weights[..., None, :]) @ whitened.mT + penalty
        value = -linalg.half_log_det(tril) - kernel - linalg.diagonal(penalty).sum(-1) / 2
        return value, moments - linalg.identity_like(tril)


def _df_at(place: Tensor) -> Tensor:
    return (_LINEAR_FROM / place.sinh()).clamp_max(GAUSSIAN_DF)


def _stride(last: _Probe | None, here: _Probe) -> Tensor:
    """Newton's step, with the curvature of the cubic through both probes."""
    if last is None:
        return here.slope.sign() * _FIRST_STRIDE
    run = here.place - last.place
    bend = (4 * here.slope + 2 * last.slope - 6 * (here.value - last.value) / run) / run
    stride = torch.where(bend < 0, -here.slope / bend, here.slope.sign() * _LONGEST_STRIDE)
    return stride.clamp(-_LONGEST_STRIDE, _LONGEST_STRIDE)


def _shortened(step: Tensor, direction: Tensor) -> Tensor:
    """No variance may fall more than tenfold in one step."""
    if known_true(lambda: step * torch.linalg.matrix_norm(direction) < 0.9, step):
        return step
    fall = -linalg.eigh(direction)[0][..., 0]
    return torch.minimum(step, 0.9 / fall.clamp_min(1e-3))


def _scoring_direction(gradient: Tensor, df: Tensor, tril: Tensor) -> Tensor:
    """The gradient over the t law's Fisher information, within `diagonal(L E L') = 0`."""
    dim, df, identity = tril.shape[-1], df[..., None, None], linalg.identity_like(tril)

    def over_information(matrix: Tensor) -> Tensor:
        trace = linalg.diagonal(matrix).sum(-1)[..., None, None]
        return matrix + trace / df * identity

    drift = ((tril @ over_information(gradient)) * tril).sum(-1, keepdim=True)
    coupling = (tril @ tril.mT).square() + 1 / df
    multipliers = torch.linalg.solve_ex(coupling, drift).result
    direction = over_information(gradient - tril.mT @ (multipliers * tril))
    return linalg.symmetrize(direction * (1 + 2 / (df + dim))).nan_to_num(0.0, 0.0, 0.0)


def _unit_rows(tril: Tensor) -> Tensor:
    return tril / torch.linalg.vector_norm(tril, dim=-1, keepdim=True)
