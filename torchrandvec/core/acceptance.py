"""The loop of a built-in rejection sampler: few rounds, one wait for the device in each."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Generator, Size, Tensor

from . import noise

# (shape, *parameters) -> candidates of that leading shape, and which of them are rejected. Each
# parameter's leading axes broadcast to the shape. NaN must count as accepted, so that it returns.
Proposal: TypeAlias = Callable[..., tuple[Tensor, Tensor]]

_ROUND_ELEMENTS = 1 << 14  # a round of fewer numbers is all overhead
_MAX_ROUNDS = 1000


def draw_accepted(
    propose: Proposal, parameters: Sequence[Tensor], shape: Size, rate: float, width: int = 1
) -> Tensor:
    """One accepted candidate for each index of `shape`.

    Args:
        propose: makes and judges candidates.
        parameters: tensors with one batch shape, which broadcasts to `shape`, and one last axis.
        shape: the leading shape of the result.
        rate: about the share accepted. It sets the size of a round and never the law.
        width: how many numbers a candidate takes to make.
    """
    count = shape.numel()
    if parameters[0].shape[:-1].numel() == 1:
        draws = _from_one_stream(propose, [each.reshape(-1) for each in parameters], count, rate)
    else:
        rows = [each.expand(*shape, -1).reshape(count, 1, each.shape[-1]) for each in parameters]
        draws = _member_by_member(propose, rows, rate, width)
    return draws.view(shape + draws.shape[1:])


def rejects(ratio: Tensor, power: float, generator: Generator | None) -> Tensor:
    """Reject all but a share `(ratio exp(1 - ratio))^power`, which is 1 at `ratio = 1`."""
    # exp2 is several times faster than exp.
    chance = ratio.log().sub_(ratio).add_(1).mul_(power * math.log2(math.e)).exp2_()
    return chance < noise.uniform(chance.shape, chance, generator)


def _from_one_stream(
    propose: Proposal, parameters: list[Tensor], count: int, rate: float
) -> Tensor:
    """With shared parameters any accepted candidate serves any index."""
    pieces = []
    for _ in range(_MAX_ROUNDS):
        size = math.ceil((count + 3 * math.sqrt(count)) / rate)
        candidates, rejected = propose((size,), *parameters)
        kept = rejected.logical_not_().nonzero()[:, 0]
        rate = max(len(kept), 1) / size if size > 1000 else rate
        pieces.append(candidates.index_select(0, kept[:count]))
        count -= len(pieces[-1])
        if count == 0:
            return pieces[0] if len(pieces) == 1 else torch.cat(pieces)
    raise _stalled()


def _member_by_member(propose: Proposal, rows: list[Tensor], rate: float, width: int) -> Tensor:
    """Each member takes the first of its own candidates that is accepted."""
    draws, pending = _round(propose, rows, rate, width)
    for _ in range(_MAX_ROUNDS):
        if len(pending) == 0:
            return draws
        again, failed = _round(propose, [each[pending] for each in rows], rate, width)
        draws.index_copy_(0, pending, again)
        pending = pending[failed]
    raise _stalled()


def _round(propose: Proposal, rows: list[Tensor], rate: float, width: int) -> tuple[Tensor, Tensor]:
    """A candidate for each row, and the rows in which it was rejected."""
    count = max(1, len(rows[0]))
    enough = math.log(10 * count) / -math.log1p(-min(rate, 0.9))  # to end nine times in ten
    tries = math.ceil(min(enough, max(_ROUND_ELEMENTS / (count * width), 0.3 / rate)))
    candidates, rejected = propose((len(rows[0]), tries), *rows)
    if tries == 1:
        return candidates[:, 0], rejected[:, 0].nonzero()[:, 0]
    failed, first = rejected.min(1)
    index = first.view(-1, *[1] * (candidates.dim() - 1)).expand(-1, 1, *candidates.shape[2:])
    return candidates.gather(1, index)[:, 0], failed.nonzero()[:, 0]


def _stalled() -> ValueError:
    return ValueError(
        f"no candidate was accepted in {_MAX_ROUNDS} rounds: the parameters must be finite and "
        "within their documented range"
    )
