import torch
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free, correlation, placed


def gaussian(d):
    return {"correlation_matrix": Free(correlation(d), rv.constraints.correlation_matrix)}


def student(d):
    return {
        "df": Free(3.5, rv.constraints.positive_or_infinite, span=(1e-2, 1e12)),
        "scale_tril": Free(torch.linalg.cholesky(correlation(d)), rv.constraints.corr_cholesky),
    }


def clayton(d):
    return {"theta": Free(1.5, stock.positive, span=(1e-30, 1e6), span32=(1e-30, 1e4))}


def archimedean(cls, parameters, **options):
    def build(d, like, validate_args, theta):
        return cls(theta, d, validate_args)

    return Case(cls, parameters, build, **options)


def at_least_one(d):
    return {"theta": Free(1.8, stock.greater_than(1.0), (1e-30, 1e6), (1e-30, 1e3), offset=1.0)}


def frank(d):
    return {"theta": Free(4.0, stock.positive, span=(1e-30, 1e6), span32=(1e-30, 1e3))}


def negative(d):
    return {"theta": Free(-4.0, stock.less_than(0.0), span=(1e-30, 1e6), span32=(1e-30, 1e3))}


def build_survival(d, like, validate_args, theta):
    return rv.SurvivalCopula(rv.ClaytonCopula(theta, d, validate_args), validate_args)


def build_rotated(d, like, validate_args, theta):
    return rv.RotatedCopula(rv.ClaytonCopula(theta, d, validate_args), [-1], validate_args)


def build_independence(d, like, validate_args):
    return rv.IndependenceCopula(d, **placed(like, validate_args))


def given(d):
    return {"value": Free(torch.tensor([0.8, 0.1])[: d - 1], rv.constraints.open_unit_cube)}


def condition(copula, d, value):
    return copula.condition([-1, 1][: d - 1], value)


def conditional_student(d, like, validate_args, df, scale_tril, value):
    return condition(rv.TCopula(df, None, scale_tril, validate_args), d, value)


def conditional_survival(d, like, validate_args, theta, value):
    return condition(build_survival(d, like, validate_args, theta), d, value)


CASES = [
    Case(rv.GaussianCopula, gaussian),
    Case(rv.TCopula, student, draws=40_000),
    archimedean(rv.ClaytonCopula, clayton),
    archimedean(rv.GumbelCopula, at_least_one, draws=40_000),
    archimedean(rv.FrankCopula, frank, draws=40_000),
    archimedean(rv.FrankCopula, negative, sizes=(2, 1), variant="negative", draws=40_000),
    archimedean(rv.JoeCopula, at_least_one, draws=40_000),
    Case(rv.SurvivalCopula, clayton, build_survival, draws=40_000),
    Case(rv.RotatedCopula, clayton, build_rotated, draws=40_000),
    Case(rv.IndependenceCopula, build=build_independence),
    Case(
        rv.ConditionalCopula,
        lambda d: {**student(d), **given(d)},
        conditional_student,
        sizes=(4, 2),
        variant="t",
        draws=20_000,
    ),
    Case(
        rv.ConditionalCopula,
        lambda d: {**clayton(d), **given(d)},
        conditional_survival,
        sizes=(4, 2),
        variant="survival",
        draws=40_000,
    ),
]
