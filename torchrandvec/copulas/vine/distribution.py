"""The regular vine copula."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import torch
from torch import Generator, Size, Tensor

from ...core.backend.plans import index_tensor
from ...core.distribution import once_per_call
from ...core.parameters import TensorLike, broadcast_shapes
from ...core.stock.casting import moved
from ...special.tails import Tails
from ...vector.coordinates import as_coordinates
from ..base import Copula, Estimate
from ..conditional import ConditionalCopula
from ..cube import join_tails, slice_tails
from ..independence import IndependenceCopula
from . import pairs, schedule
from .edges import Edge, read_edge, table
from .selection import select_edges
from .structure import dimension_of, nearest_order

Apply = Callable[[pairs.Batch, Tails, int], Tails | None]


class VineCopula(Copula):
    """A copula whose density is a product of bivariate ones, one for each edge of a regular vine.

    The edge `((i, j), given, copula)` contributes the density of `copula` at
    `(F(i | given), F(j | given))`. The edges with `k` given variables form tree `k + 1`, and each
    joins two edges of the tree before. Leaving out the last trees truncates the vine.

    `cdf`, `kendall_tau` and `tail_dependence` have no closed form, and raise.

    Args:
        edges: the edges, in any order. Variables count from 0, and the copulas' batches broadcast.
        order: the order in which the Rosenblatt transform conditions the variables. By default it
            is `0, 1, ...`, or as near to that as the edges allow.

    Example:
        >>> vine = rv.VineCopula([
        ...     ((0, 1), (), rv.RotatedCopula(rv.ClaytonCopula(2.0), [0])),
        ...     ((1, 2), (), rv.GumbelCopula(1.5)),
        ...     ((0, 2), (1,), rv.FrankCopula(-3.0)),
        ... ])
        >>> vine.log_prob([0.2, 0.6, 0.7])
        tensor(0.8322)
        >>> vine
        VineCopula(dim: 3, order: (0, 1, 2))
          tree  pair  given  copula   flip  parameters  tau
          1     0, 1         Clayton  0     theta 2     -0.500
          1     1, 2         Gumbel         theta 1.5    0.333
          2     0, 2  1      Frank          theta -3    -0.307
    """

    def __init__(
        self,
        edges: Iterable[tuple[Sequence[int], Iterable[int], Copula]],
        order: Sequence[int] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(edges, Iterable):
            raise ValueError(f"edges must be a list of edges, but got {type(edges).__name__}")
        read = [read_edge(edge) for edge in edges]
        self._links = tuple(link for link, _ in read)
        dim = dimension_of(self._links)
        self._order = self._checked_order(order, dim)
        self._copulas = _aligned([copula for _, copula in read])
        inner = [pairs.unrotated(copula, edge) for edge, copula in enumerate(self._copulas)]
        self._unrotated, self._kinds = [each[0] for each in inner], tuple(each[1] for each in inner)
        both = list(zip(self._links, self._copulas))
        super().__init__(
            {"edges": [(*link, copula) for link, copula in both], "order": self._order},
            (dim,),
            validate_args,
            batch_shapes={f"edge {link}": law.batch_shape for link, law in both if law.batch_shape},
            like=self._copulas[0]._like,
        )

    @classmethod
    def fit(
        cls,
        u: TensorLike,
        families: Sequence[type[Copula]] | None = None,
        criterion: str = "aic",
        truncate: int | None = None,
        *,
        validate_args: bool | None = None,
    ) -> "VineCopula":
        """Select and fit a vine for rows `u` of shape `(n, d)`; the result has no gradient.

        Each tree in turn is the one with the greatest sum of `|Kendall's tau|` (Dissmann's
        method). Each of its edges gets the family and rotation with the best `criterion`.

        Args:
            u: rows in the open unit cube, such as `pseudo_observations`.
            families: the classes to try; by default all, as in `select_copula`.
            criterion: `"aic"` or `"bic"`.
            truncate: the most trees to fit.
        """
        return cls(select_edges(u, families, criterion, truncate), validate_args=validate_args)

    @property
    def edges(self) -> list[Edge]:
        """Each edge as `(pair, given, copula)`."""
        copulas = map(self._expand_to_own_batch, self._copulas)  # type: ignore[arg-type]
        return [Edge(*link, copula) for link, copula in zip(self._links, copulas)]

    @property
    def order(self) -> tuple[int, ...]:
        """The order in which the Rosenblatt transform conditions the variables."""
        return self._order

    def rosenblatt(self, u: TensorLike) -> Tensor:
        """`w[j] = P(U[j] <= u[j] | the variables before j in order)`: independent uniforms."""
        return self._transform("u", u, lambda law, tails: law._to_uniforms(tails))  # type: ignore[attr-defined]

    def inverse_rosenblatt(self, w: TensorLike) -> Tensor:
        """The inverse of `rosenblatt`, which turns independent uniforms into draws."""
        return self._transform("w", w, lambda law, tails: law._from_uniforms(tails))  # type: ignore[attr-defined]

    def entropy(self) -> Tensor:
        """The sum over the edges, since each edge's arguments follow its own copula."""
        return self._expanded(sum(each.entropy() for each in self._copulas))  # type: ignore[arg-type]

    def __repr__(self) -> str:
        batch = f", batch_shape: {tuple(self._batch_shape)}" if self._batch_shape else ""
        edges = [Edge(*link, copula) for link, copula in zip(self._links, self._copulas)]
        return (
            f"{type(self).__name__}(dim: {self._dim}, order: {self._order}{batch})\n{table(edges)}"
        )

    def _checked_order(self, order: Sequence[int] | None, dim: int) -> tuple[int, ...]:
        wanted = tuple(range(dim) if order is None else as_coordinates("order", order, dim))
        if len(wanted) < dim:
            raise ValueError(f"order must name all {dim} variables, but got {wanted}")
        nearest = nearest_order(self._links, wanted)
        if order is not None and nearest != wanted:
            raise ValueError(
                "order must be such that the edges give each variable's law given those before it, "
                f"as they do for {nearest}, but got {wanted}"
            )
        return nearest

    def _log_prob_tails(self, tails: Tails) -> Tensor:
        terms = []

        def score(batch: pairs.Batch, pair: Tails, results: int) -> Tails | None:
            conditionals, log_prob = batch.forward(pair, results, score=True)
            terms.append(log_prob)
            return conditionals

        plan = schedule.forward(self._links, self._kinds, self._order, True)
        rows, shape = self._run(plan, tails, score)
        return (torch.cat(terms) if terms else rows).sum(0).reshape(shape)  # type: ignore[arg-type]

    def _to_uniforms(self, tails: Tails) -> Tails:
        plan = schedule.forward(self._links, self._kinds, self._order, False)
        return self._mapped(plan, tails, lambda batch, *call: batch.forward(*call, score=False)[0])

    def _from_uniforms(self, tails: Tails) -> Tails:
        plan = schedule.inverse(self._links, self._kinds, self._order)
        return self._mapped(plan, tails, lambda batch, *call: batch.inverse(*call))

    def _mapped(self, plan: schedule.Schedule, tails: Tails, apply: Apply) -> Tails:
        rows, shape = self._run(plan, tails, apply)
        return Tails(*rows.reshape(2, self._dim, *shape).movedim(1, -1).unbind())

    def _run(self, plan: schedule.Schedule, tails: Tails, apply: Apply) -> tuple[Tensor, Size]:
        """The final rows of a schedule, with the sample axes flattened; and their true shape."""
        batch_dim, batches = len(self._parameter_shape), self._batches
        leading = tails.log_lower.shape[:-1]
        shape = broadcast_shapes({"value": leading, "the distribution": self._parameter_shape})
        split = len(shape) - batch_dim
        flat = (math.prod(shape[:split]), *shape[split:])
        sides = [side.expand(*shape, -1).movedim(-1, 0) for side in tails]
        rows = torch.cat(sides).reshape(2 * self._dim, *flat)
        for step in plan.steps:
            sizes = [4 * len(call.edges) for call in step.calls]
            gathered = rows.index_select(0, index_tensor(step.rows, rows))
            *arguments, kept = gathered.split([*sizes, step.kept])
            results = []
            for call, argument in zip(step.calls, arguments):
                if call not in batches:
                    copulas = [self._unrotated[edge] for edge in call.edges]
                    batches[call] = pairs.batched(copulas, call.swapped, batch_dim, self._like)
                pair = Tails(*argument.unflatten(0, (2, 2, len(call.edges))).unbind())
                results += [
                    side.flatten(0, 1) for side in apply(batches[call], pair, call.results) or ()
                ]
            rows = torch.cat([*results, kept])
        return rows.index_select(0, index_tensor(plan.final, rows)), shape

    @once_per_call
    def _batches(self) -> dict[schedule.Call, pairs.Batch]:
        """The stacked parameters of each call so far."""
        return {}

    @property
    def _numbers_per_draw(self) -> int:
        return schedule.width(self._links, self._kinds, self._order) * self._parameter_shape.numel()

    def _in_float64(self, function: Callable[[Copula, Tensor], Tensor], u: Tensor) -> Tensor:
        # Parameters are widened once they are stacked, and not edge by edge.
        wide = self._shallow_copy()
        wide._like = self._like.new_empty((), dtype=torch.float64)
        return Copula._in_float64(wide, function, u.double()).to(u.dtype)

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        return self._from_uniforms(self._draw_independent(shape, self._dim, generator))

    def _draw_given(
        self, order: tuple[int, ...], given: Tails, shape: Size, generator: Generator | None
    ) -> Tails:
        count = given.log_lower.shape[-1]
        start = self._marginal(order[:count])
        known = start._to_uniforms(given) if isinstance(start, VineCopula) else given
        uniforms = join_tails(known, self._draw_independent(shape, self._dim - count, generator))
        return slice_tails(self._marginal(order)._from_uniforms(uniforms), count)

    def _rosenblatt(self, tails: Tails) -> Tails:
        return self._in_natural_order()._to_uniforms(tails)

    def _inverse_rosenblatt(self, tails: Tails) -> Tails:
        return self._in_natural_order()._from_uniforms(tails)

    def _in_natural_order(self) -> "VineCopula":
        """Other classes take the Rosenblatt transform to condition on 0, then 1, and so on."""
        law = self._shallow_copy()
        law._order = nearest_order(self._links, tuple(range(self._dim)))
        if law._order != tuple(range(self._dim)):
            _no_closed_form(
                "conditional CDFs in the order that this needs",
                "those of its own order have one",
            )
        return law

    def _marginal(self, index: tuple[int, ...]) -> Any:
        if len(index) == 1:
            like = self._like
            return IndependenceCopula(1, dtype=like.dtype, device=like.device, validate_args=False)
        self._require_subvine(index)
        places = {variable: place for place, variable in enumerate(index)}
        edges = [
            ([places[j] for j in link.pair], [places[j] for j in link.given], copula)
            for link, copula in zip(self._links, self._copulas)
            if all(j in places for j in link.variables)
        ]
        return VineCopula(edges, validate_args=False)

    def _require_subvine(self, index: tuple[int, ...]) -> None:
        rest = tuple(j for j in self._order if j not in index)
        if set(nearest_order(self._links, index + rest)[: len(index)]) != set(index):
            _no_closed_form(
                f"the law of the variables {list(index)}",
                f"only variables that form a vine of their own have one, "
                f"such as any start of its order {self._order}",
            )

    def _condition_tails(self, index: tuple[int, ...], tails: Tails) -> ConditionalCopula:
        self._require_subvine(index)
        return super()._condition_tails(index, tails)

    def condition(self, index: Any, value: TensorLike) -> ConditionalCopula:
        """The law of the other variables given `u[index] = value`, as for any copula.

        The given variables must form a vine of their own, as the first few of `order` do.
        """
        self._require_subvine(self._given_coordinates(index))
        return super().condition(index, value)

    def _cdf(self, tails: Tails, num_points: int) -> Estimate:
        _no_closed_form("the CDF", "estimate it from draws")

    def _rotated_cdf(self, flip: tuple[int, ...], tails: Tails, num_points: int) -> Estimate:
        return self._cdf(tails, num_points)

    def _kendall_tau(self) -> Tensor:
        _no_closed_form("Kendall's tau", "use rv.kendall_tau on draws, or the copulas of its edges")

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        _no_closed_form("the tail dependence", "the copulas of its first tree give their pairs'")


def _no_closed_form(what: str, advice: str) -> NoReturn:
    raise NotImplementedError(f"a vine has no closed form for {what}; {advice}")


def _aligned(copulas: list[Copula]) -> list[Copula]:
    """The copulas in the widest of their dtypes, and on the device of those that have one."""
    devices = {each._like.device for each in copulas}
    if len(devices) > 1:
        devices = {each._like.device for each in copulas if not each._goes_anywhere()} or devices
    if len(devices) > 1:
        raise ValueError(f"the edges must be on one device, but got {sorted(map(str, devices))}")
    wide = any(each._like.dtype == torch.float64 for each in copulas)
    return [moved(each, torch.float64 if wide else torch.float32, *devices) for each in copulas]
