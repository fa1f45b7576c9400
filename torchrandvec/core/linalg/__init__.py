"""Batched products, factors and solves, and every known limit of CUDA's solvers."""

from .distances import mahalanobis
from .entries import (
    diagonal,
    fill_below_diagonal,
    half_log_det,
    identity_like,
    symmetrize,
    unit_diagonal,
)
from .factors import (
    cholesky,
    cholesky_of_inverse,
    cholesky_plus_outer,
    factor_of_rows,
    invert_lower,
    scale_factor,
    solve_lower,
)
from .pairwise import crossed
from .products import (
    diagonal_lift,
    exact_matmul,
    gram,
    inner,
    kronecker,
    matmul,
    matvec,
    outer_square,
    row_sums,
    sandwich,
    sandwich_squares,
    shifted,
    strided_matvec,
    sum_of_squares,
)
from .solvers import eigh, solve_triangular
