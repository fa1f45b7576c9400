"""Gaussian processes, their kernels and their paths."""

from .process import GaussianProcess
