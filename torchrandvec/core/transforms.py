"""Maps from unconstrained numbers onto each constraint, for NUTS, autoguides and `pyro.param`.

Pyro's parameter store holds the unconstrained numbers, so each map is part of the stored format.
"""

import math

import torch
from torch import Size, Tensor
from torch.distributions import biject_to, transform_to, transforms
from torch.distributions import constraints as stock

from . import constraints, linalg
from .parameters import Shape
from .precision import full_precision
from .tables import kept_per_size


class Bijection(transforms.Transform):
    """A transform without parameters, computed with autocast off."""

    bijective = True

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def with_cache(self, cache_size: int = 1) -> "Bijection":
        return self if self._cache_size == cache_size else type(self)(cache_size=cache_size)

    @full_precision
    def __call__(self, x: Tensor) -> Tensor:
        return super().__call__(x.float() if x.element_size() < 4 else x)


def _side(count: int) -> int:
    """The size of the matrix whose triangle has `count` entries."""
    side = round((math.sqrt(8 * count + 1) - 1) / 2)
    if side * (side + 1) != 2 * count:
        raise ValueError(f"the last axis must have d (d + 1) / 2 entries, but got {count}")
    return side


def _strictly_lower(side: int, like: Tensor) -> tuple[Tensor, Tensor]:
    rows, cols = torch.tril_indices(side, side, -1, device=like.device)
    return rows, cols


def _row_numbers(side: int, like: Tensor) -> Tensor:
    return torch.arange(side, dtype=like.dtype, device=like.device)


@kept_per_size
def _factor_layout(
    side: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """For each entry of a factor: which number it takes, that number's weight, and an offset."""
    rows = torch.arange(side, device=device)[:, None]
    below = rows > rows.T
    source = (side + rows * (rows - 1) // 2 + rows.T) * below
    weight = below * rows.clamp_min(1).to(dtype).rsqrt()
    return source.flatten(), weight, (rows == rows.T).to(dtype)


class _FromTriangle(Bijection):
    """`d (d + 1) / 2` numbers to a `d x d` matrix: the diagonal, then the rows below it."""

    domain = stock.real_vector

    def forward_shape(self, shape: Shape) -> Size:
        return Size((*shape[:-1], _side(shape[-1]), _side(shape[-1])))

    def inverse_shape(self, shape: Shape) -> Size:
        return Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))


class SymmetricTransform(_FromTriangle):
    """Fills a symmetric matrix from its diagonal and lower triangle."""

    codomain = constraints.symmetric

    def _call(self, x: Tensor) -> Tensor:
        side = _side(x.shape[-1])
        lower = linalg.fill_below_diagonal(x[..., side:], side)
        return lower + lower.mT + torch.diag_embed(x[..., :side])

    def _inverse(self, y: Tensor) -> Tensor:
        rows, cols = _strictly_lower(y.shape[-1], y)
        return torch.cat([linalg.diagonal(y), y[..., rows, cols]], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])


class LowerCholeskyTransform(_FromTriangle):
    """`L[i, i] = exp(s_i)` and `L[i, j] = exp(s_i) x_ij / sqrt(i)`, counting rows from 0.

    Scaling whole rows makes the off-diagonal numbers free of units, and `sqrt(i)` keeps the
    factor well conditioned at random starting points in any dimension.
    """

    codomain: stock.Constraint = constraints.lower_cholesky

    def _call(self, x: Tensor) -> Tensor:
        side = _side(x.shape[-1])
        source, weight, identity = _factor_layout(side, x)
        entries = x.index_select(-1, source).unflatten(-1, (side, side))
        return torch.addcmul(identity, entries, weight) * x[..., :side, None].exp()

    def _inverse(self, y: Tensor) -> Tensor:
        rows, cols = _strictly_lower(y.shape[-1], y)
        scale = linalg.diagonal(y)
        lower = y[..., rows, cols] / scale[..., rows] * rows.to(y.dtype).sqrt()
        return torch.cat([scale.log(), lower], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        side = _side(x.shape[-1])
        return (x[..., :side] * (_row_numbers(side, x) + 1)).sum(-1) - _log_shrinkage(side)


def _log_shrinkage(side: int) -> float:
    return sum([i * math.log(i) for i in range(2, side)]) / 2


class PositiveDefiniteTransform(LowerCholeskyTransform):
    """`L L'` for the factor of `LowerCholeskyTransform`."""

    codomain = constraints.positive_definite

    def _call(self, x: Tensor) -> Tensor:
        return linalg.gram(super()._call(x))

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(linalg.cholesky(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        # Squaring contributes 2^d prod L[i, i]^(d - i), which evens out the factor's powers.
        side = _side(x.shape[-1])
        return (side + 1) * x[..., :side].sum(-1) + (side * math.log(2) - _log_shrinkage(side))


class MeanAndCovarianceTransform(Bijection):
    """`d` numbers for the mean, then those of `PositiveDefiniteTransform`."""

    domain = stock.real_vector
    codomain = constraints.mean_and_covariance
    _covariance = PositiveDefiniteTransform()

    def _call(self, x: Tensor) -> Tensor:
        side = _side(x.shape[-1] + 1) - 1
        return torch.cat([x[..., None, :side], self._covariance._call(x[..., side:])], -2)

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.cat([y[..., 0, :], self._covariance._inverse(y[..., 1:, :])], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._covariance.log_abs_det_jacobian(x[..., y.shape[-1] :], y)

    def forward_shape(self, shape: Shape) -> Size:
        side = _side(shape[-1] + 1) - 1
        return Size((*shape[:-1], side + 1, side))

    def inverse_shape(self, shape: Shape) -> Size:
        return Size((*shape[:-2], shape[-1] * (shape[-1] + 3) // 2))


class CorrCholeskyTransform(Bijection):
    """Row `i` of the factor is `(x_i0, ..., x_i,i-1, 1)`, shrunk by `sqrt(i)` and normalised."""

    domain = stock.real_vector
    codomain: stock.Constraint = constraints.corr_cholesky

    def _call(self, x: Tensor) -> Tensor:
        return self._factor(x)

    @staticmethod
    def _factor(x: Tensor) -> Tensor:
        log_scales = x.new_zeros(*x.shape[:-1], _side(x.shape[-1]) + 1)
        rows = LowerCholeskyTransform()._call(torch.cat([log_scales, x], -1))
        return rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True)

    def _inverse(self, y: Tensor) -> Tensor:
        return LowerCholeskyTransform()._inverse(y)[..., y.shape[-1] :]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        """Against the strictly lower entries, as for torch's `LKJCholesky`."""
        side = y.shape[-1]
        powers = _row_numbers(side, x) + 2
        return (linalg.diagonal(y).log() * powers).sum(-1) - _log_shrinkage(side)

    def forward_shape(self, shape: Shape) -> Size:
        return Size((*shape[:-1], _side(shape[-1]) + 1, _side(shape[-1]) + 1))

    def inverse_shape(self, shape: Shape) -> Size:
        return Size((*shape[:-2], shape[-1] * (shape[-1] - 1) // 2))


class CorrelationMatrixTransform(CorrCholeskyTransform):
    """`L L'` for the factor of `CorrCholeskyTransform`."""

    codomain = constraints.correlation_matrix

    def _call(self, x: Tensor) -> Tensor:
        factor = self._factor(x)
        return linalg.gram(factor) / (1 + linalg.diagonal_lift(factor))

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(linalg.cholesky(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        side = y.shape[-1]
        return (side + 1) * linalg.half_log_det(self._factor(x)) - _log_shrinkage(side)


class SphereTransform(Bijection):
    """The direction of `x + c`, where `c` is the unit vector with equal coordinates.

    The radius is an auxiliary variable. The "log Jacobian" gives it a proper log-normal law,
    independent of the direction, so a sampler in `x` leaves the direction's law exact.
    """

    domain = stock.real_vector
    codomain = constraints.sphere

    def _call(self, x: Tensor) -> Tensor:
        point = x + x.shape[-1] ** -0.5
        return point / torch.linalg.vector_norm(point, dim=-1, keepdim=True)

    def _inverse(self, y: Tensor) -> Tensor:
        return y - y.shape[-1] ** -0.5

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        dim = x.shape[-1]
        log_radius = torch.linalg.vector_norm(x + dim**-0.5, dim=-1).log()
        precision = 2 * dim + 10  # about the shell of a Gaussian, yet clear of zero at small dim
        constant = math.log(precision / (2 * math.pi)) / 2
        return constant - log_radius * (precision / 2 * log_radius + dim)


class ProductTransform(transforms.Transform):
    """Each coordinate through the bijection of its own scalar constraint."""

    domain = stock.real_vector
    bijective = True

    def __init__(self, support: constraints.ProductSupport, cache_size: int = 0) -> None:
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


for _registry in (biject_to, transform_to):
    _registry.register(constraints.PositiveOrInfinite, lambda _: transforms.ExpTransform())
    _registry.register(constraints.Sphere, lambda _: SphereTransform())
    _registry.register(constraints.OpenUnitCube, lambda _: _unit_cube_transform())
    _registry.register(constraints.Symmetric, lambda _: SymmetricTransform())
    _registry.register(constraints.PositiveDefinite, lambda _: PositiveDefiniteTransform())
    _registry.register(constraints.CorrelationMatrix, lambda _: CorrelationMatrixTransform())
    _registry.register(constraints.LowerCholesky, lambda _: LowerCholeskyTransform())
    _registry.register(constraints.CorrCholesky, lambda _: CorrCholeskyTransform())
    _registry.register(constraints.MeanAndCovariance, lambda _: MeanAndCovarianceTransform())
    _registry.register(constraints.ProductSupport, ProductTransform)
