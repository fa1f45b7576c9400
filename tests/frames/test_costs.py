"""The laws on rotations keep to the Bingham's budgets on a device."""

import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import measure
from benchmarks.device_costs import DRAWS, SETS, cost_of
from tests.contract.test_budgets import BUDGETS, pytestmark  # noqa: F401
from tests.frames.cases import CASES

UNIFORM = rv.UniformOrthogonal(3, special=True)
for_rotations = pytest.mark.parametrize(
    "case",
    [case for case in CASES if case.cls in (rv.MatrixFisher, rv.IsotropicGaussianSO3)],
    ids=lambda case: case.name,
)


@for_rotations
def test_draws_densities_and_steps(case):
    law = case.make(dtype=torch.float32, validate_args=False)
    x, values = law.sample((DRAWS,)), case.values(torch.float32, "cpu", (SETS,), True)

    def train():
        law = case.make(values, validate_args=False)
        torch.autograd.grad(law.log_prob(law.rsample()).sum(), list(values.values()))

    draw = cost_of(lambda: law.sample((DRAWS,)), x.nbytes)
    density, step = cost_of(lambda: law.log_prob(x), x.nbytes), cost_of(train, x[:SETS].nbytes)
    found = (
        *(each.operations for each in (draw, density, step)),
        *(draw.traffic, density.traffic, max(draw.peak, density.peak), step.peak),
    )
    assert all(each <= budget for each, budget in zip(found, BUDGETS["Bingham"])), found
    assert (draw.waits, density.waits, step.waits) == (0, 0, case.cls is rv.MatrixFisher)


MIXTURES = {
    "MatrixFisher": (lambda centres: rv.MatrixFisher(5 * centres), 8),
    "IsotropicGaussianSO3": (lambda centres: rv.IsotropicGaussianSO3(centres, 0.5), 18),
    "MatrixBingham": (lambda centres: rv.MatrixBingham([2, 1, 0], centres + centres.mT), 20),
}


@pytest.mark.parametrize("name", MIXTURES)
def test_a_mixture_holds_no_matrix_for_each_pair(name):
    """In float64, a 3 x 3 matrix for each pair takes 18 times the result, and its gradient too."""
    (build, allowed), x = MIXTURES[name], UNIFORM.sample((8192, 1))

    def peak(components):
        centres = UNIFORM.sample((components,)).requires_grad_()
        return measure(lambda: build(centres).log_prob(x).sum().backward()).peak

    assert peak(64) - peak(32) < allowed * 4 * len(x) * 32
    centres = UNIFORM.sample((32,)).requires_grad_()
    together, alone = build(centres).log_prob(x)[:, 7], build(centres[7]).log_prob(x[:, 0])
    assert_close(together, alone)
    slopes = (torch.autograd.grad(each.mean(), centres) for each in (together, alone))
    assert_close(*slopes, rtol=1e-4, atol=1e-4)


def test_a_chain_forms_no_q_and_a_single_draw_takes_few_operations():
    law = rv.MatrixBingham([3, 2, 1], torch.diag(torch.arange(10.0)), validate_args=False)
    operations = measure(law.sample).ops
    assert not {"linalg_qr", "linalg_householder_product"} & operations.keys()
    assert operations.total() < 2000
    assert "linalg_householder_product" not in measure(lambda: UNIFORM.sample((20,))).ops
