import torch
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free, covariance

SIZES = (5, 2, 1)
PROBABILITY = {"span": (1e-30, 1.0)}
MAGNITUDE = {"span": (1e-6, 1e6)}
DEPENDENT = {"log_prob": "its edges are not independent"}
RAGGED = {**DEPENDENT, "one_graph": "the sizes of its temporaries depend on values"}


def positions(n):
    value = torch.linspace(-4, 7, 3 * n).sin().view(n, 3)
    return {
        "positions": Free(value, stock.independent(stock.real, 2), **MAGNITUDE),
        "intercept": Free(0.4, **MAGNITUDE),
    }


def block_probs(n):
    value = (covariance(3) - 0.5).sigmoid()
    return {"block_probs": Free(value, rv.constraints.symmetric_probabilities, **PROBABILITY)}


def block_model(n, like, validate_args, block_probs):
    return rv.StochasticBlockModel([2, 0, 1, 0, 2][:n], block_probs, validate_args)


def configuration(loops_and_repeats):
    def build(n, like, validate_args):
        degrees = like.new_tensor({5: [2, 3, 2, 1, 2], 2: [1, 1], 1: [0]}[n])
        return rv.ConfigurationModel(degrees, loops_and_repeats, validate_args=validate_args)

    options = {"variant": loops_and_repeats, "rejection": True, "draws": 2000, "lacks": RAGGED}
    return Case(rv.ConfigurationModel, build=build, sizes=SIZES, **options)


def largest_degree(graphs):
    return graphs.sum(-1).amax(-1)


def exponential(variant, last):
    return Case(
        rv.ExponentialRandomGraph,
        lambda n: {"coefficients": Free([-0.5, 0.4, 0.1], stock.real_vector, **MAGNITUDE)},
        lambda n, like, validate_args, coefficients: rv.ExponentialRandomGraph(
            n,
            coefficients,
            ["edges", "triangles", last],
            sweeps=1,
            check_mixing=False,
            validate_args=validate_args,
        ),
        SIZES,
        variant,
        draws=2000,
        lacks=DEPENDENT,
    )


CASES = [
    Case(
        rv.ErdosRenyi,
        lambda n: {"probs": Free(0.3, stock.unit_interval, **PROBABILITY)},
        lambda n, like, validate_args, probs: rv.ErdosRenyi(n, probs, validate_args),
        SIZES,
    ),
    Case(rv.StochasticBlockModel, block_probs, block_model, SIZES),
    Case(rv.LatentSpaceGraph, positions, sizes=SIZES, variant="distance"),
    Case(
        rv.LatentSpaceGraph,
        lambda n: {**positions(n), "weights": Free([1, -0.5, 2], stock.real_vector, **MAGNITUDE)},
        lambda n, like, validate_args, **values: rv.LatentSpaceGraph(
            **values, similarity="dot", validate_args=validate_args
        ),
        SIZES,
        "dot",
    ),
    Case(
        rv.WattsStrogatz,
        lambda n: {"rewire_prob": Free(0.3, stock.unit_interval, **PROBABILITY)},
        lambda n, like, validate_args, rewire_prob: rv.WattsStrogatz(
            n, min(2, (n - 1) // 2), rewire_prob, validate_args
        ),
        (7, 3, 1),
        rejection=True,
        draws=2000,
        lacks=RAGGED,
    ),
    *map(configuration, ["erase", "keep", "reject"]),
    exponential("named", "2-stars"),
    exponential("function", largest_degree),
]
