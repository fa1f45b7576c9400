"""The loop of a built-in rejection sampler: few rounds, one wait for the device in each."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Size, Tensor

# (shape, parameter) -> candidates of that leading shape, to which the parameter broadcasts, and
# which of them are rejected. NaN must count as accepted, so that the loop ends at once.
Proposal: TypeAlias = Callable[[tuple[int, ...], Tensor], tuple[Tensor, Tensor]]

_ROUND_ELEMENTS = 1 << 13  # a round of fewer numbers is all overhead
_MAX_ROUNDS = 1000


def draw_accepted(
    propose: Proposal, parameter: Tensor, shape: Size, rate: float, event_dim: int = 0
) -> Tensor:
    """One accepted candidate for each index of `shape`.

    The sizes of its rounds are random, so the function that calls it should be `uncompiled`.

    Args:
        propose: makes and judges candidates.
        parameter: it broadcasts to the result.
        shape: the leading shape of the result.
        rate: about the share accepted. It sets the size of a round and never the law.
        event_dim: 0 for scalar candidates and 1 for vectors.
    """
    count, event = shape.numel(), parameter.shape[parameter.dim() - event_dim :]
    if parameter.numel() == event.numel():
        draws = _from_one_stream(propose, parameter.reshape(event), count, rate)
    else:
        rows = parameter
        if rows.shape != (count, *event):
            rows = rows.expand(shape + event).reshape(count, *event)
        draws = _member_by_member(propose, rows, rate)
    return draws.view(shape + event)


def rejects(ratio: Tensor, power: float, uniform: Tensor) -> Tensor:
    """Reject all but a share `(ratio exp(1 - ratio))^power`, which is 1 at `ratio = 1`."""
    # exp2 is several times faster than exp.
    chance = ratio.log().sub_(ratio - 1.0).mul_(power * math.log2(math.e)).exp2_()
    return chance < uniform


def _from_one_stream(propose: Proposal, parameter: Tensor, count: int, rate: float) -> Tensor:
    """With shared parameters any accepted candidate serves any index."""
    pieces = []
    for _ in range(_MAX_ROUNDS):
        size = math.ceil((count + 3 * math.sqrt(count)) / rate)
        candidates, rejected = propose((size,), parameter)
        kept = rejected.logical_not_().nonzero()[:, 0]
        rate = max(len(kept), 1) / size if size > 1000 else rate
        pieces.append(candidates.index_select(0, kept[:count]))
        count -= len(pieces[-1])
        if count == 0:
            return pieces[0] if len(pieces) == 1 else torch.cat(pieces)
    raise _stalled()


def _member_by_member(propose: Proposal, rows: Tensor, rate: float) -> Tensor:
    """Each member takes the first of its own candidates that is accepted."""
    draws, pending = _round(propose, rows, rate)
    for _ in range(_MAX_ROUNDS):
        if len(pending) == 0:
            return draws
        again, failed = _round(propose, rows[pending], rate)
        draws.index_copy_(0, pending, again)
        pending = pending[failed]
    raise _stalled()


def _round(propose: Proposal, rows: Tensor, rate: float) -> tuple[Tensor, Tensor]:
    """A candidate for each row, and the rows in which it was rejected."""
    count = max(1, len(rows))
    enough = math.log(10 * count) / -math.log1p(-min(rate, 0.9))  # to end nine times in ten
    tries = math.ceil(min(enough, max(_ROUND_ELEMENTS / max(1, rows.numel()), 0.3 / rate)))
    candidates, rejected = propose((tries, len(rows)), rows)
    if tries == 1:
        return candidates[0], rejected[0].nonzero().view(-1)
    failed, first = rejected.min(0, keepdim=True)
    if candidates.dim() == 3:
        first = first.unsqueeze(-1).expand(-1, -1, candidates.shape[-1])
    return candidates.gather(0, first).squeeze(0), failed.view(-1).nonzero().view(-1)


def _stalled() -> ValueError:
    return ValueError(
        f"no candidate was accepted in {_MAX_ROUNDS} rounds: the parameters must be finite and "
        "within their documented range"
    )
