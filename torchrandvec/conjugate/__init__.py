"""Conjugate inference for the mean and covariance of Gaussian data."""

from .niw import NormalInverseWishart
from .sites import observe_niw, sample_niw
from .stats import GaussianStats

__all__ = ["GaussianStats", "NormalInverseWishart", "observe_niw", "sample_niw"]
