import torch
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free, covariance

SCALES = {"span": (1e-30, 1e30), "span32": (1e-8, 1e8)}


def matrix_normal(d):
    return {
        "loc": Free(torch.linspace(-1, 2, d * 3).view(d, 3), stock.independent(stock.real, 2)),
        "row_covariance": Free(covariance(d), rv.constraints.positive_definite, **SCALES),
        "col_covariance": Free(covariance(3, 1), rv.constraints.positive_definite, **SCALES),
    }


CASES = [Case(rv.MatrixNormal, matrix_normal)]
