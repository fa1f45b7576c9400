"""The eight main distributions at any size, for the benchmarks that have no peer."""

import torch

import torchrandvec as rv


def correlation(d):
    return 0.5 * torch.eye(d, dtype=torch.float64) + 0.5


def number(value):
    return torch.tensor(value, dtype=torch.float64)


# Each class with a function from the dimension to its float64 parameters.
PARAMETERS = {
    rv.MatrixNormal: lambda d: (0 * correlation(d), correlation(d), correlation(d)),
    rv.InverseWishart: lambda d: (number(d + 7), correlation(d)),
    rv.NormalInverseWishart: lambda d: (number([0] * d), number(1), number(d + 7), correlation(d)),
    rv.VonMisesFisher: lambda d: (number([d**-0.5] * d), number(50)),
    rv.Bingham: lambda d: (torch.linspace(0, -50, d, dtype=torch.float64).diag(),),
    rv.GaussianCopula: lambda d: (correlation(d),),
    rv.TCopula: lambda d: (number(4.5), correlation(d)),
    rv.ClaytonCopula: lambda d: (number(2),),
}


def build(cls, d, parameters, validate=False):
    size = {"dim": d} if cls is rv.ClaytonCopula else {}
    return cls(*parameters, **size, validate_args=validate)
