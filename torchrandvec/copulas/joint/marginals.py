"""The marginals of a joint law, whether they came as a list or as one batched distribution."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, Independent
from torch.distributions import constraints as stock

from ...core import constraints
from ...core.backend.device import known_true
from ...core.backend.numbers import goes_anywhere
from ...core.stock.casting import moved
from ...core.stock.inspection import is_discrete, likes, support_of
from ...core.storage import tensors_in
from ...marginals import lookup
from ...marginals.rule import Rule
from ...special.tails import Tails
from ..cube import pick


class Marginals:
    """`dim` scalar laws, applied to the coordinates on the last axis of a tensor."""

    def __init__(self, given: Distribution | Sequence[Distribution], dim: int) -> None:
        self.dim, self.listed = dim, not isinstance(given, Distribution)
        if isinstance(given, Distribution):
            if isinstance(given, Independent) and given.reinterpreted_batch_ndims == 1:
                given = given.base_dist
            self.laws = {"marginals": given}
        elif isinstance(given, Sequence) and len(given) == dim:
            self.laws = {f"marginals[{j}]": law for j, law in enumerate(given)}
        else:
            got = f"{len(given)}" if isinstance(given, Sequence) else type(given).__name__
            raise ValueError(
                f"marginals must be a list of {dim} distributions, one for each coordinate of the "
                f"copula, or one distribution batched over them, but got {got}"
            )
        for name, law in self.laws.items():
            lookup.require_quantile(name, law)
            if not self.listed and law.batch_shape[-1:] not in ((), (1,), (dim,)):
                raise ValueError(
                    f"marginals must have batch shape (..., {dim}), one member for each "
                    f"coordinate of the copula, but got {tuple(law.batch_shape)}"
                )

    @property
    def argument(self) -> Any:
        """What rebuilds these marginals."""
        return list(self.laws.values()) if self.listed else self.laws["marginals"]

    @property
    def batch_shapes(self) -> dict[str, Size]:
        stop = None if self.listed else -1
        return {name: law.batch_shape[:stop] for name, law in self.laws.items()}

    @property
    def likes(self) -> dict[str, Tensor]:
        """For `as_tensors`: each law's dtype, and its device unless it may go to any."""
        return {
            key: like if _goes_anywhere(law) else like.new_empty(0)
            for name, law in self.laws.items()
            for key, like in likes(name, law).items()
        }

    @property
    def go_anywhere(self) -> bool:
        return all(map(_goes_anywhere, self.laws.values()))

    @property
    def discrete(self) -> tuple[int, ...]:
        """The coordinates that are discrete."""
        flags = [is_discrete(law) for law in self.laws.values()]
        return tuple(j for j in range(self.dim) if flags[j if self.listed else 0])

    @property
    def support(self) -> stock.Constraint:
        supports = [support_of(law) for law in self.laws.values()]
        if self.listed:
            return constraints.ProductSupport(supports)
        return stock.independent(supports[0], 1)

    def move(self, like: Tensor) -> None:
        self.laws = {name: moved(law, like.dtype, like.device) for name, law in self.laws.items()}

    def chosen(self, index: tuple[int, ...]) -> "Marginals":
        """The marginals of some coordinates."""
        given = self.argument
        if self.listed:
            return Marginals([given[j] for j in index], len(index))
        shared = given.batch_shape[-1:] in ((), (1,)) or index == tuple(range(self.dim))
        return Marginals(given if shared else Coordinates(given, index), len(index))

    def tails(self, x: Tensor) -> Tails:
        parts = [lookup.tails(law, column) for law, column in self._paired(x)]
        return Tails(*(self._joined(side) for side in zip(*parts)))

    def sides(self, x: Tensor) -> Tensor | None:
        """-1 on or below the lower edge of the support, 1 for the upper edge, and 0 between.

        None means that no coordinate has an edge, or that no entry is known to reach one.
        """
        edges = [lookup.edges(law) for law in self.laws.values()]
        if all(_is_infinite(edge) for pair in edges for edge in pair):
            return None
        pairs = zip(edges, x.unbind(-1) if self.listed else (x,))
        parts = [(each >= high).char() - (each <= low).char() for (low, high), each in pairs]
        if all(known_true(lambda side=side: side == 0, x) for side in parts):  # type: ignore[misc]
            return None
        return self._joined(parts)

    def beyond_the_edges(self, x: Tensor) -> Tensor:
        pairs = zip(map(lookup.edges, self.laws.values()), x.unbind(-1) if self.listed else (x,))
        return self._joined([(each < low) | (each > high) for (low, high), each in pairs])

    def typical_where(self, mask: Tensor, x: Tensor) -> Tensor:
        """`x`, with a point well inside the support wherever `mask` holds."""
        return torch.where(mask, self.typical(x), x)

    def typical(self, like: Tensor) -> Tensor:
        return self._joined([lookup.typical(law, like) for law in self.laws.values()])

    def quantile(self, tails: Tails) -> Tensor:
        pairs = zip(self._paired(tails.log_lower), self._paired(tails.log_upper))
        return self._joined([lookup.quantile(law, Tails(a, b)) for (law, a), (_, b) in pairs])

    def log_probs(self, x: Tensor) -> Tensor:
        """The log density of each coordinate."""
        return self._joined([lookup.log_prob(law, column) for law, column in self._paired(x)])

    def each(self, quantity: Callable[[Distribution], Tensor]) -> Tensor:
        """A quantity of every coordinate's law, of shape `(..., dim)`."""
        joined = self._joined([quantity(law) for law in self.laws.values()])
        return joined.expand(*joined.shape[:-1], self.dim)

    def _paired(self, x: Tensor) -> list[tuple[Distribution, Tensor]]:
        # Elementwise work is several times faster on contiguous columns.
        columns = x.movedim(-1, 0).contiguous().unbind() if self.listed else (x,)
        return list(zip(self.laws.values(), columns))

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*parts), -1) if self.listed else parts[0]


def _goes_anywhere(law: Distribution) -> bool:
    """Whether it holds only numbers, as `Gamma(4.0, 4.0)` and `Beta(2.0, 3.0)` do."""
    return all(
        goes_anywhere(each) or (each.device.type == "cpu" and not law.batch_shape)
        for each in tensors_in(law)
    )


def _is_infinite(edge: Tensor | float) -> bool:
    return not isinstance(edge, Tensor) and abs(edge) == math.inf


class Coordinates(Distribution):
    """The members `index` along the last batch axis of a scalar law.

    torch has no way to index a distribution, so the whole law is evaluated, with the other members
    at typical points.
    """

    arg_constraints: dict[str, stock.Constraint] = {}

    def __init__(self, whole: Distribution, index: tuple[int, ...]) -> None:
        self.whole, self.index = whole, index
        super().__init__(Size((*whole.batch_shape[:-1], len(index))), validate_args=False)

    @property
    def support(self) -> stock.Constraint:
        support = copy.copy(support_of(self.whole))
        for name, bound in list(vars(support).items()):
            setattr(support, name, self.own_part(bound))
        return support

    @property
    def mean(self) -> Tensor:
        return self.own_part(self.whole.mean)

    @property
    def variance(self) -> Tensor:
        return self.own_part(self.whole.variance)

    def entropy(self) -> Tensor:
        return self.own_part(self.whole.entropy())

    def log_prob(self, value: Tensor) -> Tensor:
        return self.own_part(lookup.log_prob(self.whole, self.among_typical(value)))

    def own_part(self, quantity: Any) -> Any:
        """These members' part of a quantity of the whole law, unless all members share it."""
        varies = isinstance(quantity, Tensor) and quantity.shape[-1:] == self.whole.batch_shape[-1:]
        return pick(quantity, self.index) if varies else quantity

    def among_typical(self, x: Tensor) -> Tensor:
        return self.among(x, lookup.typical(self.whole, x))

    def among(self, x: Tensor, others: Tensor) -> Tensor:
        """`others`, with `x` in the places of these members."""
        columns = list(others.expand(*others.shape[:-1], self.whole.batch_shape[-1]).unbind(-1))
        for j, column in zip(self.index, x.expand(*x.shape[:-1], len(self.index)).unbind(-1)):
            columns[j] = column
        return torch.stack(torch.broadcast_tensors(*columns), -1)


class _CoordinatesRule(Rule):
    def tails(self, law: Coordinates, x: Tensor) -> Tails:
        return Tails(*map(law.own_part, lookup.tails(law.whole, law.among_typical(x))))

    def quantile(self, law: Coordinates, tails: Tails) -> Tensor:
        half = tails.log_lower.new_full((), math.log(0.5))
        whole = Tails(*(law.among(side, half) for side in tails))
        return law.own_part(lookup.quantile(law.whole, whole))

    def edges(self, law: Coordinates) -> tuple[Tensor | float, Tensor | float]:
        low, high = lookup.edges(law.whole)
        return law.own_part(low), law.own_part(high)

    def typical(self, law: Coordinates, like: Tensor) -> Tensor:
        return law.own_part(lookup.typical(law.whole, like))


lookup.RULES[Coordinates] = _CoordinatesRule()
