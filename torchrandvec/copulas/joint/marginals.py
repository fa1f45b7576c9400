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
from ...core.stock.casting import cast_law
from ...core.stock.inspection import is_discrete, likes, support_of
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
        """For each law, a zero in its dtype and on its device."""
        return {k: v for name, law in self.laws.items() for k, v in likes(name, law).items()}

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

    def cast(self, dtype: torch.dtype) -> None:
        self.laws = {name: cast_law(law, dtype) for name, law in self.laws.items()}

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

    def off_the_edges(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`lookup.off_the_edges` for every coordinate."""
        parts = [lookup.off_the_edges(law, column) for law, column in self._paired(x)]
        inner, side = (self._joined(each) for each in zip(*parts))
        return inner, side

    def quantile(self, tails: Tails) -> Tensor:
        pairs = zip(self._paired(tails.log_lower), self._paired(tails.log_upper))
        return self._joined([lookup.quantile(law, Tails(a, b)) for (law, a), (_, b) in pairs])

    def log_prob(self, x: Tensor) -> Tensor:
        """The sum of the log densities of the coordinates."""
        first, *others = (lookup.log_prob(law, column) for law, column in self._paired(x))
        return sum(others, first) if self.listed else first.sum(-1)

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


class Coordinates(Distribution):
    """The members `index` along the last batch axis of a continuous scalar law.

    torch has no way to index a distribution, so the whole law is evaluated, with the other members
    at their medians.
    """

    arg_constraints: dict[str, stock.Constraint] = {}

    def __init__(self, whole: Distribution, index: tuple[int, ...]) -> None:
        self.whole, self.index = whole, index
        super().__init__(Size((*whole.batch_shape[:-1], len(index))), validate_args=False)

    @property
    def support(self) -> stock.Constraint:
        support = copy.copy(support_of(self.whole))
        for name, bound in list(vars(support).items()):
            if isinstance(bound, Tensor) and bound.shape[-1:] == self.whole.batch_shape[-1:]:
                setattr(support, name, pick(bound, self.index))
        return support

    def log_prob(self, value: Tensor) -> Tensor:
        return pick(self.whole.log_prob(self.among_medians(value)), self.index)

    def among_medians(self, x: Tensor) -> Tensor:
        half = x.new_full(self.whole.batch_shape, math.log(0.5))
        with torch.no_grad():
            medians = lookup.quantile(self.whole, Tails(half, half))
        return self.among(x, medians)

    def among(self, x: Tensor, others: Tensor) -> Tensor:
        """`others`, with `x` in the places of these members."""
        columns = list(others.unbind(-1))
        for j, column in zip(self.index, x.unbind(-1)):
            columns[j] = column
        return torch.stack(torch.broadcast_tensors(*columns), -1)


class _CoordinatesRule(Rule):
    def tails(self, law: Coordinates, x: Tensor) -> Tails:
        whole = lookup.tails(law.whole, law.among_medians(x))
        return Tails(*(pick(side, law.index) for side in whole))

    def quantile(self, law: Coordinates, tails: Tails) -> Tensor:
        half = tails.log_lower.new_full(law.whole.batch_shape[-1:], math.log(0.5))
        whole = Tails(*(law.among(side, half) for side in tails))
        return pick(lookup.quantile(law.whole, whole), law.index)


lookup.RULES[Coordinates] = _CoordinatesRule()
