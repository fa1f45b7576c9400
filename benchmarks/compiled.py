"""What `torch.compile` adds to a training step: build, `rsample`, `log_prob` and backward.

The step is in float32 at d = 4, with 256 sets of parameters. Compiling needs a C++ compiler.
"""

import argparse
import functools

import torch

from .laws import PARAMETERS, build
from .timing import median_times, print_header, print_row, time_once


def loss(cls, *parameters):
    law = build(cls, 4, parameters)
    return law.log_prob(law.rsample()).sum()


def step(function, cls, parameters):
    return torch.autograd.grad(function(cls, *parameters), parameters)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compiled", description=__doc__)
    parser.add_argument("-k", default="", help="only classes whose name holds this")
    keyword = parser.parse_args().k.lower()
    torch.set_num_threads(2)
    print_header("Class", "Eager ms", "Compiled ms", "Gain", "First call s")
    for cls, make in PARAMETERS.items():
        if keyword in cls.__name__.lower():
            torch.compiler.reset()
            batch = [each.float().expand(256, *each.shape).clone() for each in make(4)]
            parameters = [each.requires_grad_() for each in batch]
            calls = {
                name: functools.partial(step, function, cls, parameters)
                for name, function in [("eager", loss), ("compiled", torch.compile(loss))]
            }
            first = time_once(calls["compiled"])
            assert all(each.isfinite().all() for each in calls["compiled"]())
            eager, compiled = median_times(calls, 7).values()
            times = (f"{1e3 * each:.2f}" for each in (eager, compiled))
            print_row(cls.__name__, *times, f"{eager / compiled:.1f}x", f"{first:.0f}")


if __name__ == "__main__":
    main()
