import pyro.distributions as dist
import torch
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free, correlation
from torchrandvec.copulas.joint.distribution import CopulaDistribution

STOCK_INPUTS = {"raw_inputs": "the marginals are stock classes"}


def listed(d):
    return {
        "correlation_matrix": Free(correlation(d), rv.constraints.correlation_matrix),
        "shape": Free(2.5, stock.positive, span=(1e-2, 1e6), span32=(0.1, 1e4)),
        "other": Free(4.0, stock.positive, span=(1e-2, 1e6), span32=(0.1, 1e4)),
    }


def build_listed(d, like, validate_args, correlation_matrix, shape, other):
    options = {"validate_args": validate_args}
    marginals = [
        dist.Gamma(shape, 2.0, **options),
        dist.Beta(other, shape, validate_args=False),  # its own check fails on an empty batch
        dist.Logistic(other, 0.5 * other, **options),
    ]
    copula = rv.GaussianCopula(correlation_matrix, **options)
    return CopulaDistribution(copula, marginals[:d], **options)


def batched(d):
    return {
        "theta": Free(1.5, stock.positive, span=(1e-6, 1e3)),
        "scale": Free(
            torch.linspace(0.5, 2, d), stock.independent(stock.positive, 1), span=(1e-6, 1e6)
        ),
    }


def build_conditional(d, like, validate_args, theta, scale):
    marginals = dist.Normal(3 * scale, scale, validate_args=validate_args)
    law = CopulaDistribution(rv.ClaytonCopula(theta, d, validate_args), marginals, validate_args)
    return law.condition(1, 4 * scale[..., 1:2])


def mixed(d):
    return {
        "theta": Free(1.5, stock.positive, span=(1e-6, 1e2)),
        "rate": Free(3.0, stock.positive, span=(1e-3, 1e5)),
    }


def build_mixed(d, like, validate_args, theta, rate):
    options = {"validate_args": validate_args}
    marginals = [dist.Poisson(rate, **options), *[dist.Exponential(rate, **options)] * (d - 1)]
    return CopulaDistribution(rv.ClaytonCopula(theta, d, **options), marginals, **options)


CASES = [
    Case(CopulaDistribution, listed, build_listed, (3, 1), draws=20_000, lacks=STOCK_INPUTS),
    Case(
        CopulaDistribution,
        batched,
        build_conditional,
        (3, 2),
        "conditional",
        draws=20_000,
        lacks=STOCK_INPUTS,
    ),
    Case(
        CopulaDistribution,
        mixed,
        build_mixed,
        (3, 1),
        "counts",
        rejection=True,
        draws=20_000,
        lacks={**STOCK_INPUTS, "one_graph": "the search for a count stops when it is found"},
    ),
]
