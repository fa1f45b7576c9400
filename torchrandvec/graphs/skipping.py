"""Finding the successes among very many Bernoulli trials, at a cost that counts only successes.

The number of trials from one success to the next is geometric, so the failures can be skipped.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Generator, Tensor

from ..core import noise
from .base import empty_edges

# Pairs are numbered through float64, which holds the integers up to 2^53.
MAX_NODES = 1 << 27
_BLOCK = 1 << 17


def successes(
    trials: Tensor, probs: Tensor, generator: Generator | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """For runs of `trials[r]` trials at float64 `probs[r]`, blocks of successes `(r, position)`.

    The two tensors of a block broadcast.
    """
    runs = (trials * probs > 0).nonzero()[:, 0]
    block = _enough_gaps(trials[runs] * probs[runs]).cumsum(0) // _BLOCK
    for group in runs.split(block.unique_consecutive(return_counts=True)[1].tolist() or [0]):
        last = torch.full_like(group, -1)
        while len(group):  # each round moves every run on by at least one trial
            run, position, last = _skip(group, last, trials[group], probs[group], generator)
            yield run, position
            unfinished = last < trials[group] - 1
            group, last = group[unfinished], last[unfinished]


def _enough_gaps(expected: Tensor) -> Tensor:
    """A number of gaps that usually crosses a run with this many successes."""
    return (expected + 2 * expected.sqrt() + 1).clamp_max(_BLOCK).long()


def _skip(
    runs: Tensor, last: Tensor, trials: Tensor, probs: Tensor, generator: Generator | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Further successes after position `last` of each run, and the position then reached."""
    counts = _enough_gaps((trials - 1 - last) * probs)
    ends = counts.cumsum(0) - 1
    owner = torch.repeat_interleave(counts) if len(runs) > 1 else torch.zeros_like(runs)
    limit = trials[owner]
    failures = noise.uniform((int(ends[-1]) + 1,), probs, generator).log_()
    failures.div_(probs.neg().log1p()[owner]).clamp_max_(float(trials.max()))
    position = failures.long().add_(1).cumsum_(0)
    before = torch.cat([ends.new_zeros(1), position[ends[:-1]]])
    position += (last - before)[owner]
    reached = position[ends]
    if len(runs) == 1:
        return runs, position[: int(torch.searchsorted(position, limit))], reached
    inside = (position < limit).nonzero()[:, 0]
    return runs[owner[inside]], position[inside], reached


def numbered_pairs(index: Tensor, out: Tensor | None = None) -> Tensor:
    """The pairs `i < j` at these places of (0, 1), (0, 2), (1, 2), (0, 3), ..., as two rows.

    `index` may be the first row of `out`.
    """
    pairs = index.new_empty(2, len(index)) if out is None else out
    low, high = pairs
    # The root is raised a little, so that rounding can only make `high` one too large.
    high.copy_(index.double().mul_(2).add_(0.25).sqrt_().add_(0.5 + 1e-6))
    torch.sub(index, (high - 1).mul_(high).bitwise_right_shift_(1), out=low)
    if len(index) and low.min() < 0:
        overshot = (low < 0).long()
        high -= overshot
        low += overshot * high
    return pairs


def gathered_pairs(blocks: Iterable[Tensor], room: int, like: Tensor) -> Tensor:
    """`numbered_pairs` of all the blocks, which probably hold no more than `room` places.

    The places wait in the memory of the result, so that a long list is held only once.
    """
    store, count = empty_edges((room,), like).view(-1), 0
    for block in blocks:
        end = count + len(block)
        if 2 * end > len(store):
            store, full = empty_edges((2 * end,), like).view(-1), store
            store[:count] = full[:count]
        store[count:end], count = block, end
    store[2 * count :] = 0  # the spare room is saved with the result
    pairs = store[: 2 * count].view(2, count)
    for part in pairs.split(_BLOCK, 1):
        numbered_pairs(part[0], out=part)
    return pairs


def require_countable(num_nodes: int) -> None:
    """Refuse a graph whose pairs cannot be numbered exactly."""
    if num_nodes > MAX_NODES:
        raise ValueError(f"sample_edges needs at most {MAX_NODES} nodes, but got {num_nodes}")
