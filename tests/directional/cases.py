import torch
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free, covariance


def uniform_sphere(d, like, validate_args):
    return rv.UniformSphere(d, dtype=like.dtype, device=like.device, validate_args=validate_args)


def around_a_direction(d):
    loc = torch.linspace(-1, 2, d, dtype=torch.float64)
    return {
        "loc": Free(loc / loc.norm(), rv.constraints.sphere),
        "concentration": Free(3.0, stock.positive, span=(1e-30, 1e20), span32=(1e-30, 1e10)),
    }


def bingham(d):
    matrix = 6 * covariance(d) - 8 * torch.eye(d, dtype=torch.float64)
    spans = {"span": (1e-30, 1e12), "span32": (1e-30, 1e7)}
    return {"concentration_matrix": Free(matrix, rv.constraints.symmetric, **spans)}


def angular_gaussian(d):
    spans = {"span": (1e-100, 1e100), "span32": (1e-20, 1e20)}
    return {"scale_matrix": Free(covariance(d), rv.constraints.positive_definite, **spans)}


CASES = [
    Case(rv.UniformSphere, build=uniform_sphere, sizes=(4, 3, 2, 1)),
    Case(rv.VonMisesFisher, around_a_direction, sizes=(5, 2, 4, 70)),
    Case(rv.VonMisesFisher, around_a_direction, sizes=(3,), variant="inversion"),
    Case(rv.PowerSpherical, around_a_direction, sizes=(5, 2, 3, 70)),
    Case(rv.AngularCentralGaussian, angular_gaussian, sizes=(4, 2, 1, 11)),
    Case(rv.Bingham, bingham, sizes=(4, 2, 1, 11)),
]
