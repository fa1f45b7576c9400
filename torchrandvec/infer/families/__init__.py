"""The exponential families that `AutoFamily` gives to latents, and which support gets which."""

from torch.distributions import Distribution

from ...core import constraints
from ...core.constraints.covariances import CoefficientsAndCovariance
from ...matrix import MatrixNormal, MatrixStudentT
from ...matrix.wishart import WishartBase
from ...vector import Dirichlet, MultivariateNormal, MultivariateStudentT, UniformSimplex
from .base import Family
from .covariances import (
    InverseWishartCholeskyFamily,
    InverseWishartFamily,
    NormalInverseWishartFamily,
    RegressionFamily,
    WishartCholeskyFamily,
    WishartFamily,
)
from .directions import BinghamFamily, VonMisesFisherFamily
from .normals import MatrixNormalFamily, MultivariateNormalFamily
from .rotations import MatrixFisherFamily
from .simplex import DirichletFamily


def family_for(prior: Distribution) -> type[Family] | None:
    """The family that suits a latent with this prior, or `None` where a normal is to serve."""
    support, wishart = type(prior.support), isinstance(prior, WishartBase)
    if support is constraints.Sphere and prior.event_shape[0] > 1:
        return VonMisesFisherFamily
    if support is constraints.SpecialOrthogonal and prior.event_shape[0] == 3:
        return MatrixFisherFamily
    if support is constraints.PositiveDefinite:
        return WishartFamily if wishart else InverseWishartFamily
    if support is constraints.LowerCholesky:
        return WishartCholeskyFamily if wishart else InverseWishartCholeskyFamily
    if support is constraints.MeanAndCovariance:
        return NormalInverseWishartFamily
    if support is CoefficientsAndCovariance:
        return RegressionFamily
    if isinstance(prior, (MatrixNormal, MatrixStudentT)):
        return MatrixNormalFamily
    if isinstance(prior, (MultivariateNormal, MultivariateStudentT)):
        return MultivariateNormalFamily
    if isinstance(prior, (Dirichlet, UniformSimplex)) and prior.event_shape[0] > 1:
        return DirichletFamily
    return None
