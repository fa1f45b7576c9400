"""What each distribution may ask of a device. Counts do not vary with the machine."""

import json

import pytest
import torch

from benchmarks import device_costs
from benchmarks.costs import measure
from tests.support import recorded_costs
from tests.support.cases import all_cases, for_cases

# Operations of a draw, a density and a step; traffic of the first two; peak of those; of the step.
BUDGETS = {
    "MatrixNormal": (5.5, 20.9, 91.3, 9.9, 9.9, 3.3, 18.7),
    "InverseWishart": (34.1, 67.1, 200, 22, 16.5, 4.4, 63.8),
    "NormalInverseWishart": (40.7, 77, 240, 24.2, 15.4, 4.4, 53.9),
    "VonMisesFisher": (63.8, 57.2, 200, 60, 6, 6, 69.3),
    "Bingham": (80, 38, 314.6, 80, 17, 12, 200),
    "GaussianCopula": (6.6, 14.3, 75.9, 12.1, 14.3, 4.4, 38.5),
    "ClaytonCopula": (35.2, 34.1, 160, 58.3, 22, 8.8, 50.6),
    "TCopula": (150, 160, 500, 300, 300, 20, 150),
    "Gaussian copula, t marginals": (200, 200, 600, 400, 400, 24, 250),
    "Gaussian copula, gamma marginals": (250, 250, 1500, 500, 500, 24, 500),
    "Gaussian copula, beta marginals": (250, 250, 1500, 500, 500, 24, 500),
}
# The one `eigh` of a Bingham law, and two inside the constructor of torch's own `StudentT`.
WAITS = {"Bingham": 1, "Gaussian copula, t marginals": 2}

pytestmark = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="older releases of torch split their operations differently"
)


@pytest.mark.parametrize("dim", [4, 5, 6])
@pytest.mark.parametrize("name", BUDGETS)
def test_the_main_distributions_keep_their_budgets(name, dim):
    (draw, density), step = device_costs.bulk_costs(name, dim), device_costs.step_cost(name, dim)
    found = (
        *(each.operations for each in (draw, density, step)),
        *map(round, (draw.traffic, density.traffic, max(draw.peak, density.peak), step.peak)),
    )
    assert all(each <= budget for each, budget in zip(found, BUDGETS[name])), found
    assert (draw.waits, density.waits, step.waits) == (0, 0, WAITS.get(name, 0))


@pytest.mark.parametrize("name", BUDGETS)
def test_a_validated_step_waits_once_for_each_call(name):
    off, on = (device_costs.step_cost(name, validate_args=each).waits for each in (False, True))
    assert on <= off + 3 + ("marginals" in name)  # which builds a copula and a joint law


@pytest.mark.parametrize("name", BUDGETS)
def test_without_gradients_a_call_holds_four_times_its_data_and_256_mb(name):
    build, parameters = device_costs.families(5, ())[name]
    law = build(True, *parameters)
    count = (40 << 20) // law.sample().nbytes
    kept = []
    drawing = measure(lambda: kept.append(law.sample((count,))), warm_up=False)
    scoring = measure(lambda: law.log_prob(kept[0]), warm_up=False)
    assert max(drawing.peak, scoring.peak) <= 4 * kept[0].nbytes + (256 << 20)


@for_cases()
def test_every_distribution_keeps_its_recorded_costs(case):
    recorded = json.loads(recorded_costs.PATH.read_text()).get(case.name)
    if recorded is None:
        pytest.skip(recorded_costs.COMMAND)
    for task, costs in recorded_costs.costs(case).items():
        assert all(now <= 1.1 * then for now, then in zip(costs, recorded[task])), (task, costs)


def test_every_distribution_is_recorded():
    recorded = json.loads(recorded_costs.PATH.read_text())
    assert set(recorded) == {case.name for case in all_cases()}, recorded_costs.COMMAND
