"""Record what each case asks of a device, as the budget that later changes must keep."""

import json
from pathlib import Path

import torch

from benchmarks.device_costs import cost_of
from tests.support.cases import all_cases, draw, has_density

PATH = Path(__file__).with_suffix(".json")
COMMAND = "run python -m tests.support.recorded_costs"


def costs(case):
    """Operations, waits, traffic and peak of 1,000 draws, their density and a step over 32 sets."""
    torch.manual_seed(0)
    law = case.make(dtype=torch.float32, validate_args=False)
    x = law.sample((1000,))
    values = case.values(torch.float32, batch_shape=(32,), requires_grad=True)

    def step():
        batch = case.make(values, torch.float32, validate_args=False)
        torch.autograd.grad(
            batch.log_prob(draw(batch)).sum(), [*values.values()], allow_unused=True
        )

    found = {"draw": cost_of(lambda: law.sample((1000,)), x.nbytes)}
    if has_density(case):
        found["density"] = cost_of(lambda: law.log_prob(x), x.nbytes)
    if has_density(case) and values:
        found["step"] = cost_of(step, 32 * x[0].nbytes)
    return {task: [round(each, 1) for each in cost] for task, cost in found.items()}


def main():
    lines = (f"  {json.dumps(case.name)}: {json.dumps(costs(case))}" for case in all_cases())
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
