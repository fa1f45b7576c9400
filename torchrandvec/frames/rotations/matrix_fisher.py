"""The matrix Fisher distribution on rotations, which is a Bingham law on their quaternions."""

import math

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ...core import constraints, linalg
from ...core.distribution import (
    Distribution,
    Parameter,
    comparable,
    once_per_call,
    register_divergence,
)
from ...core.parameters import TensorLike, as_data, as_tensors
from ...core.validation import require, require_shape, require_that, validating
from ...directional.bingham import Bingham
from ...directional.bingham.fitting import matrix_from_second_moment
from ...directional.bingham.spectrum import eigh
from ...directional.observations import LEAST_SPREAD, second_moment, weighted_directions
from ..uniform import UniformOrthogonal
from .quaternions import (
    form_at,
    matrix_of_form,
    mean_rotation,
    quadratic_form,
    quaternion_of,
    rotation_of,
)

# The rotations have measure 8 pi^2, and the unit quaternions 2 pi^2.
_LOG_MEASURE_RATIO = math.log(4)


class MatrixFisher(Distribution):
    """The law on 3 x 3 rotations with density proportional to `exp tr(F'R)`.

    Write `F = U diag(s) V'` with rotations `U` and `V`, so that `s[2]` may be negative. The mode is
    `U V'`, and a small turn about axis `i` of `V` has precision `sum(s) - s[i]`. The density is
    against the measure of `UniformOrthogonal(3, special=True)`, of total `8 pi^2`. All gradients
    are finite and unbiased at tied singular values, `F = 0` among them.

    Args:
        concentration_matrix: any real `F`, of shape `(..., 3, 3)`.

    Example:
        >>> law = rv.MatrixFisher(torch.diag(torch.tensor([5.0, 2.0, -1.0])))
        >>> law.mean.diagonal()
        tensor([0.7897, 0.3991, 0.3382])
        >>> law.log_prob(law.rsample((5,))).shape
        torch.Size([5])
    """

    arg_constraints = {"concentration_matrix": stock.independent(stock.real, 2)}
    support = constraints.special_orthogonal
    has_rsample = True
    concentration_matrix = Parameter(2)

    def __init__(self, concentration_matrix: TensorLike, validate_args: bool | None = None) -> None:
        (matrix,) = as_tensors(concentration_matrix=concentration_matrix)
        require_shape("concentration_matrix", matrix, 3, 3)
        self._concentration_matrix = matrix
        self._bingham = Bingham(quadratic_form(matrix).to(matrix.dtype), validate_args=False)
        super().__init__({"concentration_matrix": matrix}, (3, 3), validate_args)

    @classmethod
    def fit(
        cls, x: TensorLike, weights: TensorLike | None = None, *, validate_args: bool | None = None
    ) -> "MatrixFisher":
        """The maximum-likelihood law, whose mean is that of rotations `x`, `(..., n, 3, 3)`.

        `weights`, of shape `(..., n)`, are non-negative. The fit is differentiable in both
        arguments. It needs at least four rotations.
        """
        validate = validating(validate_args)
        given = {"x": x} if weights is None else {"x": x, "weights": weights}
        (x, *weighted), dtype = as_data(**given)
        require_shape("x", x, "n", 3, 3)
        if validate:
            require("x", x, constraints.special_orthogonal)
        shares = weighted[0] if weighted else None
        rows, shares, _ = weighted_directions(quaternion_of(x), shares, validate)
        moment = second_moment(rows, shares)
        if validate:
            least = eigh(moment.detach())[0][..., 0]
            expected = "above rounding (under four rotations, or turns about one axis, have no fit)"
            require_that("the least spread of x", least, least > LEAST_SPREAD, expected)
        matrix = matrix_of_form(matrix_from_second_moment(moment))
        return cls(matrix.to(dtype), validate_args=validate_args)

    @property
    def mean(self) -> Tensor:
        """The mean of the matrix, which is no rotation."""
        return self._result(mean_rotation(self._bingham._spectrum.second_moment()), 2)

    @property
    def mode(self) -> Tensor:
        """The rotation nearest to `F`. If several are equally near, it is one of them."""
        return self._result(rotation_of(self._bingham._spectrum.principal_axis()), 2)

    @property
    def log_normalizer(self) -> Tensor:
        """The logarithm of the integral of `exp tr(F'R)`. It is `log(8 pi^2)` at `F = 0`."""
        return self._result(self._log_normalizer())

    def entropy(self) -> Tensor:
        entropy, _ = self._bingham._spectrum.entropy_and_second_moment()
        return self._result(entropy + _LOG_MEASURE_RATIO)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return rotation_of(self._quaternions._draw(shape, generator)).to(self._like.dtype)

    def _log_prob(self, value: Tensor) -> Tensor:
        form, log_normalizer = self._exponent
        return (form_at(form, value) - log_normalizer).to(value.dtype)

    def _result(self, tensor: Tensor, event_dim: int = 0) -> Tensor:
        return self._expanded(tensor.to(self._like.dtype), event_dim)

    @once_per_call
    def _quaternions(self) -> Bingham:
        return self._bingham._for_one_call()

    @once_per_call
    def _exponent(self) -> tuple[Tensor, Tensor]:
        """A quadratic form in the quaternion that is 0 at the mode, and its log normaliser."""
        form, log_normalizer = self._quaternions._exponent
        return form, log_normalizer + _LOG_MEASURE_RATIO

    def _log_normalizer(self) -> Tensor:
        """In float64. The exponent `tr(F'R)` has mean 0 under the uniform law."""
        form, log_normalizer = self._exponent
        return log_normalizer - linalg.diagonal(form).mean(-1)


@register_divergence(MatrixFisher, MatrixFisher)
def _kl_fisher_fisher(p: MatrixFisher, q: MatrixFisher) -> Tensor:
    p, q, shape = comparable(p, q)
    return torch.distributions.kl_divergence(p._bingham, q._bingham).expand(shape)


@register_divergence(MatrixFisher, UniformOrthogonal)
def _kl_fisher_uniform(p: MatrixFisher, q: UniformOrthogonal) -> Tensor:
    p, q, shape = comparable(p, q)
    entropy, _ = p._bingham._spectrum.entropy_and_second_moment()
    return (q._log_volume - _LOG_MEASURE_RATIO - entropy).to(p._like.dtype).expand(shape)


@register_divergence(UniformOrthogonal, MatrixFisher)
def _kl_uniform_fisher(p: UniformOrthogonal, q: MatrixFisher) -> Tensor:
    p, q, shape = comparable(p, q)
    if not p.special:
        return p._like.new_full(shape, math.inf)
    return (q._log_normalizer() - p._log_volume).to(p._like.dtype).expand(shape)
