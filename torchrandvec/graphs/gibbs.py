"""Gibbs sweeps over the pairs of nodes of many graphs at once."""

import itertools
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Generator, Tensor

from .base import fine_uniform

# Maps log odds, with the chains along the last axis, to whether each edge is present.
Decide: TypeAlias = Callable[[Tensor], Tensor]


def independently(generator: Generator | None) -> Decide:
    """Each chain has random numbers of its own."""
    return lambda log_odds: fine_uniform(log_odds.shape, log_odds, generator) < log_odds.sigmoid()


def in_pairs(generator: Generator) -> Decide:
    """The second half of the chains has the random numbers of the first, from a CPU generator."""
    like = torch.empty((), device=generator.device)

    def decide(log_odds: Tensor) -> Tensor:
        halves = log_odds.unflatten(-1, (2, -1))
        levels = fine_uniform(halves[..., :1, :].shape, like, generator)
        return (levels.to(halves.device, non_blocking=True) < halves.sigmoid()).flatten(-2)

    return decide


def sweep_matchings(
    graphs: Tensor,
    by_degree: Tensor,
    per_triangle: Tensor | None,
    sweeps: int,
    decide: Decide,
) -> Tensor:
    """Sweeps for edges, stars and triangles, with the effects from `Terms.effects`.

    Pairs with no node in common share no star or triangle, so they are updated together. The `n`
    sets of pairs with one value of `i + j` modulo `n` are of that kind, and cover each pair once.
    """
    shape, n = graphs.shape[:-2], graphs.shape[-1]
    chains = shape.numel()
    # With the chains on the last axis, every operation runs over long contiguous vectors.
    state = graphs.reshape(chains, n, n).permute(1, 2, 0)
    state = state.clone(memory_format=torch.contiguous_format)
    entries, degrees = state.view(n * n, chains), state.sum(1)
    by_degree = by_degree.expand(*shape, n).reshape(chains, n).T.contiguous()
    if per_triangle is not None:
        per_triangle = per_triangle.expand(shape).reshape(chains)
    matchings = [_matching(total, n, graphs.device) for total in range(n)]
    for step in range(sweeps * n):
        ends, places = matchings[step % n]
        present = entries[places[0]]
        others = degrees[ends] - present
        log_odds = by_degree.gather(0, others.flatten(0, 1).long()).view(others.shape).sum(0)
        if per_triangle is not None:
            shared = state.index_select(0, ends[0]).mul_(state.index_select(0, ends[1])).sum(1)
            log_odds.addcmul_(per_triangle, shared)
        present = decide(log_odds).to(state.dtype)
        entries[places] = present
        degrees[ends] = others + present
    return state.permute(2, 0, 1).contiguous().view(graphs.shape)


def _matching(total: int, n: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The pairs with `i + j = total` modulo `n`: their ends, and their two places in a matrix."""
    centre, odd = divmod(total, 2)
    steps = torch.arange(1, (n - 1 + odd) // 2 + 1, device=device)
    ends = torch.stack([centre + odd - steps, centre + steps]) % n
    return ends, ends * n + ends.flip(0)


def sweep_pairs(
    graphs: Tensor, score: Callable[[Tensor], Tensor], sweeps: int, decide: Decide
) -> Tensor:
    """Sweeps for any unnormalised log probability `score`, at one call of it for each pair."""
    state = graphs.clone(memory_format=torch.contiguous_format)
    current = score(state)
    for _ in range(sweeps):
        for i, j in itertools.combinations(range(state.shape[-1]), 2):
            before = state[..., i, j].clone()
            state[..., i, j] = state[..., j, i] = 1 - before
            flipped = score(state)
            log_odds = (flipped - current) * (1 - 2 * before)
            flip = decide(log_odds.reshape(-1)).view(before.shape) != before
            state[..., i, j] = state[..., j, i] = torch.where(flip, 1 - before, before)
            current = torch.where(flip, flipped, current)
    return state
