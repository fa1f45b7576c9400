"""Supports and parameter domains, each known to both `biject_to` and `transform_to`.

torch looks bijections up by exact type, and has none for its matrix constraints. These types are
our own, so that filling the registries replaces no entry of torch or Pyro. Pyro's parameter store
pickles them by module and class name: neither may change.
"""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor
from torch.distributions import constraints as stock

from .linalg import diagonal, row_sums

# Wide enough for float32 rounding, which survives a cast to float64.
ROUNDING = 1e-4
_LISTED_UP_TO = 32  # so few numbers are checked sooner in Python than by a tensor operation


class Constraint(stock.Constraint):
    """A set given by named conditions, so that a refusal can say which of them failed."""

    # Whether `surely_holds` is false for NaN and infinities, which spares a pass to look for them.
    bounded = False

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        """For each phrase that completes "must be ...", which events meet it."""
        raise NotImplementedError

    def surely_holds(self, value: Tensor) -> bool:
        """A cheap test of all events at once, for the tuned path. False means only "check"."""
        return False

    def measure(self) -> Hashable:
        """What else than its type sets the measure of densities here: a key, or an inner set."""
        return None

    def check(self, value: Tensor) -> Tensor:
        valid, *others = self.conditions(value.detach(), ROUNDING).values()
        for other in others:
            valid = valid & other
        return valid

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def every_entry(mask: Tensor) -> Tensor:
    """Whether each matrix of booleans is all true."""
    return mask.flatten(-2).all(-1)


def _all_near_one(values: Tensor) -> bool:
    if values.dim() <= 1 and values.numel() <= _LISTED_UP_TO:
        numbers = values.tolist() if values.dim() else [values.item()]
        return all(abs(each - 1) < ROUNDING for each in numbers)
    low, high = values.aminmax()
    return low.item() > 1 - ROUNDING and high.item() < 1 + ROUNDING


class PositiveOrInfinite(Constraint):
    """Degrees of freedom, where infinity stands for the Gaussian limit."""

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {"positive": value > 0}

    def surely_holds(self, value: Tensor) -> bool:
        return value.min().item() > 0


class Sphere(Constraint):
    """Unit vectors."""

    event_dim = 1
    bounded = True

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        error = (torch.linalg.vector_norm(value, dim=-1) - 1).abs()
        return {"a unit vector (norm 1)": error <= tolerance}

    def surely_holds(self, value: Tensor) -> bool:
        return _all_near_one(row_sums(value * value))


class OpenUnitCube(Constraint):
    """Vectors with every coordinate strictly between 0 and 1."""

    event_dim = 1
    bounded = True

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {"strictly between 0 and 1": ((value > 0) & (value < 1)).all(-1)}

    def surely_holds(self, value: Tensor) -> bool:
        low, high = value.aminmax()
        return low.item() > 0 and high.item() < 1


class Symmetric(Constraint):
    """Symmetric matrices."""

    event_dim = 2

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        size = value.abs().amax((-2, -1), keepdim=True)
        return {"symmetric": every_entry((value - value.mT).abs() <= tolerance * size)}

    def surely_holds(self, value: Tensor) -> bool:
        size = value.shape[-1]
        if size > 4 or value.numel() < 1 << 12:
            return torch.equal(value, value.mT)
        # Long strided vectors compare faster than many rows of two or three.
        pairs = [(i, j) for i in range(size) for j in range(i)]
        return all(torch.equal(value[..., i, j], value[..., j, i]) for i, j in pairs)


class PositiveDefinite(Constraint):
    """Symmetric positive definite matrices."""

    event_dim = 2

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        # Measured against the diagonal, so that a variable with a large scale hides nothing.
        scale = diagonal(value).abs().sqrt()
        allowed = tolerance * scale[..., :, None] * scale[..., None, :]
        return {
            "symmetric": every_entry((value - value.mT).abs() <= allowed),
            "positive definite": torch.linalg.cholesky_ex(value).info == 0,
        }

    def surely_holds(self, value: Tensor) -> bool:
        return self.surely_holds_if_factored(value) and not torch.linalg.cholesky_ex(value)[1].any()

    def surely_holds_if_factored(self, value: Tensor) -> bool:
        """`surely_holds` for matrices whose lower triangles have a finite Cholesky factor."""
        return symmetric.surely_holds(value)


class CorrelationMatrix(PositiveDefinite):
    """Positive definite matrices with ones on the diagonal."""

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        unit = ((diagonal(value) - 1).abs() <= tolerance).all(-1)
        definite = super().conditions(value, tolerance)
        return {"a correlation matrix, with ones on the diagonal": unit, **definite}

    def surely_holds_if_factored(self, value: Tensor) -> bool:
        return _all_near_one(diagonal(value)) and super().surely_holds_if_factored(value)


class LowerCholesky(Constraint):
    """Lower triangular matrices with a positive diagonal."""

    event_dim = 2

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {
            "lower triangular": every_entry(value.tril() == value),
            "positive on the diagonal": (diagonal(value) > 0).all(-1),
        }

    def surely_holds(self, value: Tensor) -> bool:
        return torch.equal(value.tril(), value) and diagonal(value).min().item() > 0


class CorrCholesky(LowerCholesky):
    """Lower Cholesky factors of correlation matrices."""

    bounded = True

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        unit = ((torch.linalg.vector_norm(value, dim=-1) - 1).abs() <= tolerance).all(-1)
        lower = super().conditions(value, tolerance)
        return {**lower, "the factor of a correlation matrix, with rows of norm 1": unit}

    def surely_holds(self, value: Tensor) -> bool:
        return sphere.surely_holds(value) and super().surely_holds(value)


class MeanAndCovariance(Constraint):
    """A mean in row 0 above a positive definite matrix, of shape `(d + 1, d)`."""

    event_dim = 2

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        covariance = positive_definite.conditions(value[..., 1:, :], tolerance)
        return {
            "finite in row 0": value[..., 0, :].isfinite().all(-1),
            **{f"{phrase} below row 0": met for phrase, met in covariance.items()},
        }


class Stiefel(Constraint):
    """Matrices with orthonormal columns."""

    event_dim = 2

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        identity = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
        error = (value.mT @ value - identity).abs()
        return {"a matrix with orthonormal columns": every_entry(error <= tolerance)}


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


positive_or_infinite = PositiveOrInfinite()
sphere = Sphere()
open_unit_cube = OpenUnitCube()
symmetric = Symmetric()
positive_definite = PositiveDefinite()
correlation_matrix = CorrelationMatrix()
lower_cholesky = LowerCholesky()
corr_cholesky = CorrCholesky()
mean_and_covariance = MeanAndCovariance()
stiefel = Stiefel()
