"""Supports and parameter domains, each beside its map from unconstrained numbers.

torch looks maps up by exact type, and has none for its matrix constraints. These types are our own,
so that filling `biject_to` and `transform_to` replaces no entry of torch or Pyro. Pyro's parameter
store holds the class of a constraint and the unconstrained numbers, so each map is part of the
stored format.
"""

from .base import ROUNDING, Bijection, Constraint, all_near_one, every_entry, register_map
from .boxes import (
    OpenUnitCube,
    PositiveOrInfinite,
    ProductSupport,
    ProductTransform,
    open_unit_cube,
    positive_or_infinite,
)
from .correlations import (
    CorrCholesky,
    CorrCholeskyTransform,
    CorrelationMatrix,
    CorrelationMatrixTransform,
    corr_cholesky,
    correlation_matrix,
)
from .covariances import (
    LowerCholesky,
    LowerCholeskyTransform,
    MeanAndCovariance,
    MeanAndCovarianceTransform,
    PositiveDefinite,
    PositiveDefiniteTransform,
    Symmetric,
    SymmetricTransform,
    coefficients_and_covariance,
    lower_cholesky,
    mean_and_covariance,
    positive_definite,
    symmetric,
)
from .frames import (
    SpecialOrthogonal,
    SpecialOrthogonalTransform,
    Stiefel,
    StiefelTransform,
    log_stiefel_volume,
    special_orthogonal,
    stiefel,
)
from .shells import BallTransform, HollowTransform, Shell, everywhere, length, unit_ball
from .spheres import Sphere, SphereTransform, sphere
