"""Random directions: laws on spheres and in balls."""

from .ball import UniformBall, UniformEllipsoid
from .bingham.distribution import Bingham
from .elliptical import Elliptical, SphericallySymmetric
from .sphere import UniformSphere
from .von_mises_fisher.distribution import VonMisesFisher

__all__ = [
    "Bingham",
    "Elliptical",
    "SphericallySymmetric",
    "UniformBall",
    "UniformEllipsoid",
    "UniformSphere",
    "VonMisesFisher",
]
