"""A chain of conditional laws, with its support and a bijection onto that support.

The range of a coordinate may depend on those before it, as on a triangle, so both walk the chain.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor
from torch.distributions import ComposeTransform, Transform, biject_to, transform_to
from torch.distributions import Distribution as Law
from torch.distributions import constraints as stock

from ..core import constraints
from ..core.backend.tracing import uncompiled
from ..core.stock import inspection
from ..core.stock.casting import moved
from . import outside

Conditional: TypeAlias = Callable[[Tensor], Law] | Law
# (j, the law of coordinate j) -> the value of that coordinate.
Step: TypeAlias = Callable[[int, Law], Tensor]


def conditional_law(conditional: Conditional, earlier: Tensor) -> Law:
    """The law of the next coordinate. A Pyro distribution is callable too, but calling it draws."""
    return conditional if isinstance(conditional, Law) else conditional(earlier)


def append(earlier: Tensor, coordinate: Tensor) -> Tensor:
    """The coordinates so far with one more; their leading axes broadcast."""
    shape = torch.broadcast_shapes(earlier.shape[:-1], coordinate.shape)
    return torch.cat([earlier.expand(*shape, -1), coordinate.expand(shape)[..., None]], -1)


@uncompiled
def walk(conditionals: Sequence[Conditional], like: Tensor, step: Step) -> Tensor:
    """Build vectors a coordinate at a time. `like` has shape `(..., d)`."""
    x = like.new_empty(*like.shape[:-1], 0)
    for j, conditional in enumerate(conditionals):
        law = moved(conditional_law(conditional, x), like.dtype, like.device)
        x = append(x, step(j, law).to(like.dtype))
    return x


class ChainSupport(constraints.Constraint):
    """Vectors whose every coordinate lies in the support of its conditional law."""

    event_dim = 1

    def __init__(self, conditionals: Sequence[Conditional], is_discrete: bool) -> None:
        self.conditionals, self.is_discrete = tuple(conditionals), is_discrete

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        met = {}

        def step(j: int, law: Law) -> Tensor:
            inside = outside.contains(law, value[..., j])
            met[f"in the support of its conditional law at coordinate {j}"] = inside
            return torch.where(inside, value[..., j], outside.some_point(law, value))

        walk(self.conditionals, value, step)
        return met


class ChainTransform(Transform):
    """Each coordinate through the bijection onto its support; the Jacobian is triangular."""

    domain = stock.real_vector
    bijective = True

    def __init__(self, support: ChainSupport, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.codomain = self._support = support

    def with_cache(self, cache_size: int = 1) -> "ChainTransform":
        return ChainTransform(self._support, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        return walk(self._support.conditionals, x, lambda j, law: _onto(law)(x[..., j]))

    def _inverse(self, y: Tensor) -> Tensor:
        columns = [part.inv(y[..., j]) for j, part in enumerate(self._parts(y))]
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        parts = enumerate(self._parts(y))
        terms = (part.log_abs_det_jacobian(x[..., j], y[..., j]) for j, part in parts)
        return sum(terms, y.new_zeros(y.shape[:-1]))

    def _parts(self, y: Tensor) -> list[Transform]:
        conditionals = enumerate(self._support.conditionals)
        return [_onto(conditional_law(each, y[..., :j])) for j, each in conditionals]


def _onto(law: Law) -> Transform:
    if (
        outside.is_change_of_variables(law)
        and inspection.support_of(law.base_dist) is not stock.real
    ):
        return ComposeTransform([_onto(law.base_dist), *law.transforms])
    return biject_to(inspection.support_of(law))


for _registry in (biject_to, transform_to):
    _registry.register(ChainSupport, ChainTransform)
