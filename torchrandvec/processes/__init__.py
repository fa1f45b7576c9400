"""Random processes: walks, urns, and Brownian, Gaussian, Poisson and Dirichlet processes.

A draw is always one tensor, so each distribution here can be a Pyro site.
"""

from . import bijections
from .brownian import BrownianBridge, BrownianMotion
from .dirichlet import DirichletProcess
from .gaussian import kernels
from .gaussian.path import GaussianPath
from .gaussian.process import GaussianProcess
from .poisson import PoissonProcess
from .restaurant import ChineseRestaurant
from .urn import PolyaUrn
from .walk import DiscreteStep, RandomWalk

__all__ = [
    "BrownianBridge",
    "BrownianMotion",
    "ChineseRestaurant",
    "DirichletProcess",
    "DiscreteStep",
    "GaussianPath",
    "GaussianProcess",
    "PoissonProcess",
    "PolyaUrn",
    "RandomWalk",
    "kernels",
]
