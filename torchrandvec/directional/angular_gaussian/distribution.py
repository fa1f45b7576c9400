"""The angular central Gaussian distribution."""

from torch import Generator, Size, Tensor

from ...core import constraints, linalg
from ...core.distribution import Distribution, Parameter
from ...core.linalg.unit_vectors import squared_norms, whitened_squares
from ...core.parameters import TensorLike, as_tensors, exactly_one
from ...core.validation import require_shape, validating
from ..bingham.spectrum import Spectrum
from ..observations import weighted_directions
from ..sphere import log_sphere_area, uniform_directions
from ..vectors import dot, exact_matvec
from .fitting import tyler_factor


class AngularCentralGaussian(Distribution):
    """The direction of a normal vector with mean 0 and covariance `S`.

    Against surface measure the density is `(x' inverse(S) x)^(-d/2) / sqrt(det S)`, over the area
    of the sphere. Like the Bingham law it describes axes, with heavier tails and a normaliser in
    closed form. Multiplying `S` by a number changes nothing.

    Args:
        scale_matrix: the positive definite `S`, of shape `(..., d, d)`.
        scale_tril: its lower Cholesky factor, instead.

    Example:
        >>> law = rv.AngularCentralGaussian([[4.0, 1.0], [1.0, 2.0]])
        >>> law.log_prob([[1.0, 0.0], [0.0, 1.0]])
        tensor([-1.5581, -2.2512])
    """

    arg_constraints = {
        "scale_matrix": constraints.positive_definite,
        "scale_tril": constraints.lower_cholesky,
    }
    support = constraints.sphere
    has_rsample = True
    scale_tril = Parameter(2)
    _traces_one_size = True

    def __init__(
        self,
        scale_matrix: TensorLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        name, given = exactly_one(scale_matrix=scale_matrix, scale_tril=scale_tril)
        (scale,) = as_tensors(**{name: given})
        require_shape(name, scale, "d", "d")
        self._scale_tril = linalg.scale_factor(name, scale)
        factors = {name: self._scale_tril}
        super().__init__({name: scale}, scale.shape[-1:], validate_args, factors=factors)

    @classmethod
    def fit(
        cls, x: TensorLike, weights: TensorLike | None = None, *, validate_args: bool | None = None
    ) -> "AngularCentralGaussian":
        """The maximum-likelihood law for unit vectors `x` of shape `(..., n, d)`, with `n > d`.

        `weights`, of shape `(..., n)`, are non-negative. The fitted matrix is Tyler's estimate of
        scatter, with trace `d`, and is differentiable in both arguments.
        """
        validate = validating(validate_args)
        rows, shares, dtype = weighted_directions(x, weights, validate)
        if rows.shape[-2] <= rows.shape[-1]:
            raise ValueError(
                f"x must have more rows than coordinates, but got shape {tuple(rows.shape)}"
            )
        tril = tyler_factor(rows, shares, validate)
        return cls(scale_tril=tril.to(dtype), validate_args=validate_args)

    @property
    def scale_matrix(self) -> Tensor:
        return self._expanded(self._scale_matrix, 2)

    @property
    def mean(self) -> Tensor:
        return self._like.new_zeros(self.shape())

    @property
    def mode(self) -> Tensor:
        """The eigenvector of the largest eigenvalue, with its largest coordinate positive."""
        return self._expanded(Spectrum(self._scale_matrix).principal_axis().to(self._like.dtype), 1)

    @property
    def _scale_matrix(self) -> Tensor:
        given = self._arguments.get("scale_matrix")
        return linalg.gram(self._scale_tril) if given is None else given

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        directions = uniform_directions(shape, self._event_shape[0], self._like, generator)
        stretched = exact_matvec(self._scale_tril, directions)
        return stretched * dot(stretched, stretched).rsqrt()

    def _log_prob(self, value: Tensor) -> Tensor:
        """The error in the norm of the value is taken out, since the power would magnify it."""
        dim = self._event_shape[0]
        form = whitened_squares(self._scale_tril, value) / squared_norms(value)
        constant = -log_sphere_area(dim) - linalg.half_log_det(self._scale_tril)
        return constant.sub(form.log(), alpha=dim / 2)
