"""Distributions on the rotations of space, and their quaternions."""

from .isotropic_gaussian import IsotropicGaussianSO3
from .matrix_fisher import MatrixFisher
from .quaternions import matrix_to_quaternion, quaternion_to_matrix
