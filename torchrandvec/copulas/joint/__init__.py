"""A copula joined to its marginals."""

from .distribution import CopulaDistribution
