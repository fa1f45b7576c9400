import torch
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free, covariance

SCALES = {"span": (1e-30, 1e30), "span32": (1e-8, 1e8)}


def location(d):
    return Free(torch.linspace(-1, 2, d), stock.real_vector)


def normal(d):
    scale = Free(covariance(d), rv.constraints.positive_definite, **SCALES)
    return {"loc": location(d), "covariance_matrix": scale}


def student(d):
    return {
        "df": Free(9.5, stock.positive, span=(0.1, 1e300), span32=(0.5, 1e38)),
        "loc": location(d),
        "scale_matrix": Free(covariance(d), rv.constraints.positive_definite, **SCALES),
    }


def dirichlet(d):
    spans = {"span": (1e-100, 1e15), "span32": (1e-15, 1e9)}
    positive = stock.independent(stock.positive, 1)
    return {"concentration": Free(torch.linspace(0.8, 3, d), positive, **spans)}


def probs(d):
    return {"probs": Free(torch.linspace(1, 3, d), stock.independent(stock.positive, 1), **SCALES)}


def logits(d):
    return {"logits": Free(torch.linspace(-1, 1, d), stock.real_vector, span=(1e-6, 1e6))}


def multinomial(count):
    return lambda d, like, validate, **weights: rv.Multinomial(
        count, **weights, validate_args=validate
    )


def simplex(method):
    return lambda d, like, validate: rv.UniformSimplex(
        d, method, dtype=like.dtype, device=like.device, validate_args=validate
    )


CASES = [
    Case(rv.MultivariateNormal, normal),
    Case(rv.MultivariateStudentT, student),
    Case(rv.Dirichlet, dirichlet, sizes=(3, 2, 1)),
    Case(rv.Multinomial, probs, multinomial(20), sizes=(5, 2, 1), variant="probs"),
    Case(rv.Multinomial, logits, multinomial(10**6), variant="logits"),
    *(
        Case(rv.UniformSimplex, build=simplex(method), variant=method)
        for method in ("exponential", "spacings")
    ),
]
