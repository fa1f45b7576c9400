"""Batched products, factors and solves, and every known limit of CUDA's solvers."""

from .entries import diagonal, fill_below_diagonal, half_log_det, identity_like, symmetrize
from .factors import (
    add_outer_to_factor,
    cholesky,
    cholesky_of_inverse,
    invert_lower,
    mahalanobis,
    scale_factor,
    solve_lower,
)
from .products import (
    diagonal_lift,
    exact_matmul,
    gram,
    matmul,
    matvec,
    row_sums,
    sandwich,
    sandwich_squares,
    shifted,
    strided_matvec,
    sum_of_squares,
)
from .solvers import eigh, solve_triangular
