from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free, covariance, placed

GIBBS = {"rejection": True, "lacks": {"one_graph": "a chain's thousands of operations run eagerly"}}


def stiefel(d, like, validate_args):
    return rv.UniformStiefel(d, (d + 1) // 2, **placed(like, validate_args))


def orthogonal(special):
    return lambda d, like, validate: rv.UniformOrthogonal(d, special, **placed(like, validate))


def matrix_bingham(d):
    return {
        "weights": Free([0.7, 1.6][:d], stock.real_vector, span=(1e-6, 1e3)),
        "concentration_matrix": Free(
            covariance(d), rv.constraints.symmetric, span=(1e-6, 1e7), span32=(1e-6, 1e4)
        ),
    }


def matrix_fisher(d):
    matrix = [[1.0, 2.0, 0.0], [3.0, -1.0, 1.0], [0.0, 1.0, 4.0]]
    domain = stock.independent(stock.real, 2)
    return {"concentration_matrix": Free(matrix, domain, span=(1e-8, 1e9), span32=(1e-8, 1e6))}


def isotropic_gaussian(d):
    rotation = [[2 / 3, -1 / 3, 2 / 3], [2 / 3, 2 / 3, -1 / 3], [-1 / 3, 2 / 3, 2 / 3]]
    return {
        "loc": Free(rotation, rv.constraints.special_orthogonal),
        "scale": Free(0.8, stock.positive, span=(1e-5, 100)),
    }


CASES = [
    Case(rv.UniformStiefel, build=stiefel, draws=40_000),
    Case(rv.UniformOrthogonal, build=orthogonal(False), sizes=(3, 2, 1), draws=40_000),
    Case(rv.UniformOrthogonal, build=orthogonal(True), variant="special", draws=40_000),
    Case(rv.MatrixBingham, matrix_bingham, sizes=(3, 2, 1), draws=20_000, **GIBBS),
    Case(rv.MatrixBingham, matrix_bingham, sizes=(4, 6), variant="estimate", draws=2000, **GIBBS),
    Case(rv.MatrixFisher, matrix_fisher, sizes=(3,), draws=30_000),
    Case(rv.IsotropicGaussianSO3, isotropic_gaussian, sizes=(3,), draws=30_000),
]
