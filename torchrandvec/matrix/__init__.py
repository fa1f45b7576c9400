"""Random matrices."""

from .cholesky import InverseWishartCholesky, WishartCholesky
from .inverse_wishart import InverseWishart
from .normal import MatrixNormal
from .polar import polar
from .wishart import Wishart

__all__ = [
    "InverseWishart",
    "InverseWishartCholesky",
    "MatrixNormal",
    "Wishart",
    "WishartCholesky",
    "polar",
]
