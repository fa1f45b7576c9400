"""Supports and parameter domains for `pyro.param`, `biject_to` and `transform_to`."""

from .core.constraints import (
    coefficients_and_covariance,
    corr_cholesky,
    correlation_matrix,
    lower_cholesky,
    mean_and_covariance,
    open_unit_cube,
    positive_definite,
    positive_or_infinite,
    special_orthogonal,
    sphere,
    stiefel,
    symmetric,
    unit_ball,
)
from .graphs.constraints import adjacency, multigraph_adjacency, symmetric_probabilities

__all__ = [
    "adjacency",
    "coefficients_and_covariance",
    "corr_cholesky",
    "correlation_matrix",
    "lower_cholesky",
    "mean_and_covariance",
    "multigraph_adjacency",
    "open_unit_cube",
    "positive_definite",
    "positive_or_infinite",
    "special_orthogonal",
    "sphere",
    "stiefel",
    "symmetric",
    "symmetric_probabilities",
    "unit_ball",
]
