"""Small calls, whose time is mostly overhead: their operations and the cost of validation."""

from functools import partial

import pyro
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad

import torchrandvec as rv

from .costs import Meter
from .laws import PARAMETERS, build
from .row import Setting
from .timing import best_times, load_rows, median_times, print_header, print_row


def nuts_gradient():
    """One gradient of the potential of a normal-inverse-Wishart model, d = 3, with 100 rows."""
    data = torch.randn(100, 3)

    def model():
        prior = rv.NormalInverseWishart(torch.zeros(3), 1, 5, torch.eye(3))
        mean, covariance = rv.sample_niw("theta", prior)
        with pyro.plate("rows", len(data)):
            pyro.sample("x", rv.MultivariateNormal(mean, covariance), obs=data)

    start, potential, *_ = initialize_model(model)

    def gradient():
        with pyro.validation_enabled(False):  # as MCMC.run does
            return potential_grad(potential, start)

    return gradient


def print_validation_costs():
    """Of building a float64 law of d = 4 and scoring rows, from a few rows to many."""
    counts = (100, 10_000)
    print_header("Validation adds", *(f"{count:,} rows" for count in counts))
    for cls, make in PARAMETERS.items():
        parameters, cells = make(4), []
        for count in counts:
            x = build(cls, 4, parameters).sample((count,))
            calls = [partial(density, cls, parameters, x, on) for on in (False, True)]
            off, on = best_times(calls, 100)
            cells.append(f"{on / off - 1:+.0%}")
        print_row(cls.__name__, *cells)


def density(cls, parameters, x, validate):
    return build(cls, 4, parameters, validate).log_prob(x)


def main():
    torch.set_num_threads(2)
    calls = {}
    for row in load_rows():
        if row.needs_grad:
            work = row.work(Setting())
            calls |= {row.name: work.ours}
    calls["NIW model, d 3: one gradient under NUTS"] = nuts_gradient()
    times = median_times(calls, 7)
    print_header("Call", "Operations", "ms")
    for name, call in calls.items():
        with Meter() as meter:
            call()
        print_row(name, str(meter.ops.total()), f"{1e3 * times[name]:.2f}")
    print()
    print_validation_costs()


if __name__ == "__main__":
    main()
