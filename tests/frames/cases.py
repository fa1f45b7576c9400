from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free, covariance, placed

GIBBS = {"rejection": True, "lacks": {"one_graph": "each Gibbs update is a rejection loop"}}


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


CASES = [
    Case(rv.UniformStiefel, build=stiefel, draws=40_000),
    Case(rv.UniformOrthogonal, build=orthogonal(False), sizes=(3, 2, 1), draws=40_000),
    Case(rv.UniformOrthogonal, build=orthogonal(True), variant="special", draws=40_000),
    Case(rv.MatrixBingham, matrix_bingham, sizes=(3, 2, 1), draws=20_000, **GIBBS),
    Case(rv.MatrixBingham, matrix_bingham, sizes=(4, 6), variant="estimate", draws=2000, **GIBBS),
]
