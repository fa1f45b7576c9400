import torch
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.matrix.cases import from_matrix
from tests.support.cases import Case, Free


def parameters(d):
    return {
        "loc": Free(torch.linspace(-1, 2, d), stock.real_vector, span=(1e-3, 1e6)),
        "mean_concentration": Free(2.5, stock.positive, span=(1e-12, 1e12), span32=(1e-6, 1e7)),
        **from_matrix("scale_matrix")(d),
    }


CASES = [Case(rv.NormalInverseWishart, parameters)]
