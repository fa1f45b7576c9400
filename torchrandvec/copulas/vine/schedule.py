"""Grouping a vine's edges into a few batched calls. Nothing here touches a tensor.

A schedule works on a table with two rows for each conditional probability, one for each tail. A
step gathers the arguments of all its calls at once, and its results join the rows still needed.
Reflecting a coordinate swaps its two rows, so rotations cost nothing.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from ...core.backend.plans import remembered
from .structure import Link, Links, Node

Row = tuple[Node, bool]  # a probability, and whether this is its upper tail


class Kind(NamedTuple):
    """What a schedule knows of an edge's copula.

    Edges of one `family` are batched, and `None` is independence. Unless a family is
    `exchangeable`, an edge that is entered by its second variable needs a call of its own.
    """

    family: Hashable
    flips: tuple[bool, bool]
    exchangeable: bool


class Call(NamedTuple):
    """Edges of one family, and how many results each is to give: 0, 1 or 2."""

    edges: tuple[int, ...]
    swapped: bool
    results: int


class Step(NamedTuple):
    """`rows` gathers four rows for each edge of each call, then the `kept` rows."""

    rows: tuple[int, ...]
    calls: tuple[Call, ...]
    kept: int


class Schedule(NamedTuple):
    """The first table has all lower tails above all upper ones, and so does `final` of the last."""

    steps: tuple[Step, ...]
    final: tuple[int, ...]


class _Job(NamedTuple):
    """One edge, with its variables in the order in which it is entered."""

    edge: int
    swapped: bool
    arguments: tuple[Node, Node]
    results: tuple[Node, ...]


class _Vine:
    """The edges that matter. An independent pair passes its arguments on unchanged."""

    def __init__(self, links: Links, kinds: Sequence[Kind], order: Sequence[int]) -> None:
        self.links, self.kinds, self.dim = links, kinds, len(order)
        self._same: dict[Node, Node] = {}
        self.edges = []
        # Each edge is a step in the law of whichever of its pair comes later in the order.
        self.later = [max(link.pair, key=order.index) for link in links]
        self.inputs = [Node(variable, ()) for variable in range(self.dim)]
        self.uniforms = list(self.inputs)
        for edge in sorted(range(len(links)), key=lambda edge: len(links[edge].given)):
            link = links[edge]
            if kinds[edge].family is None:
                self._same |= {link.gives(each): self.takes(link, each) for each in link.pair}
            else:
                self.edges.append(edge)
                self.uniforms[self.later[edge]] = link.gives(self.later[edge])

    def takes(self, link: Link, variable: int) -> Node:
        return self._same.get(link.takes(variable), link.takes(variable))


@remembered
def forward(links: Links, kinds: tuple[Kind, ...], order: tuple[int, ...], score: bool) -> Schedule:
    """A step for each tree: of the density if `score`, and else of the Rosenblatt transform."""
    vine = _Vine(links, kinds, order)
    final = [] if score else vine.uniforms
    needed, waves = set(final), defaultdict(list)
    for edge in reversed(vine.edges):
        link = links[edge]
        first, second = link.pair
        if swapped := link.gives(first) in needed and link.gives(second) not in needed:
            first, second = second, first
        results = tuple(node for node in (link.gives(second), link.gives(first)) if node in needed)
        arguments = vine.takes(link, first), vine.takes(link, second)
        needed.update(arguments)
        waves[len(link.given)].append(_Job(edge, swapped, arguments, results))
    return _schedule(vine, [waves[level] for level in sorted(waves)], vine.inputs, final)


@remembered
def inverse(links: Links, kinds: tuple[Kind, ...], order: tuple[int, ...]) -> Schedule:
    """The inverse transform, with each edge in the first step that has its arguments.

    A variable starts down its chain of edges before those ahead of it have finished theirs, so
    `d` variables take fewer than `2 d` steps.
    """
    vine = _Vine(links, kinds, order)
    needed = {vine.takes(links[e], links[e].partner(vine.later[e])) for e in vine.edges}
    ready, waves = dict.fromkeys(vine.uniforms, 0), defaultdict(list)
    for edge in sorted(
        vine.edges, key=lambda e: (order.index(vine.later[e]), -len(links[e].given))
    ):
        link, second = links[edge], vine.later[edge]
        first = link.partner(second)
        arguments = vine.takes(link, first), link.gives(second)
        results = (vine.takes(link, second), *{link.gives(first)} & needed)
        wave = max(ready[node] for node in arguments)
        ready |= dict.fromkeys(results, wave + 1)
        waves[wave].append(_Job(edge, first != link.pair[0], arguments, results))
    return _schedule(vine, [waves[wave] for wave in sorted(waves)], vine.uniforms, vine.inputs)


@remembered
def width(links: Links, kinds: tuple[Kind, ...], order: tuple[int, ...]) -> int:
    """The numbers of one draw in a typical temporary: a call's, or a share of the table."""
    steps = forward(links, kinds, order, True).steps + inverse(links, kinds, order).steps
    calls = [4 * len(call.edges) for step in steps for call in step.calls]
    return max([len(order), *calls, *(len(step.rows) // 6 for step in steps)])


def _schedule(
    vine: _Vine, waves: Sequence[Sequence[_Job]], initial: Sequence[Node], final: Sequence[Node]
) -> Schedule:
    last_use = {node: at for at, jobs in enumerate(waves) for job in jobs for node in job.arguments}
    last_use |= dict.fromkeys(final, len(waves))
    table: list[Row | None] = [(node, upper) for upper in (False, True) for node in initial]
    steps = []
    for at, jobs in enumerate(waves):
        groups = defaultdict(list)
        for job in jobs:
            kind = vine.kinds[job.edge]
            groups[kind.family, job.swapped and not kind.exchangeable].append(job)
        calls, gathered, written = [], [], []
        for (_, swapped), group in groups.items():
            count = max(len(job.results) for job in group)
            calls.append(Call(tuple(job.edge for job in group), swapped, count))
            for upper in (False, True):
                gathered += [_row(vine, j, j.arguments, k, upper) for k in (0, 1) for j in group]
                written += [_row(vine, j, j.results, k, upper) for k in range(count) for j in group]
        kept = [row for row in table if row and last_use.get(row[0], at) > at]
        steps.append(Step(_places(table, gathered + kept), tuple(calls), len(kept)))
        table = written + kept
    rows: list[Row | None] = [(node, upper) for upper in (False, True) for node in final]
    return Schedule(tuple(steps), _places(table, rows))


def _row(vine: _Vine, job: _Job, nodes: Sequence[Node], place: int, upper: bool) -> Row | None:
    """The row that the edge's unrotated copula sees as this tail; `None` for a spare result."""
    if place >= len(nodes):
        return None
    position = vine.links[job.edge].pair.index(nodes[place].variable)
    return nodes[place], upper != vine.kinds[job.edge].flips[position]


def _places(table: Sequence[Row | None], rows: Sequence[Row | None]) -> tuple[int, ...]:
    places = {row: place for place, row in enumerate(table)}
    return tuple(places[row] for row in rows)
