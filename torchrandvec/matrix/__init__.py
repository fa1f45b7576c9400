"""Random matrices."""

from .normal import MatrixNormal

__all__ = ["MatrixNormal"]
