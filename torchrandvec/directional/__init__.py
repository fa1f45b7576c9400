"""Random directions and frames: laws on spheres, balls and Stiefel manifolds."""

from .sphere import UniformSphere

__all__ = ["UniformSphere"]
