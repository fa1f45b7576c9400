"""Random directions: laws on spheres and in balls."""

from .angular_gaussian.distribution import AngularCentralGaussian
from .ball import UniformBall, UniformEllipsoid
from .bingham.distribution import Bingham
from .elliptical import Elliptical, SphericallySymmetric
from .power_spherical import PowerSpherical
from .sphere import UniformSphere
from .von_mises_fisher.distribution import VonMisesFisher

__all__ = [
    "AngularCentralGaussian",
    "Bingham",
    "Elliptical",
    "PowerSpherical",
    "SphericallySymmetric",
    "UniformBall",
    "UniformEllipsoid",
    "UniformSphere",
    "VonMisesFisher",
]
