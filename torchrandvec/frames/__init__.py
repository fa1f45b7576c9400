"""Random frames and rotations."""

from .matrix_bingham import MatrixBingham
from .rotations import (
    IsotropicGaussianSO3,
    MatrixFisher,
    matrix_to_quaternion,
    quaternion_to_matrix,
)
from .uniform import UniformOrthogonal, UniformStiefel

__all__ = [
    "IsotropicGaussianSO3",
    "MatrixBingham",
    "MatrixFisher",
    "UniformOrthogonal",
    "UniformStiefel",
    "matrix_to_quaternion",
    "quaternion_to_matrix",
]
