"""Random matrices."""

from .inverse_wishart import InverseWishart
from .normal import MatrixNormal
from .wishart import Wishart

__all__ = ["InverseWishart", "MatrixNormal", "Wishart"]
