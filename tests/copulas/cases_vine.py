import torch
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free, correlation


def parameters(d):
    free = {"theta": Free(1.5, stock.positive, span=(1e-6, 30))}
    if d > 2:
        tril = torch.linalg.cholesky(correlation(2))
        free["scale_tril"] = Free(tril, rv.constraints.corr_cholesky)
        free["strength"] = Free(1.4, stock.greater_than(1.0), span=(1e-6, 10), offset=1.0)
    return free


def build(d, like, validate_args, theta, scale_tril=None, strength=None):
    """At `d = 4` a truncated vine whose order is not the natural one."""
    options = {"validate_args": validate_args}
    clayton = rv.RotatedCopula(rv.ClaytonCopula(theta, **options), [0], **options)
    if d == 2:
        return rv.VineCopula([((1, 0), (), clayton)], **options)
    gaussian = rv.GaussianCopula(scale_tril=scale_tril, **options)
    edges = [
        ((0, 3), (), clayton),
        ((1, 3), (), gaussian),
        ((2, 1), (), gaussian),
        ((0, 1), (3,), rv.GumbelCopula(strength, **options)),
        ((3, 2), (1,), rv.IndependenceCopula(2, **options)),
    ]
    return rv.VineCopula(edges, **options)


CASES = [Case(rv.VineCopula, parameters, build, sizes=(4, 2), draws=40_000)]
