"""Where a family should start: at the member whose score matches the model's.

Where the posterior is in the family, their log densities differ by a term that is linear in the
natural parameters. Its slopes at a few draws then give the posterior in one step. Elsewhere the
step is a guess, which is repeated while the ELBO rises.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .families import Family
from .families.base import widened
from .families.normals import MatrixNormalFamily
from .log_joint import LogJoint

_PROBES = 6
_MOST_ROUNDS = 16
_MINIBATCHES_IN_ALL_ROUNDS = 512
_MOST_SETBACKS = 3
_MOST_HALVINGS = 30
_SWEEPS = 4
_FAINT_PRIOR, _WEAK_PRIOR = 1e-7, 1e-3  # factors on its log density; less magnifies rounding
_NEGLIGIBLE = 0.05  # nats


class _Survey(NamedTuple):
    """What draws of a family show of `log p - log q`."""

    elbo: float
    scatter: float
    probes: Sequence[Tensor]
    slopes: Sequence[Tensor]
    seen: Tensor
    ignored: Tensor


def match_in_turn(
    families: Mapping[str, Family],
    local: Collection[str],
    model: Callable[[], Any],
    values: dict[str, Tensor],
) -> dict[str, tuple[Family, Tensor | None]]:
    """Match each latent given the `values` of the others, which are updated, from the data upwards.

    A covariance that sees its `local` latents all near their mean shrinks, and then holds them
    there. So they first follow the data alone, and afterwards stand for their spread by a draw.
    """
    found: dict[str, tuple[Family, Tensor | None]] = {k: (v, None) for k, v in families.items()}
    sweeps = _SWEEPS if len(families) > 1 else 1
    for sweep in range(sweeps):
        for name in reversed(list(families)):
            family = found[name][0]
            log_joint = partial(LogJoint, model, values, name, family.event_dim)
            spreads = sweeps > 1 and name in local and isinstance(family, MatrixNormalFamily)
            if spreads and not sweep:
                value = _near_the_data(family, log_joint)
            else:
                family, seen, _ = _match(family, log_joint())
                found[name] = family, seen
                value = family.distribution().sample() if spreads else family.median()
            values[name] = value.to(values[name].dtype)
    return found


def _near_the_data(family: Family, log_joint: Callable[[float], LogJoint]) -> Tensor:
    """Only a normal likelihood is sure to have a maximum, so any other keeps more of the prior."""
    found, _, exact = _match(family, log_joint(_FAINT_PRIOR))
    return (found if exact else _match(family, log_joint(_WEAK_PRIOR))[0]).median()


def _match(family: Family, log_joint: LogJoint) -> tuple[Family, Tensor | None, bool]:
    """The best member found, which of its batch the model had a say in, and whether it is exact."""
    best = _survey(family, log_joint)
    if best is None:
        return family, None, False
    setbacks = 0
    for _ in range(min(_MOST_ROUNDS, _MINIBATCHES_IN_ALL_ROUNDS // log_joint.minibatches)):
        trial = _step(family, best, 4.0**-setbacks)
        survey = _survey(trial, log_joint)
        # The ratio of two densities is constant only if they are equal.
        if survey is not None and survey.scatter < _NEGLIGIBLE:
            return trial, survey.seen, True
        if survey is not None and survey.elbo > best.elbo:
            family, best = trial, survey
        elif (setbacks := setbacks + 1) == _MOST_SETBACKS:
            break
    return family, best.seen, False


def ignored_members(family: Family, log_joint: LogJoint) -> Tensor | None:
    """Which of the batch the model masks and makes no use of."""
    survey = _survey(family, log_joint)
    return None if survey is None else survey.ignored


def is_even(log_joint: LogJoint, like: Tensor) -> bool:
    """Whether the model gives opposite unit vectors one density, and not every one the same."""
    point = torch.nn.functional.normalize(torch.randn_like(like), dim=-1)
    here, opposite = (log_joint.evaluate(each).gradient for each in (point, -point))
    odd, even = (g - (g * point).sum(-1, True) * point for g in (here + opposite, here - opposite))
    return bool(odd.norm() < 1e-4 * even.norm())


@torch.enable_grad()
def _survey(family: Family, log_joint: LogJoint) -> _Survey | None:
    """`None` where the model refuses a draw, or has no finite density at it."""
    try:
        probes = [each.requires_grad_() for each in family.probes(_PROBES)]
        values = family.value_at(*probes)
        log_q = family.distribution().log_prob(values)
        evaluations = zip(*map(log_joint.evaluate, values))
        log_p, gradients, weights, ignored = map(torch.stack, evaluations)
    except (ValueError, torch.linalg.LinAlgError):
        return None
    gaps = log_p - (weights * log_q.detach()).reshape(len(values), -1).sum(-1)
    if not math.isfinite(elbo := gaps.mean().item()):
        return None
    gradients = gradients / widened(weights, gradients)
    slopes = torch.autograd.grad([values, log_q], probes, [gradients, -torch.ones_like(log_q)])
    probes = [each.detach() for each in probes]
    return _Survey(elbo, gaps.std().item(), probes, slopes, weights[0] > 0, ignored.all(0))


def _step(family: Family, survey: _Survey, size: float) -> Family:
    """Move each member by the largest half, quarter and so on of its step that leaves it valid."""
    result, waiting = family, survey.seen
    for _ in range(_MOST_HALVINGS):
        trial = family.matched(survey.probes, [size * slope for slope in survey.slopes])
        ready = waiting
        for field in vars(trial).values():
            ready = ready & field.isfinite().reshape(*ready.shape, -1).all(-1)
        result, waiting, size = trial.where(ready, result), waiting & ~ready, size / 2
        if not waiting.any():
            break
    return result
