"""Whether a Gibbs chain has forgotten where it started.

Pairs of chains start from the empty and from the complete graph. The two of a pair share their
random numbers, so they tend to merge, and what remains between them is measured with little noise.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..core.backend.device import known_true
from ..core.cpu.blocks import fill_rows
from ..core.linalg import identity_like
from . import gibbs

# The pairs hold about this many entries, at which a step costs little more than for one chain.
_ENTRIES = 1 << 16
_FEWEST_PAIRS, _MOST_PAIRS = 8, 1024
_SWEEPS_AT_ONCE = 4
_FALSE_ALARM = 1e-5
_NEGLIGIBLE = 0.05  # standard deviations


def run_from_both_ends(
    run: Callable[[Tensor, int, gibbs.Decide], Tensor],
    summarize: Callable[[Tensor], Tensor],
    empty: Tensor,
    sweeps: int,
) -> Tensor:
    """Summaries `(2, pairs, ...)` of the chains' last graphs, for a batch of `empty` graphs."""
    pairs = min(max(_ENTRIES // empty.numel(), _FEWEST_PAIRS), _MOST_PAIRS)
    ends = torch.stack([empty, empty + 1 - identity_like(empty)])[:, None]
    # A stream of its own leaves the caller's alone, and gives one law one verdict on any device.
    decide = gibbs.in_pairs(torch.Generator().manual_seed(0))

    def block(start: int, stop: int) -> Tensor:
        graphs = ends.expand(2, stop - start, *empty.shape)
        for done in range(0, sweeps, _SWEEPS_AT_ONCE):
            graphs = run(graphs, min(_SWEEPS_AT_ONCE, sweeps - done), decide)
            if known_true(partial(torch.equal, *graphs), graphs):
                break
        return summarize(graphs).transpose(0, 1)

    return fill_rows(block, pairs, ends.numel(), empty).transpose(0, 1)


def agree(summaries: Tensor) -> Tensor:
    """For numbers of shape `(2, pairs, ...)`, where the two starts differ by chance or by little.

    This is the paired t test, through Wallace's bound `z^2 = df log(1 + t^2 / df)`.
    """
    gaps = summaries[1] - summaries[0]
    bias = gaps.mean(0).square()
    threshold = 2 * math.log(bias.numel() / _FALSE_ALARM)
    by_chance = bias <= -math.expm1(-threshold / (len(gaps) - 1)) * gaps.square().mean(0)
    return by_chance | (bias <= _NEGLIGIBLE**2 * summaries.var((0, 1)))
