import torch
from torch.distributions import Gamma, LogNormal, Uniform
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free, covariance, placed

STOCK_RADIUS = {"raw_inputs": "the radius is a stock distribution"}


def ball(d, like, validate_args):
    return rv.UniformBall(d, **placed(like, validate_args))


def location_and_scale(d):
    factor = torch.linalg.cholesky(covariance(d))
    spans = {"span": (1e-15, 1e15), "span32": (1e-8, 1e8)}
    return {
        "loc": Free(torch.linspace(-1, 2, d), stock.real_vector),
        "scale_tril": Free(factor, rv.constraints.lower_cholesky, **spans),
    }


def log_normal_radius(d):
    return {"centre": Free(0.3, span=(1e-3, 300), span32=(1e-3, 60))}


def spherical(d, like, validate_args, centre):
    radius = LogNormal(centre, torch.full_like(centre, 0.3), validate_args=validate_args)
    return rv.SphericallySymmetric(radius, d, validate_args)


def hollow(d, like, validate_args):
    radius = Uniform(like + 1, like + 2, validate_args=validate_args)
    return rv.SphericallySymmetric(radius, d, validate_args)


def elliptical(d, like, validate_args, loc, scale_tril):
    # A float32 radius follows the dtype of the other parameters.
    radius = Gamma(like.float() + 6, like.float() + 2, validate_args=validate_args)
    return rv.Elliptical(radius, loc, scale_tril, validate_args)


CASES = [
    Case(rv.UniformBall, build=ball),
    Case(rv.UniformEllipsoid, location_and_scale, moves_support=("loc", "scale_tril")),
    Case(rv.SphericallySymmetric, log_normal_radius, spherical, draws=40_000, lacks=STOCK_RADIUS),
    Case(rv.SphericallySymmetric, build=hollow, variant="hollow"),
    Case(rv.Elliptical, location_and_scale, elliptical, draws=40_000),
]
