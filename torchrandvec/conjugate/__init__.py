"""Conjugate inference for Gaussian data: a mean or a regression, and a covariance."""

from .mniw import MatrixNormalInverseWishart
from .niw import NormalInverseWishart
from .sites import observe_mniw, observe_niw, sample_mniw, sample_niw
from .stats import GaussianStats

__all__ = [
    "GaussianStats",
    "MatrixNormalInverseWishart",
    "NormalInverseWishart",
    "observe_mniw",
    "observe_niw",
    "sample_mniw",
    "sample_niw",
]
