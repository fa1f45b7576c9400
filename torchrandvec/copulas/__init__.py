"""Copulas, the joint laws that they make with marginals, and rank correlation."""

from .clayton import ClaytonCopula
from .conditional import ConditionalCopula
from .gaussian import GaussianCopula
from .joint import CopulaDistribution
from .ranks import kendall_tau, pearson, pseudo_observations, spearman_rho
from .student import TCopula
from .survival import SurvivalCopula

__all__ = [
    "ClaytonCopula",
    "ConditionalCopula",
    "CopulaDistribution",
    "GaussianCopula",
    "SurvivalCopula",
    "TCopula",
    "kendall_tau",
    "pearson",
    "pseudo_observations",
    "spearman_rho",
]
