import torch
from torch.distributions import Gamma, LogNormal, Uniform
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free, covariance

STOCK_RADIUS = {"raw_inputs": "the radius is a stock distribution"}
GIBBS = {"rejection": True, "lacks": {"one_graph": "each Gibbs update is a rejection loop"}}


def placed(like, validate_args):
    return {"dtype": like.dtype, "device": like.device, "validate_args": validate_args}


def stiefel(d, like, validate_args):
    return rv.UniformStiefel(d, (d + 1) // 2, **placed(like, validate_args))


def orthogonal(special):
    return lambda d, like, validate: rv.UniformOrthogonal(d, special, **placed(like, validate))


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


def matrix_bingham(d):
    return {
        "weights": Free([0.7, 1.6][:d], stock.real_vector, span=(1e-6, 1e3)),
        "concentration_matrix": Free(
            covariance(d), rv.constraints.symmetric, span=(1e-6, 1e7), span32=(1e-6, 1e4)
        ),
    }


CASES = [
    Case(rv.UniformStiefel, build=stiefel, draws=40_000),
    Case(rv.UniformOrthogonal, build=orthogonal(False), sizes=(3, 2, 1), draws=40_000),
    Case(rv.UniformOrthogonal, build=orthogonal(True), variant="special", draws=40_000),
    Case(rv.UniformBall, build=ball),
    Case(rv.UniformEllipsoid, location_and_scale, moves_support=("loc", "scale_tril")),
    Case(rv.SphericallySymmetric, log_normal_radius, spherical, draws=40_000, lacks=STOCK_RADIUS),
    Case(rv.SphericallySymmetric, build=hollow, variant="hollow"),
    Case(rv.Elliptical, location_and_scale, elliptical, draws=40_000),
    Case(rv.MatrixBingham, matrix_bingham, sizes=(3, 2, 1), draws=20_000, **GIBBS),
    Case(rv.MatrixBingham, matrix_bingham, sizes=(4, 6), variant="estimate", draws=2000, **GIBBS),
]
