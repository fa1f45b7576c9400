import pyro.distributions as dist
import torch
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free

SCALE = {"span": (1e-15, 1e15), "span32": (1e-4, 1e4)}
VARIANCE = {"span": (1e-30, 1e30), "span32": (1e-8, 1e8)}
STOCK = {"raw_inputs": "the parameters go to a stock distribution"}
PADDED = {"latent": "the number of events is discrete"}


def positive(value, **spans):
    return Free(value, stock.positive, **spans)


def uneven_times(m):
    return [i**1.5 / 4 for i in range(1, m + 1)]


def uneven(m):
    return torch.tensor(uneven_times(m), dtype=torch.float64)


def rising(m):
    return Free(uneven(m), dist.constraints.positive_ordered_vector, **VARIANCE)


def beside(values):
    """Fixed numbers that float32 holds, as a list, so that the parameters set dtype and device."""
    return [
        beside(each) if isinstance(each, list) else round(each * 1024) / 1024 for each in values
    ]


def normal_walk(d, like, validate_args, loc, scale):
    return rv.RandomWalk(dist.Normal(loc, scale, validate_args), d, validate_args)


def gamma_walk(d, like, validate_args, rate):
    step = dist.Gamma(torch.full_like(rate, 2.0), rate, validate_args).to_event(1)
    return rv.RandomWalk(step, d, validate_args)


def lattice_step(d, like, validate_args, probs):
    moves = beside([[1, 0], [-1, 0], [0, 1], [1, -2]][:d])
    return rv.DiscreteStep(moves, probs, validate_args)


def lattice_walk(d, like, validate_args, probs):
    step = rv.DiscreteStep(beside([-1, 1, 2, 0][:d]), probs, validate_args)
    return rv.RandomWalk(step, 3, validate_args)


def chances(d):
    weights = torch.arange(2.0, d + 2, dtype=torch.float64)
    return {"probs": Free(weights / weights.sum(), stock.simplex)}


def urn(d):
    counts = Free(uneven(d) + 1, stock.independent(stock.positive, 1), span=(1e-12, 1e12))
    return {"initial_counts": counts, "exponent": positive(1.3, span=(1e-6, 1e3))}


def motion(d):
    return {"times": rising(d), "drift": Free(0.7), "scale": positive(1.3, **SCALE)}


def ends(d):
    return {"start": Free(0.5), "end": Free(-1.0), "scale": positive(1.3, **SCALE)}


def pinned_bridge(d, like, validate_args, **parameters):
    return rv.BrownianBridge(beside(uneven_times(d)), **parameters, validate_args=validate_args)


def inner_bridge(d, like, validate_args, **parameters):
    times, interval = beside(uneven_times(d)), (-0.5, 3)
    return rv.BrownianBridge(times, **parameters, validate_args=validate_args, interval=interval)


def hyperparameters(d):
    return {
        "variance": positive(1.4, **VARIANCE),
        "lengthscale": positive(0.8, span=(1e-6, 1e6)),
        "mean": Free(0.3),
    }


def markov(d, like, validate_args, variance, lengthscale, mean, nugget):
    kernel = rv.kernels.Exponential(variance, lengthscale, validate_args=validate_args)
    process = rv.GaussianProcess(kernel, mean, validate_args)
    return process(beside([0.9, 0.1, 1.5, 0.4][:d]), nugget=nugget)


def plane(d, like, validate_args, variance, lengthscale, mean):
    kernel = rv.kernels.SquaredExponential(variance, lengthscale, validate_args=validate_args)
    points = beside([[0, 0], [1, 0.5], [0.25, 1], [-0.5, 0.75]][:d])
    return rv.GaussianProcess(kernel, mean, validate_args)(points)


def conditioned(d, like, validate_args, nu, lengthscale, values):
    kernel = rv.kernels.Matern(nu, 1.5, lengthscale, validate_args=validate_args)
    prior = rv.GaussianProcess(kernel, validate_args=validate_args)
    return prior.condition(beside([0, 0.5, 1.5]), values, 0.25)(beside(uneven_times(d)))


def observed(d):
    return {
        "nu": positive(1.8, span=(1e-2, 1e4)),
        "lengthscale": positive(0.8, span=(1e-6, 1e6)),
        "values": Free([1.0, -0.5, 0.75], stock.real_vector),
    }


class Wave(torch.nn.Module):
    """A rate function that can be pickled."""

    def __init__(self, height):
        super().__init__()
        self.height = height

    def forward(self, t):
        return self.height * (1.2 + torch.sin(3 * t))


def thinned(d, like, validate_args, height):
    return rv.PoissonProcess(Wave(height), 1.5, 24, validate_args, bound=2.2 * height)


def dirichlet(d, like, validate_args, concentration, rate):
    base = dist.Gamma(torch.full_like(rate, 3.0), rate, validate_args).to_event(1)
    return rv.DirichletProcess(concentration, base, d, validate_args)


def rates(d):
    return {"rate": Free([0.7, 2.0], stock.independent(stock.positive, 1), **SCALE)}


def concentration(d):
    return {"concentration": positive(1.7, span=(1e-12, 1e12))}


CASES = [
    Case(
        rv.RandomWalk,
        lambda d: {"loc": Free(0.4), "scale": positive(1.3, **SCALE)},
        normal_walk,
        variant="normal",
        lacks=STOCK,
    ),
    Case(rv.RandomWalk, rates, gamma_walk, (3, 1), "positive", lacks=STOCK),
    Case(rv.RandomWalk, chances, lattice_walk, variant="lattice"),
    Case(rv.DiscreteStep, chances, lattice_step),
    Case(
        rv.PolyaUrn,
        urn,
        lambda d, like, v, **p: rv.PolyaUrn(num_steps=5, validate_args=v, **p),
        (3, 1),
    ),
    Case(rv.BrownianMotion, motion),
    Case(rv.BrownianBridge, ends, pinned_bridge, (4, 2), moves_support=("start", "end")),
    Case(rv.BrownianBridge, ends, inner_bridge, variant="interval"),
    Case(
        rv.GaussianPath,
        lambda d: {**hyperparameters(d), "nugget": positive(0.2, **VARIANCE)},
        markov,
        variant="markov",
    ),
    Case(rv.GaussianPath, hyperparameters, plane, variant="plane"),
    Case(rv.GaussianPath, observed, conditioned, (3, 1), "conditioned", draws=40_000),
    Case(
        rv.PoissonProcess,
        lambda d: {
            "rate": positive(1.3, span=(1e-12, 2)),
            "duration": positive(1.5, span=(1e-12, 2)),
        },
        lambda d, like, v, **p: rv.PoissonProcess(max_events=24, validate_args=v, **p),
        (1,),
        moves_support=("duration",),
        lacks=PADDED,
    ),
    Case(
        rv.PoissonProcess,
        lambda d: {"height": positive(1.1, span=(1e-12, 2))},
        thinned,
        (1,),
        "thinned",
        rejection=True,
        draws=30_000,
        lacks={
            **PADDED,
            "raw_inputs": "the parameter belongs to the rate function",
            "one_graph": "thinning checks its bound",
            "infer_shapes": "the rate function decides the batch",
        },
    ),
    Case(
        rv.ChineseRestaurant,
        concentration,
        lambda d, like, v, concentration: rv.ChineseRestaurant(concentration, d, v),
        (6, 2, 1),
    ),
    Case(
        rv.DirichletProcess,
        lambda d: {**concentration(d), **rates(d)},
        dirichlet,
        (3, 1),
        lacks=STOCK,
    ),
]
