"""Count the tensor operations of small calls, whose time is mostly overhead."""

import pyro
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad

import torchrandvec as rv
from tests.support.dispatch import OperationLog

from .row import Setting
from .timing import load_rows, median_times, print_header, print_row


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


def main():
    torch.set_num_threads(2)
    calls = {}
    for row in load_rows():
        if row.needs_grad:
            work = row.work(Setting())
            calls |= {row.name: work.ours, **work.peers}
    calls["NIW model, d 3: one gradient under NUTS"] = nuts_gradient()
    times = median_times(calls, 7)
    print_header("Call", "Operations", "ms")
    for name, call in calls.items():
        with OperationLog() as log:
            call()
        print_row(name, str(len(log.operations)), f"{1e3 * times[name]:.2f}")


if __name__ == "__main__":
    main()
