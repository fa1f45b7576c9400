import torch
from pyro import distributions as dist
from torch.distributions import constraints as stock

import torchrandvec as rv
from tests.support.cases import Case, Free

STOCK_INPUTS = {
    "raw_inputs": "the parameters go to stock distributions",
    "one_graph": "the constructor inspects the caller's distributions",
}


class Follower(torch.nn.Module):
    """A Gumbel law around a function of the last coordinate. Unlike a lambda, it pickles."""

    def __init__(self, slope, validate):
        super().__init__()
        self.slope, self.validate = slope, validate

    def forward(self, x):
        return dist.Gumbel(self.slope * x[..., -1].tanh(), 0.5, validate_args=self.validate)


def chain_parameters(d):
    return {"rate": Free(1.5, stock.positive, span=(1e-6, 1e6)), "slope": Free(0.8)}


def chain(d, like, validate, rate, slope):
    first = dist.Exponential(rate + 0 * slope, validate_args=validate)
    return rv.SequentialInversion(
        [first, *[Follower(slope, validate)] * (d - 1)], validate_args=validate
    )


def mixture_parameters(d):
    return {
        "weights": Free([0.5, 0.2, 0.3], stock.simplex),
        "loc": Free(torch.linspace(-1, 1, d), stock.real_vector),
        "rate": Free(1.5, stock.positive, span=(1e-6, 1e6)),
    }


def mixture(d, like, validate, weights, loc, rate):
    components = [
        rv.MultivariateNormal(loc, torch.eye(d).to(like) + 0.5, validate_args=validate),
        dist.Exponential(rate[..., None].expand(*rate.shape, d), validate).to_event(1),
        rv.MultivariateStudentT(12, like.new_ones(d), torch.eye(d).to(like), None, validate),
    ]
    return rv.Mixture(weights, components, validate_args=validate)


def log_bump(x):
    return -x.square().sum(-1)


def rejection(d, like, validate, log_bound):
    proposal = dist.Normal(like.new_zeros(d), 1.0, validate).to_event(1)
    return rv.RejectionSampler(log_bump, proposal, d + log_bound, validate_args=validate)


CASES = [
    Case(
        rv.SequentialInversion,
        chain_parameters,
        chain,
        sizes=(3, 2, 1),
        lacks={**STOCK_INPUTS, "infer_shapes": "the conditionals are functions"},
    ),
    Case(rv.Mixture, mixture_parameters, mixture, sizes=(3, 2, 1), lacks=STOCK_INPUTS),
    Case(
        rv.RejectionSampler,
        lambda d: {"log_bound": Free(0.3, stock.positive)},
        rejection,
        sizes=(2, 1),
        rejection=True,
        draws=20_000,
        lacks={"log_prob": "the target's integral is unknown", **STOCK_INPUTS},
    ),
]
