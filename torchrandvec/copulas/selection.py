"""Choosing a copula's family and rotation by an information criterion."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import transform_to

from ..core import linalg
from ..core.calls import public_call
from ..core.parameters import TensorLike
from ..special.normal import normal_quantile
from ..special.tails import Tails
from . import fitting
from .archimedean.clayton import ClaytonCopula
from .archimedean.frank import FrankCopula
from .archimedean.gumbel import GumbelCopula
from .archimedean.joe import JoeCopula
from .base import Copula
from .elliptical.gaussian import GaussianCopula
from .elliptical.student import TCopula
from .independence import IndependenceCopula
from .rotated import RotatedCopula, flip_tails

Flip = tuple[int, ...]
# A rotation of one of these is again a member, and so is one of a bivariate Frank copula.
_CLOSED_UNDER_ROTATION = (IndependenceCopula, GaussianCopula, TCopula)
_FAMILIES = (*_CLOSED_UNDER_ROTATION, ClaytonCopula, GumbelCopula, FrankCopula, JoeCopula)


@public_call
def select_copula(
    u: TensorLike,
    families: Sequence[type[Copula]] | None = None,
    criterion: str = "aic",
    *,
    validate_args: bool | None = None,
) -> Copula:
    """Fit each family by maximum likelihood, and return the copula with the best criterion.

    A pair is tried in all four rotations. More columns are tried as they are and all reflected. If
    they form two groups that move against each other, reflecting either group is tried too.

    Args:
        u: rows in the open unit cube, of shape `(n, d)`, such as `pseudo_observations`.
        families: the classes to try. By default they are the independence, Gaussian, t, Clayton,
            Gumbel, Frank and Joe copulas. Of two that tie, the earlier is taken.
        criterion: `"aic"`, or `"bic"`, which asks more of each parameter.

    Example:
        >>> u = rv.RotatedCopula(rv.ClaytonCopula(3.0), flip=[1]).sample((500,))
        >>> best = rv.select_copula(u)
        >>> type(best.copula).__name__, best.flip
        ('ClaytonCopula', (1,))
    """
    tails, dtype = one_data_set(u)
    (best,) = Selection(families, criterion, dtype).best([tails], [_rotations(tails)])
    if validate_args is not None:
        best._validate_args = validate_args
    return best


def one_data_set(u: TensorLike) -> tuple[Tails, torch.dtype]:
    """`fitting.observations` without a batch, whose members could not share one family."""
    tails, dtype = fitting.observations(u)
    if (shape := tails.log_lower.shape)[:-2]:
        raise ValueError(f"u must be one data set of shape (n, d), but got {tuple(shape)}")
    return tails, dtype


class _Candidate(NamedTuple):
    """Member `place` of a batch of fits, at least one of which may have `warned`."""

    score: float
    fits: Any
    place: int
    flip: Flip
    warned: bool


class Selection:
    """The families to try, the criterion to judge them by, and the dtype of the result."""

    def __init__(
        self, families: Sequence[type[Copula]] | None, criterion: str, dtype: torch.dtype
    ) -> None:
        if criterion not in ("aic", "bic"):
            raise ValueError(f"criterion must be 'aic' or 'bic', but got {criterion!r}")
        families = _FAMILIES if families is None else families
        if not (isinstance(families, (list, tuple)) and families and all(map(_can_fit, families))):
            raise ValueError(
                "families must be a list of classes such as GaussianCopula and ClaytonCopula, "
                f"whose rotations are tried too, but got {families!r}"
            )
        self._families: Sequence[Any] = families
        self._criterion, self._dtype = criterion, dtype

    def best(self, data: Sequence[Tails], rotations: Sequence[Sequence[Flip]]) -> list[Copula]:
        """The best copula for each of several data sets of one shape, each in its `rotations`."""
        count, dim = data[0].log_lower.shape
        price = 1.0 if self._criterion == "aic" else math.log(count) / 2
        candidates: list[list[_Candidate]] = [[] for _ in data]
        for family in self._families:
            closed = family in _CLOSED_UNDER_ROTATION or (family is FrankCopula and dim == 2)
            trials = [
                (k, f) for k, flips in enumerate(rotations) for f in ([()] if closed else flips)
            ]
            rows = Tails(*map(torch.stack, zip(*(flip_tails(data[k], flip) for k, flip in trials))))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fits = family._fit(rows, self._dtype, False)
            by_row = Tails(*(side.movedim(1, 0) for side in rows))
            totals = fits._widened()._log_prob_tails(by_row).sum(0).nan_to_num(-math.inf)
            scores = (totals - price * _parameter_count(fits)).tolist()
            for place, (k, flip) in enumerate(trials):
                candidates[k].append(_Candidate(scores[place], fits, place, flip, bool(caught)))
        winners = [max(each, key=lambda candidate: candidate.score) for each in candidates]
        return [self._alone(*each) for each in zip(winners, data)]

    def _alone(self, winner: _Candidate, data: Tails) -> Copula:
        family = type(winner.fits)
        if winner.warned:  # the caller is to hear of this fit only
            copula = family._fit(flip_tails(data, winner.flip), self._dtype, None)
        else:
            arguments = winner.fits._arguments.items()
            copula = family(
                **{k: v[winner.place].clone() if isinstance(v, Tensor) else v for k, v in arguments}
            )
        return RotatedCopula(copula, winner.flip) if winner.flip else copula


def _can_fit(family: Any) -> bool:
    return isinstance(family, type) and issubclass(family, Copula) and hasattr(family, "_fit")


def _parameter_count(copula: Copula) -> int:
    """The free numbers of one member of the batch."""
    shapes = (
        transform_to(constraint).inverse_shape(value.shape[1:]) if value.dim() > 1 else ()
        for name, constraint in copula.arg_constraints.items()
        if (value := copula._arguments.get(name)) is not None
    )
    return sum(map(math.prod, shapes))


def _rotations(tails: Tails) -> list[Flip]:
    dim = tails.log_lower.shape[-1]
    against: Flip = (1,)
    if dim > 2:
        scores = normal_quantile(tails)
        signs = linalg.eigh(scores.mT @ scores)[1][:, -1].tolist()
        against = tuple(j for j in range(dim) if signs[j] * signs[0] < 0)
    others = tuple(j for j in range(dim) if j not in against)
    return list(dict.fromkeys([(), tuple(range(dim)), others, against]))
