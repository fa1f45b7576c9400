"""Counting ties and inversions along the last axis, in whole-tensor operations."""

import torch
from torch import Tensor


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
