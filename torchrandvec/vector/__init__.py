"""Random vectors: the multivariate normal and t, counts, and points of the simplex."""

from .dirichlet import Dirichlet
from .multinomial import Multinomial
from .normal import MultivariateNormal
from .simplex import UniformSimplex
from .student import MultivariateStudentT

__all__ = [
    "Dirichlet",
    "Multinomial",
    "MultivariateNormal",
    "MultivariateStudentT",
    "UniformSimplex",
]
