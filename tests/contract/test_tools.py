"""The law never depends on the tool: gradients, checkpointing and the JIT tracer."""

import inspect
import warnings
from unittest import mock

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.support.cases import draw, far_values, for_cases, has_density, has_parameters, seeded
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.cpu import blocks


def has_rsample(case):
    return has_parameters(case) and case.make().has_rsample


@for_cases(has_rsample)
def test_one_seed_gives_one_draw_with_or_without_gradients(case, dtype, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 1 << 15)
    tolerance = 1e-8 if dtype == torch.float64 else 1e-3
    large = min(case.draws, 80_000 // case.make().event_shape.numel())
    for batch_shape, count in [((), 3), ((), large), ((300,), 2)]:
        plain, learned = (
            case.make(case.values(dtype, "cpu", batch_shape, requires_grad), dtype)
            for requires_grad in (False, True)
        )
        expected = plain.sample((count,), generator=seeded())
        got = learned.rsample((count,), generator=seeded())
        assert_close(got.detach(), expected, rtol=tolerance, atol=tolerance)


@for_cases(has_rsample)
@pytest.mark.parametrize("reentrant", [True, False])
def test_checkpointing_keeps_the_gradient(case, reentrant):
    def gradients(run):
        values = case.values(requires_grad=True)
        torch.manual_seed(0)
        x = run(lambda *each: case.make(dict(zip(values, each))).rsample((300,)), *values.values())
        x.sin().square().mean().backward()
        return [each.grad for each in values.values()]

    expected = gradients(lambda function, *inputs: function(*inputs))
    assert_close(gradients(lambda *call: checkpoint(*call, use_reentrant=reentrant)), expected)


def draws_and_densities(case):
    def step(point, *tensors):
        law = case.make(dict(zip(case.free, tensors)), validate_args=False)
        return draw(law, (3,)), law.log_prob(point) if has_density(case) else point + 0

    return step


def with_gradients(step, point, values):
    torch.manual_seed(0)
    x, log_prob = step(point, *values.values())
    total = x.sin().sum() + log_prob.sum()
    if not total.requires_grad:
        return x, log_prob
    return x, log_prob, torch.autograd.grad(total, list(values.values()), materialize_grads=True)


@for_cases()
@pytest.mark.parametrize("batch_shape", [(), (150,)], ids=["shared", "batched"])
def test_a_trace_gives_the_eager_results_at_other_parameters(case, batch_shape):
    step = draws_and_densities(case)
    near = case.values(batch_shape=batch_shape, requires_grad=True)
    far = far_values(case, batch_shape, requires_grad=True)
    first, second = (case.make(each).sample((2,)) for each in (near, far))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", torch.jit.TracerWarning)
        if "trace" in case.lacks:
            with pytest.raises(NotImplementedError, match="jit"):
                torch.jit.trace(step, (first, *near.values()), check_trace=False)
            return
        traced = torch.jit.trace(step, (first, *near.values()), check_trace=False)
    assert not [each for each in caught if "torchrandvec" in each.filename]
    with torch.jit.optimized_execution(False):
        got = with_gradients(traced, second, far)
    # A trace records the accelerator path, but runs a looping sampler eagerly.
    looping = case.make()._draws_in_a_loop
    with mock.patch.object(blocks, "DEVICE_BLOCK_BYTES", 1 << 40), accelerator_path():
        expected = with_gradients(step, second, far)
    if looping:
        expected = (with_gradients(step, second, far)[0], *expected[1:])
    assert_close(got, expected, rtol=1e-7, atol=1e-7)


@for_cases(lambda case: has_density(case) and "trace" not in case.lacks)
def test_a_traced_density_takes_another_number_of_rows_or_raises(case):
    law = case.make(validate_args=False)
    x = law.sample((7,))
    traced = torch.jit.trace(lambda rows: law.log_prob(rows), x[:5], check_trace=False)
    if case.build is None:
        assert_close(traced(x), law.log_prob(x))
        return
    try:
        got = traced(x)
    except RuntimeError:
        return
    assert_close(got, law.log_prob(x))


def shape_or_value(argument):
    if torch.is_tensor(argument):
        return argument.shape
    return list(argument) if isinstance(argument, tuple) else argument


@for_cases()
def test_infer_shapes(case):
    law = case.make(case.values(batch_shape=(2, 3)))
    parameters = inspect.signature(case.cls).parameters
    arguments = {
        name: shape_or_value(each)
        for name, each in law._arguments.items()
        if name in parameters and name != "device"
    }
    if "infer_shapes" in case.lacks:
        with pytest.raises(NotImplementedError, match="depend on the value"):
            case.cls.infer_shapes(**arguments)
    else:
        assert case.cls.infer_shapes(**arguments) == (law.batch_shape, law.event_shape)
