"""Which edges form a regular vine, and the orders in which its variables can be drawn."""

from collections.abc import Sequence
from typing import NamedTuple

from ...core.backend.plans import remembered


class Node(NamedTuple):
    """The conditional probability `F(variable | given)`; `given` is sorted."""

    variable: int
    given: tuple[int, ...]


class Link(NamedTuple):
    """An edge without its copula; `given` is sorted."""

    pair: tuple[int, int]
    given: tuple[int, ...]

    @property
    def variables(self) -> tuple[int, ...]:
        return tuple(sorted(self.pair + self.given))

    def partner(self, variable: int) -> int:
        return sum(self.pair) - variable

    def takes(self, variable: int) -> Node:
        """The edge's argument for one variable of its pair."""
        return Node(variable, self.given)

    def gives(self, variable: int) -> Node:
        """The same, once the other variable of the pair is given too."""
        return Node(variable, tuple(each for each in self.variables if each != variable))

    def __str__(self) -> str:
        pair = ", ".join(map(str, self.pair))
        return f"({pair} | {', '.join(map(str, self.given))})" if self.given else f"({pair})"


Links = tuple[Link, ...]


class Forest:
    """A graph without cycles, which grows an edge at a time."""

    def __init__(self) -> None:
        self._parents: dict[object, object] = {}

    def join(self, link: Link) -> bool:
        """Add the edge unless it would close a cycle, and say whether it was added."""
        first, second = (self._root(tuple(sorted((j, *link.given)))) for j in link.pair)
        if first != second:
            self._parents[first] = second
        return first != second

    def _root(self, vertex: object) -> object:
        while vertex in self._parents:
            vertex = self._parents[vertex]
        return vertex


@remembered
def dimension_of(links: Links) -> int:
    """The number of variables of a regular vine. Any other edges are refused."""
    if not links:
        raise ValueError("edges must hold at least one edge, but got none")
    dim = 1 + max(max(link.variables) for link in links)
    available = {Node(variable, ()) for variable in range(dim)}
    for level in range(1 + max(len(link.given) for link in links)):
        tree = [link for link in links if len(link.given) == level]
        forest = Forest()
        for link in tree:
            for variable in link.pair:
                if link.takes(variable) not in available:
                    raise ValueError(
                        f"edge {link} breaks the proximity condition: it must join two edges of "
                        f"tree {level}, but none of them pairs {variable} with one of "
                        f"{list(link.given)} given the rest"
                    )
            if not forest.join(link):
                raise ValueError(
                    f"edge {link} repeats an edge or closes a cycle, but the edges with {level} "
                    "given variables must form a tree"
                )
        if len(tree) < dim - 1 - level:
            raise ValueError(
                f"tree {level + 1} of a vine on the variables 0 to {dim - 1} must have "
                f"{dim - 1 - level} edges, but got {', '.join(map(str, tree)) or 'none'}; "
                "give an IndependenceCopula to an edge that is to have no effect"
            )
        available = {link.gives(variable) for link in tree for variable in link.pair}
    return dim


def _can_come_last(variable: int, links: Sequence[Link]) -> bool:
    """Whether it is given in no edge, and paired at most once in each tree."""
    levels = [len(link.given) for link in links if variable in link.pair]
    return len(set(levels)) == len(levels) and not any(variable in link.given for link in links)


@remembered
def nearest_order(links: Links, wanted: tuple[int, ...]) -> tuple[int, ...]:
    """An order in which each variable's law given those before it is a chain of edges.

    From the end backwards, each place takes the variable that `wanted` puts last among those that
    can go there. So a start of `wanted` is kept as a set if any such order has it.
    """
    remaining, edges, order = list(wanted), list(links), []
    while remaining:
        last = next(each for each in reversed(remaining) if _can_come_last(each, edges))
        remaining.remove(last)
        edges = [link for link in edges if last not in link.pair]
        order.append(last)
    return tuple(reversed(order))
