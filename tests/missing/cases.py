import torch
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free, covariance


def student(d):
    return {
        "df": Free(7.5, stock.positive, span=(1, 1e8)),
        "loc": Free(torch.linspace(-1, 2, d), stock.real_vector),
        "scale_matrix": Free(covariance(d), rv.constraints.positive_definite, span=(1e-8, 1e8)),
    }


def build_student(d, like, validate_args, **parameters):
    law = rv.MultivariateStudentT(**parameters, validate_args=validate_args)
    return rv.NanMasked(law, validate_args)


CASES = [Case(rv.NanMasked, student, build_student, (4, 1))]
