"""Random frames and rotations."""

from .matrix_bingham import MatrixBingham
from .uniform import UniformOrthogonal, UniformStiefel

__all__ = ["MatrixBingham", "UniformOrthogonal", "UniformStiefel"]
