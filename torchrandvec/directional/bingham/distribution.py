"""The Bingham distribution."""

from torch import Generator, Size, Tensor

from ...core import constraints, linalg
from ...core.backend.derivatives import attach_pullbacks
from ...core.distribution import (
    Distribution,
    Parameter,
    comparable,
    once_per_call,
    register_divergence,
)
from ...core.linalg.kept_eigh import KeptEigh
from ...core.linalg.unit_vectors import forms_below
from ...core.parameters import TensorLike, as_tensors, broadcast_shapes
from ...core.validation import require, require_finite, require_shape, require_that, validating
from ..observations import LEAST_SPREAD, second_moment, weighted_directions
from ..sphere import UniformSphere, log_sphere_area
from ..vectors import exact_matvec
from .fitting import matrix_from_second_moment
from .mixture import Components, is_mixture
from .sampler import draw_bingham
from .spectrum import Spectrum, eigh, from_eigenbasis
from .transport import pull_to_matrix


class Bingham(Distribution):
    """The law on unit vectors with density proportional to `exp(x'Ax)`.

    It gives `x` and `-x` one density, so it describes axes, and rotations as unit quaternions.
    Adding a multiple of the identity to `A` changes nothing. The density is against surface
    measure. All gradients are finite and unbiased at repeated eigenvalues, `A = 0` among them.

    Args:
        concentration_matrix: any symmetric `A`, of shape `(..., d, d)`.

    Example:
        >>> law = rv.Bingham(torch.diag(torch.tensor([0.0, -5.0, -20.0, -50.0])))
        >>> law.variance
        tensor([0.8459, 0.1182, 0.0258, 0.0101])
        >>> law.log_prob(law.rsample((5,))).shape
        torch.Size([5])
    """

    arg_constraints = {"concentration_matrix": constraints.symmetric}
    support = constraints.sphere
    has_rsample = True
    concentration_matrix = Parameter(2)
    _traces_one_size = True

    def __init__(self, concentration_matrix: TensorLike, validate_args: bool | None = None) -> None:
        (matrix,) = as_tensors(concentration_matrix=concentration_matrix)
        require_shape("concentration_matrix", matrix, "d", "d")
        self._concentration_matrix = matrix
        self._decomposed = KeptEigh()
        super().__init__({"concentration_matrix": matrix}, matrix.shape[-1:], validate_args)

    @classmethod
    def from_eigen(
        cls, axes: TensorLike, concentrations: TensorLike, validate_args: bool | None = None
    ) -> "Bingham":
        """The law with `A = axes @ diag(concentrations) @ axes.mT`.

        `axes`, of shape `(..., d, k)`, has orthonormal columns, and `concentrations` has shape
        `(..., k)`. If `k < d`, the other eigenvalues are 0.
        """
        axes, concentrations = as_tensors(axes=axes, concentrations=concentrations)
        require_shape("axes", axes, "d", "k")
        require_shape("concentrations", concentrations, axes.shape[-1])
        broadcast_shapes({"axes": axes.shape[:-2], "concentrations": concentrations.shape[:-1]})
        if validating(validate_args):
            require("axes", axes, constraints.stiefel)
            require_finite("concentrations", concentrations)
        matrix = linalg.symmetrize(from_eigenbasis(axes.double(), concentrations.double()))
        return cls(matrix.to(axes.dtype), validate_args=validate_args)

    @classmethod
    def fit(
        cls, x: TensorLike, weights: TensorLike | None = None, *, validate_args: bool | None = None
    ) -> "Bingham":
        """The maximum-likelihood law for unit vectors `x` of shape `(..., n, d)`.

        `weights`, of shape `(..., n)`, are non-negative. The fitted matrix has 0 as its largest
        eigenvalue, and is differentiable in both arguments.
        """
        validate = validating(validate_args)
        rows, shares, dtype = weighted_directions(x, weights, validate)
        moment = second_moment(rows, shares)
        if validate:
            least = eigh(moment.detach())[0][..., 0]
            expected = "above rounding (directions within a subspace have no finite fit)"
            require_that("the least spread of x", least, least > LEAST_SPREAD, expected)
        return cls(matrix_from_second_moment(moment).to(dtype), validate_args=validate_args)

    @property
    def mean(self) -> Tensor:
        return self._like.new_zeros(self.shape())

    @property
    def mode(self) -> Tensor:
        """The eigenvector of the largest eigenvalue, with its largest coordinate positive."""
        return self._expanded(self._spectrum.principal_axis().to(self._like.dtype), 1)

    @property
    def covariance_matrix(self) -> Tensor:
        """The mean of `x x'`."""
        moment = linalg.symmetrize(self._spectrum.second_moment())
        return self._expanded(moment.to(self._like.dtype), 2)

    @property
    def variance(self) -> Tensor:
        return linalg.diagonal(self.covariance_matrix)

    def entropy(self) -> Tensor:
        return self._expanded(self._spectrum.entropy_and_second_moment()[0].to(self._like.dtype))

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        spectrum, dtype = self._spectrum, self._like.dtype
        local = draw_bingham(-spectrum.gaps.to(dtype), shape, generator)
        return attach_pullbacks(
            exact_matvec(spectrum.axes, local),
            (self._concentration_matrix, _pull_draws),
            saved=(spectrum.axes, spectrum.gaps, local),
            first_order="a Bingham draw",
        )

    def _log_prob(self, value: Tensor) -> Tensor:
        if is_mixture(self._concentration_matrix, value):
            return self._components.scores(value)
        matrix, log_normalizer = self._exponent
        return forms_below(-log_normalizer, matrix, value)

    @once_per_call
    def _spectrum(self) -> Spectrum:
        return Spectrum(self._concentration_matrix, self._decomposed)

    @once_per_call
    def _components(self) -> Components:
        return Components(self._concentration_matrix, self._decomposed)

    @once_per_call
    def _exponent(self) -> tuple[Tensor, Tensor]:
        """An equivalent matrix with largest eigenvalue 0, and its log normaliser, in float64."""
        spectrum = self._spectrum
        return spectrum.shifted(), spectrum.log_normalizer()

    def _cross_entropy(self, second_moment: Tensor) -> Tensor:
        """The mean of `-log_prob`, in float64, under a law with this mean of `x x'`."""
        matrix, log_normalizer = self._exponent
        return log_normalizer - (matrix * second_moment).sum((-2, -1))


def _pull_draws(grad: Tensor, matrix: Tensor, axes: Tensor, gaps: Tensor, local: Tensor) -> Tensor:
    in_eigenbasis = pull_to_matrix(linalg.matvec(axes.mT, grad.double()), local, gaps)
    return linalg.sandwich(axes, in_eigenbasis, axes).to(matrix.dtype)


@register_divergence(Bingham, Bingham)
def _kl_bingham_bingham(p: Bingham, q: Bingham) -> Tensor:
    p, q, shape = comparable(p, q)
    entropy, moment = p._spectrum.entropy_and_second_moment()
    return (q._cross_entropy(moment) - entropy).to(p._like.dtype).expand(shape)


@register_divergence(Bingham, UniformSphere)
def _kl_bingham_uniform(p: Bingham, q: UniformSphere) -> Tensor:
    p, q, shape = comparable(p, q)
    entropy = p._spectrum.entropy_and_second_moment()[0]
    return (log_sphere_area(q.dim) - entropy).to(p._like.dtype).expand(shape)


@register_divergence(UniformSphere, Bingham)
def _kl_uniform_bingham(p: UniformSphere, q: Bingham) -> Tensor:
    p, q, shape = comparable(p, q)
    moment = linalg.identity_like(q._like).double() / p.dim
    return (q._cross_entropy(moment) - log_sphere_area(p.dim)).to(p._like.dtype).expand(shape)
