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


def matrix_t(d):
    loc, rows, cols = matrix_normal(d).values()
    df = Free(10.5, stock.positive, span=(0.5, 1e12), span32=(1.0, 1e7))
    return {"df": df, "loc": loc, "row_scale": rows, "col_scale": cols}


def degrees(d):
    return Free(
        d + 9.5, stock.greater_than(d - 1.0), span=(0.15, 1e12), span32=(0.5, 1e7), offset=d - 1
    )


def from_matrix(name):
    return lambda d: {
        "df": degrees(d),
        name: Free(covariance(d), rv.constraints.positive_definite, **SCALES),
    }


def from_factor(d):
    factor = torch.linalg.cholesky(covariance(d))
    spans = {"span": (1e-15, 1e15), "span32": (1e-4, 1e4)}
    return {"df": degrees(d), "scale_tril": Free(factor, rv.constraints.lower_cholesky, **spans)}


def concentration(d):
    return {"concentration": Free(2.5, stock.positive, span=(0.1, 1e12), span32=(0.25, 1e7))}


def lkj(cls):
    def build(d, like, validate_args, concentration):
        return cls(d, concentration, validate_args)

    return Case(cls, concentration, build, sizes=(4, 2))


CASES = [
    lkj(rv.LKJ),
    lkj(rv.LKJCholesky),
    Case(rv.MatrixNormal, matrix_normal),
    Case(rv.MatrixStudentT, matrix_t),
    Case(rv.Wishart, from_matrix("covariance_matrix")),
    Case(rv.InverseWishart, from_matrix("scale_matrix")),
    Case(rv.WishartCholesky, from_matrix("precision_matrix")),
    Case(rv.InverseWishartCholesky, from_factor),
]
