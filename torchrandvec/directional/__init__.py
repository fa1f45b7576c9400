"""Random directions and frames: laws on spheres, balls and Stiefel manifolds."""

from .ball import UniformBall, UniformEllipsoid
from .bingham import Bingham
from .elliptical import Elliptical, SphericallySymmetric
from .matrix_bingham import MatrixBingham
from .sphere import UniformSphere
from .stiefel import UniformOrthogonal, UniformStiefel
from .von_mises_fisher import VonMisesFisher

__all__ = [
    "Bingham",
    "Elliptical",
    "MatrixBingham",
    "SphericallySymmetric",
    "UniformBall",
    "UniformEllipsoid",
    "UniformOrthogonal",
    "UniformSphere",
    "UniformStiefel",
    "VonMisesFisher",
]
