"""Ranks of data, and correlation coefficients."""

from .statistics import kendall_tau, pearson, pseudo_observations, spearman_rho
