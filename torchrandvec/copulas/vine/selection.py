"""Dissmann's selection of a vine, one tree at a time."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import torch

from ...core.parameters import TensorLike, as_count
from ...special.tails import Tails
from ..base import Copula
from ..ranks.statistics import kendall_tau
from ..selection import Selection, one_data_set
from . import pairs
from .edges import Edge
from .structure import Forest, Link, Node


def select_edges(
    u: TensorLike, families: Sequence[type[Copula]] | None, criterion: str, truncate: int | None
) -> list[Edge]:
    """The edges of `VineCopula.fit`."""
    tails, dtype = one_data_set(u)
    selection, dim = Selection(families, criterion, dtype), tails.log_lower.shape[-1]
    trees = dim - 1 if truncate is None else min(as_count("truncate", truncate, 1), dim - 1)
    columns = {Node(j, ()): Tails(*(side[:, j] for side in tails)) for j in range(dim)}
    edges = []
    for level in range(trees):
        links, taus = zip(*_strongest_tree(columns))
        data = [_stacked([columns[link.takes(j)] for j in link.pair], -1) for link in links]
        rotations = [[(), (0, 1)] if tau >= 0 else [(0,), (1,)] for tau in taus]
        copulas = selection.best(data, rotations)
        edges += [Edge(link.pair, link.given, copula) for link, copula in zip(links, copulas)]
        if level + 1 < trees:
            columns = {}
            for link, pair, copula in zip(links, data, copulas):
                columns |= zip(map(link.gives, reversed(link.pair)), _conditionals(copula, pair))
    return edges


def _strongest_tree(columns: dict[Node, Tails]) -> list[tuple[Link, float]]:
    """Kruskal's spanning tree on `|tau|`. Any two columns with the same given may be joined."""
    sharing = defaultdict(list)
    for node in sorted(columns):
        sharing[node.given].append(node)
    candidates = []
    for given, nodes in sharing.items():
        if len(nodes) > 1:
            data = torch.stack([columns[node].log_odds for node in nodes], -1)
            taus = kendall_tau(data, validate_args=False).nan_to_num().tolist()
            for (i, first), (j, second) in itertools.combinations(enumerate(nodes), 2):
                candidates.append((Link((first.variable, second.variable), given), taus[i][j]))
    forest = Forest()
    candidates.sort(key=lambda candidate: -abs(candidate[1]))
    return sorted(candidate for candidate in candidates if forest.join(candidate[0]))


def _conditionals(copula: Copula, pair: Tails) -> list[Tails]:
    """`F(second | first)` and `F(first | second)` for rows of shape `(n, 2)`."""
    inner, kind = pairs.unrotated(copula, 0)
    first, second = (Tails(*(side[:, place] for side in pair)) for place in (0, 1))
    if kind.family is None:
        return [second, first]

    def reflected(columns: Sequence[Tails], flips: Sequence[bool]) -> list[Tails]:
        return [each.flipped if flip else each for each, flip in zip(columns, flips)]

    rows = Tails(*(side[:, None] for side in _stacked(reflected([first, second], kind.flips), 0)))
    both = pairs.batched([inner], False, 0, pair.log_lower).forward(rows, 2, score=False)[0]
    assert both is not None
    return reflected([Tails(*(side[k, 0] for side in both)) for k in (0, 1)], kind.flips[::-1])


def _stacked(columns: Sequence[Tails], axis: int) -> Tails:
    return Tails(*(torch.stack(sides, axis) for sides in zip(*columns)))
