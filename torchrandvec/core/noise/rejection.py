"""The part of a built-in rejection sampler that keeps accepted candidates.

On the host it loops until every draw has one. Elsewhere the number of candidates follows from the
shapes and a proven rate of acceptance, so nothing waits for the device and the call can be traced.
The chance that a draw then runs out of candidates, and keeps a rejected one, is below the dtype's
rounding: 2^-24 in float32 and 2^-53 in float64.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Size, Tensor

from ..backend.device import on_host
from ..cpu.blocks import fill_rows

# (shape, parameter) -> candidates of that leading shape, to which the parameter broadcasts, and
# which of them are rejected. NaN must count as accepted, so that the loop ends at once.
Proposal: TypeAlias = Callable[[tuple[int, ...], Tensor], tuple[Tensor, Tensor]]

_ROUND_ELEMENTS = 1 << 14  # a round of fewer numbers is all overhead
_MAX_ROUNDS = 1000
_ONE_STAGE_ELEMENTS = 1 << 20  # so few candidates cost a device less than further operations
_SURPRISE = 45.0  # a count of accepted candidates passes its bound with a chance of exp(-45)


def draw_accepted(
    propose: Proposal,
    parameter: Tensor,
    shape: Size,
    least_rate: float,
    event_dim: int = 0,
    usual_rate: Callable[[], float] | None = None,
) -> Tensor:
    """One accepted candidate for each index of `shape`.

    Args:
        propose: makes and judges candidates.
        parameter: it broadcasts to the result.
        shape: the leading shape of the result.
        least_rate: a lower bound on the chance to accept, at every value of the parameter.
        event_dim: 0 for scalar candidates and 1 for vectors.
        usual_rate: a guess at that chance, which may read values. It only sizes the host's rounds.
    """
    count, event = math.prod(shape), parameter.shape[parameter.dim() - event_dim :]
    looping = on_host(parameter)
    rate = usual_rate() if looping and usual_rate and count else least_rate
    if parameter.numel() == math.prod(event):
        from_stream = _from_one_stream if looping else _from_fixed_stream
        draws = from_stream(propose, parameter.reshape(event), count, rate)
    else:
        rows = parameter
        if rows.shape != (count, *event):
            rows = rows.expand(*shape, *event).reshape(count, *event)
        draws = (_member_by_member if looping else _with_fixed_tries)(propose, rows, rate)
    return draws.view((*shape, *event))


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
    draws, failed = _first_accepted(propose, rows, tries)
    return draws, failed.nonzero().view(-1)


def _first_accepted(propose: Proposal, rows: Tensor, tries: int) -> tuple[Tensor, Tensor]:
    """Each row's first accepted candidate of `tries`, and a nonzero flag if it had none."""
    candidates, rejected = propose((tries, rows.shape[0]), rows)
    if tries == 1:
        return candidates[0], rejected[0]
    # On booleans, Inductor's CPU code gives the wrong index (torch 2.13).
    failed, first = rejected.to(torch.uint8).min(0, keepdim=True)
    if candidates.dim() == 3:
        first = first.unsqueeze(-1).expand(-1, -1, candidates.shape[-1])
    return candidates.gather(0, first).squeeze(0), failed.squeeze(0)


def _from_fixed_stream(propose: Proposal, parameter: Tensor, count: int, rate: float) -> Tensor:
    """The first `count` accepted candidates of a stream that is long enough."""
    candidates, rejected = propose((math.ceil(_with_margin(count) / rate),), parameter)
    return candidates.index_select(0, _first_places(rejected.logical_not_().cumsum(0), count))


def _with_fixed_tries(propose: Proposal, rows: Tensor, rate: float) -> Tensor:
    """Each member has so many candidates of its own that one of them is accepted."""
    tries = math.ceil(math.log(torch.finfo(rows.dtype).eps / 2) / math.log1p(-rate))
    if rows.numel() * tries <= _ONE_STAGE_ELEMENTS:
        return _first_accepted(propose, rows, tries)[0]
    # Every row gets the first few, and only those that fail get the rest. This split costs least.
    early = max(1, round(math.log(-tries * math.log1p(-rate)) / -math.log1p(-rate)))
    share = (1 - rate) ** early

    def in_two_stages(start: int, stop: int) -> Tensor:
        block, count = rows[start:stop], stop - start
        draws, failed = _first_accepted(propose, block, early)
        places, ranks = min(count, math.ceil(_with_margin(count * share))), failed.cumsum(0)
        pending = block.index_select(0, _first_places(ranks, places))
        again, _ = _first_accepted(propose, pending, tries - early)
        again = again.index_select(0, (ranks - 1).clamp(0, places - 1))
        return torch.where(failed.bool().view(count, *[1] * (draws.dim() - 1)), again, draws)

    return fill_rows(in_two_stages, rows.shape[0], math.prod(rows.shape[1:]) * early, rows)


def _with_margin(count: float) -> float:
    """By Chernoff's bounds, a binomial count with either mean all but never reaches the other."""
    return count + math.sqrt(2 * _SURPRISE * count) + 2 * _SURPRISE


def _first_places(ranks: Tensor, count: int) -> Tensor:
    """Where the first `count` flags are, given their running sum; the last place if too few."""
    wanted = torch.arange(1, count + 1, device=ranks.device)
    return torch.searchsorted(ranks[:-1], wanted)


def _stalled() -> ValueError:
    return ValueError(
        f"no candidate was accepted in {_MAX_ROUNDS} rounds: the parameters must be finite and "
        "within their documented range"
    )
