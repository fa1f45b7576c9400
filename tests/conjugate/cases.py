import torch
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.matrix.cases import from_matrix
from tests.support.cases import Case, Free, covariance


def parameters(d):
    return {
        "loc": Free(torch.linspace(-1, 2, d), stock.real_vector, span=(1e-3, 1e6)),
        "mean_concentration": Free(2.5, stock.positive, span=(1e-12, 1e12), span32=(1e-6, 1e7)),
        **from_matrix("scale_matrix")(d),
    }


def regression(d):
    loc = torch.linspace(-1, 2, 3 * d).view(3, d)
    return {
        "loc": Free(loc, stock.independent(stock.real, 2), span=(1e-3, 1e6)),
        "row_precision": Free(
            covariance(3, 1),
            rv.constraints.positive_definite,
            span=(1e-12, 1e12),
            span32=(1e-6, 1e7),
        ),
        **from_matrix("scale_matrix")(d),
    }


CASES = [Case(rv.NormalInverseWishart, parameters), Case(rv.MatrixNormalInverseWishart, regression)]
