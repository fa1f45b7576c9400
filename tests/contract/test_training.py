"""Autocast, deterministic mode and `torch.func`."""

import pyro
import pytest
import torch
from torch.testing import assert_close

from tests.support.cases import draw, for_cases, has_density, has_parameters, seeded


@for_cases()
def test_autocast_changes_nothing(case, device):
    def run():
        law = case.make(values, torch.float32, device)
        x = draw(law, (5,), generator=seeded(0, device))
        return x, law.log_prob(x) if has_density(case) else x

    values = case.values(torch.float32, device, (2,), requires_grad=True)
    with torch.autocast(device.type, torch.bfloat16):
        results = run()
    assert_close(results, run())


@for_cases(lambda case: has_parameters(case) and "raw_inputs" not in case.lacks)
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16], ids=str)
def test_half_precision_parameters_compute_in_float32(case, half):
    law = case.make(case.values(half), torch.float32)
    x = draw(law, (5,))
    assert x.dtype == torch.float32
    assert (law.log_prob(x) if has_density(case) else x).isfinite().all()


@pytest.fixture
def _deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@for_cases()
@pytest.mark.usefixtures("_deterministic")
def test_deterministic_algorithms_are_enough(case):
    """In this mode torch refuses some operations, and fills uninitialised memory with NaN."""
    law = case.make(case.values(requires_grad=True))
    x = law.sample((case.draws // 10,))
    with torch.no_grad():
        assert (law.log_prob(x) if has_density(case) else x).isfinite().all()
    x = draw(law, (5,))
    if x.requires_grad:
        x.sum().backward()


@pytest.fixture
def _validation_where_torch_can_map_it():
    try:
        torch.func.vmap(torch.distributions.Normal(0.0, 1.0).log_prob)(torch.zeros(2))
    except RuntimeError:  # older releases cannot, which shows where a class wraps a stock law
        pyro.enable_validation(False)


@for_cases(has_density)
@pytest.mark.usefixtures("_validation_where_torch_can_map_it")
def test_vmap_over_values(case):
    law = case.make()
    x = law.sample((3,))
    assert_close(torch.func.vmap(law.log_prob)(x), law.log_prob(x))


@for_cases(lambda case: has_density(case) and has_parameters(case))
@pytest.mark.usefixtures("_validation_where_torch_can_map_it")
def test_per_sample_gradients_with_torch_func(case):
    def log_prob(values, x):
        return case.make(values).log_prob(x)

    values = case.values(batch_shape=(3,), requires_grad=True)
    x = case.make(values).sample()
    total = log_prob(values, x).sum()
    expected = torch.autograd.grad(total, list(values.values()), materialize_grads=True)
    detached = {name: value.detach() for name, value in values.items()}
    got = torch.func.vmap(torch.func.grad(log_prob))(detached, x)
    assert_close(tuple(got.values()), expected)


@for_cases()
def test_a_draw_may_be_changed_in_place_under_autograd(case):
    """torch forbids that for a view made without gradients, which a blocked path could return."""
    law = case.make()
    for numbers in (1, 20_000, 400_000):
        x = law.sample((min(case.draws, 1 + numbers // law.event_shape.numel()),))
        shift = torch.zeros((), dtype=torch.float64, requires_grad=True)
        if x.is_floating_point():
            x += shift
            assert torch.autograd.grad(x.sum(), shift)[0] == x.numel()
        assert not x.detach_().requires_grad
