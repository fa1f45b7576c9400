"""Random matrices."""

from .cholesky import InverseWishartCholesky, WishartCholesky
from .inverse_wishart import InverseWishart
from .lkj import LKJ, LKJCholesky
from .normal import MatrixNormal
from .polar import polar
from .student import MatrixStudentT
from .wishart import Wishart

__all__ = [
    "LKJ",
    "InverseWishart",
    "InverseWishartCholesky",
    "LKJCholesky",
    "MatrixNormal",
    "MatrixStudentT",
    "Wishart",
    "WishartCholesky",
    "polar",
]
