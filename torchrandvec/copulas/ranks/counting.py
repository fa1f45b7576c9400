"""Counting ties, inversions and concordant pairs, in whole-tensor operations."""

import math

import torch
from torch import Tensor

from ...core.backend.device import known_true
from ...core.cpu.blocks import block_rows, fill_rows

_EXACT_ROWS = 5793  # whose pairs float32 can count
_PRODUCT_DEPTH = 512  # pairs of rows in one product, below which it is bound by memory


def concordance(data: Tensor) -> Tensor:
    """The concordant pairs of rows less the discordant, `(..., n, d) -> (..., d, d)`.

    The diagonal holds the number of pairs that are not tied.
    """
    n, d = data.shape[-2:]
    values, order = data.movedim(-1, 0).contiguous().sort()
    starts = run_starts(values)
    ranks = torch.empty_like(order).scatter_(-1, order, starts)
    # The cost of each way, for one row and one pair of columns, in multiplications of a product.
    if n <= _EXACT_ROWS and n * (1 + 100 / d) < 500 * math.log2(n):
        return _by_signs(ranks.movedim(0, -1).float().contiguous())
    return _by_sorting(ranks, order, tied_pairs(starts)).movedim((0, 1), (-2, -1))


def _by_signs(ranks: Tensor) -> Tensor:
    """The cross products of the signs of all differences of rows, taken around a ring."""
    *batch, n, d = ranks.shape
    ranks = ranks.reshape(-1, n, d)
    total = ranks.new_zeros(len(ranks), d, d)
    lags = (n - 1) // 2
    later = torch.cat([ranks, ranks], 1).unfold(1, n, 1).mT[:, 1 : lags + 1]
    step = max(block_rows(lags, ranks.numel(), ranks), _PRODUCT_DEPTH // n)
    for start in range(0, lags, step):
        signs = (later[:, start : start + step] - ranks[:, None]).sign_().flatten(1, 2)
        total.baddbmm_(signs.mT, signs)
    if n % 2 == 0:  # opposite rows of the ring
        signs = (ranks[:, : n // 2] - ranks[:, n // 2 :]).sign_()
        total.baddbmm_(signs.mT, signs)
    return total.view(*batch, d, d)


def _by_sorting(ranks: Tensor, order: Tensor, ties: Tensor) -> Tensor:
    """`(d, ..., n) -> (d, d, ...)`, by counting the inversions of each pair of columns."""
    d, n = len(ranks), ranks.shape[-1]
    no_ties = known_true(lambda: ties == 0, ties)
    first, second = torch.triu_indices(d, d, 1, device=ranks.device)
    total = n * (n - 1) // 2

    def excess_of_concordant(start: int, stop: int) -> Tensor:
        i, j = first[start:stop], second[start:stop]
        if no_ties:
            return total - 2 * count_inversions(ranks[j].gather(-1, order[i]))
        # Rows sorted by both columns are out of order in the second only if they are discordant.
        both = (ranks[i] * n + ranks[j]).sort().values
        discordant = count_inversions((both % n).argsort(stable=True))
        return total - ties[i] - ties[j] + tied_pairs(run_starts(both)) - 2 * discordant

    counts = (total - ties).expand(d, *ties.shape).clone()
    if d > 1:
        excess = fill_rows(excess_of_concordant, len(first), ranks[0].numel(), ranks)
        counts[first, second] = counts[second, first] = excess
    return counts


def run_starts(ordered: Tensor) -> Tensor:
    """For each entry of a sorted sequence, the position of the first entry equal to it."""
    positions = torch.arange(ordered.shape[-1], device=ordered.device)
    return (positions * (ordered != ordered.roll(1, -1))).cummax(-1).values


def tied_pairs(starts: Tensor) -> Tensor:
    """The number of equal pairs in a sequence with these `run_starts`."""
    n = starts.shape[-1]
    return n * (n - 1) // 2 - starts.sum(-1)


def count_inversions(permutation: Tensor) -> Tensor:
    """The number of pairs out of order in each permutation of `0, ..., n - 1`.

    This is a radix sort from the top bit. Values that agree above a bit form a group, which is
    split stably into its zeros and ones; each one that passes a zero is an inversion. Every level
    is a running sum and a scatter, so the time is `O(n log n)`.
    """
    *batch, n = permutation.shape
    levels = (n - 1).bit_length()
    dtype = torch.int32 if levels < 31 else torch.int64
    positions = torch.arange(1 << levels, dtype=dtype, device=permutation.device)
    # Larger values in rising order complete the groups and add no inversion.
    values = torch.cat(
        [permutation.to(dtype), positions[n:].expand(*batch, len(positions) - n)], -1
    )
    count = permutation.new_zeros(batch)
    for level in reversed(range(levels)):
        half = 1 << level
        length = -(-n // (2 * half)) * 2 * half
        values, position = values[..., :length], positions[:length]
        bit = (values >> level).bitwise_and_(1)
        ones = bit.cumsum(-1, dtype=dtype)
        # Each swap of a neighbouring one and zero lowers the running sums' total by 1.
        groups = length // (2 * half)
        count += (
            ones.sum(-1) - groups * (groups - 1) * half * half - groups * half * (half + 1) // 2
        )
        if level:
            earlier = (position >> (level + 1)) << level  # zeros, or ones, in the earlier groups
            as_zero = (position + earlier) - ones
            as_one = ones.add_(earlier + (half - 1))
            target = as_one.sub_(as_zero).mul_(bit).add_(as_zero)
            values = torch.empty_like(bit).scatter_(-1, target.long(), values)
    return count
