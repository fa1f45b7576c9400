"""Sets in which each coordinate has its own range."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor
from torch.distributions import biject_to, transforms
from torch.distributions import constraints as stock

from .base import Constraint, register_map


class PositiveOrInfinite(Constraint):
    """Degrees of freedom, where infinity stands for the Gaussian limit."""

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {"positive": value > 0}

    def surely_holds(self, value: Tensor) -> bool:
        return value.min().item() > 0


class OpenUnitCube(Constraint):
    """Vectors with every coordinate strictly between 0 and 1."""

    event_dim = 1
    bounded = True

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {"strictly between 0 and 1": ((value > 0) & (value < 1)).all(-1)}

    def surely_holds(self, value: Tensor) -> bool:
        low, high = value.aminmax()
        return low.item() > 0 and high.item() < 1


class ProductSupport(Constraint):
    """Vectors whose coordinate `j` lies in the scalar constraint `factors[j]`."""

    event_dim = 1

    def __init__(self, factors: Sequence[stock.Constraint]) -> None:
        self.factors = tuple(factors)
        self.is_discrete = any(factor.is_discrete for factor in self.factors)

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {
            f"in {factor} at coordinate {j}": factor.check(value[..., j])
            for j, factor in enumerate(self.factors)
        }

    def measure(self) -> Hashable:
        counted = tuple(factor.is_discrete for factor in self.factors)
        return counted if len(set(counted)) > 1 else None

    def __repr__(self) -> str:
        return f"ProductSupport({list(self.factors)})"


class ProductTransform(transforms.Transform):
    """Each coordinate through the bijection of its own scalar constraint."""

    domain = stock.real_vector
    bijective = True

    def __init__(self, support: ProductSupport, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.codomain = support
        self._support = support
        self._parts = [biject_to(factor) for factor in support.factors]

    def with_cache(self, cache_size: int = 1) -> "ProductTransform":
        return ProductTransform(self._support, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        columns = [part(x[..., j]) for j, part in enumerate(self._parts)]
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def _inverse(self, y: Tensor) -> Tensor:
        columns = [part.inv(y[..., j]) for j, part in enumerate(self._parts)]
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        terms = [p.log_abs_det_jacobian(x[..., j], y[..., j]) for j, p in enumerate(self._parts)]
        return torch.stack(torch.broadcast_tensors(*terms), -1).sum(-1)


def _unit_cube_transform() -> transforms.Transform:
    return transforms.IndependentTransform(transforms.SigmoidTransform(), 1)


positive_or_infinite = PositiveOrInfinite()
open_unit_cube = OpenUnitCube()


register_map(PositiveOrInfinite, lambda _: transforms.ExpTransform())
register_map(OpenUnitCube, lambda _: _unit_cube_transform())
register_map(ProductSupport, ProductTransform)
