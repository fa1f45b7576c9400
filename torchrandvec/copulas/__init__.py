"""Copulas, the joint laws that they make with marginals, and rank correlation."""

from .archimedean import ClaytonCopula, FrankCopula, GumbelCopula, JoeCopula
from .conditional import ConditionalCopula
from .elliptical.gaussian import GaussianCopula
from .elliptical.student import TCopula
from .independence import IndependenceCopula
from .joint.distribution import CopulaDistribution
from .ranks.statistics import kendall_tau, pearson, pseudo_observations, spearman_rho
from .rotated import RotatedCopula
from .selection import select_copula
from .survival import SurvivalCopula
from .vine import VineCopula

__all__ = [
    "ClaytonCopula",
    "ConditionalCopula",
    "CopulaDistribution",
    "FrankCopula",
    "GaussianCopula",
    "GumbelCopula",
    "IndependenceCopula",
    "JoeCopula",
    "RotatedCopula",
    "SurvivalCopula",
    "TCopula",
    "VineCopula",
    "kendall_tau",
    "pearson",
    "pseudo_observations",
    "select_copula",
    "spearman_rho",
]
