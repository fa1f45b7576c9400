"""Every distribution on a mock device that holds real values, and under simulated TF32."""

import inspect

import pytest
import torch
from torch.distributions import transform_to
from torch.testing import assert_close

from benchmarks.costs import measure
from tests.support.cases import (
    closed_forms,
    divergence,
    draw,
    far_values,
    for_cases,
    has_density,
    has_parameters,
    seeded,
)
from tests.support.mock_device import second_device
from tests.support.tf32 import TF32
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.cpu import blocks
from torchrandvec.core.stock.casting import map_tensors


def results(case, values, x, device):
    """What is not random: closed forms, the density, a divergence, and their gradients."""
    law = case.make(values, device=device)
    found = closed_forms(law) | divergence(law, case.make(device=device))
    found |= {"log_prob": law.log_prob(x)} if has_density(case) else {}
    found = {name: each for name, each in found.items() if each.isfinite().all()}
    total = sum(each.sum() for name, each in found.items() if name != "mode")
    if getattr(total, "requires_grad", False):
        slopes = torch.autograd.grad(total, list(values.values()), materialize_grads=True)
        found |= dict(zip(values, slopes))
    assert all(each.device == device for each in found.values())
    return {name: each.detach().cpu() for name, each in found.items()}


@for_cases()
def test_results_on_a_device_are_those_on_the_cpu(case):
    values = case.values(batch_shape=(2,), requires_grad=True)
    x = case.make(values).sample((3,))
    expected = results(case, values, x, x.device)
    with second_device() as device:
        values = case.values(device=device, batch_shape=(2,), requires_grad=True)
        got = results(case, values, x.to(device), device)
    assert_close(got, expected, rtol=1e-7, atol=1e-7)


@for_cases()
def test_validated_draws_and_their_gradients_on_a_device(case):
    with second_device() as device:
        values = case.values(torch.float32, device, requires_grad=True)
        law = case.make(values, torch.float32, device, validate_args=True)
        x = draw(law, (20,))
        assert x.device == device
        assert law.support.check(x).all()
        if x.requires_grad:
            x.sin().sum().backward()
            assert all(each.grad.isfinite().all() for each in values.values())
        if has_density(case):
            with pytest.raises(ValueError, match="value"):
                law.log_prob(torch.full_like(x, torch.inf).neg())


@for_cases(lambda case: hasattr(case.cls, "fit"))
def test_fit_on_a_device(case):
    law = case.make()
    x = law.sample((60,), generator=seeded())
    _, *others = inspect.signature(case.cls.fit).parameters.values()
    required = [
        each for each in others if each.default is each.empty and each.kind != each.VAR_KEYWORD
    ]
    arguments = {each.name: getattr(law, each.name) for each in required}
    expected = case.cls.fit(x, **arguments).log_prob(x)
    with second_device() as device:
        there = x.to(device)
        fitted = case.cls.fit(there, **map_tensors(arguments, lambda each: each.to(device)))
        assert_close(fitted.log_prob(there).cpu(), expected, rtol=1e-4, atol=1e-4)


@for_cases()
def test_to_gives_a_copy_in_another_dtype_or_on_a_device(case):
    values = case.values(torch.float32, requires_grad=True)
    law = case.make(values, torch.float32).expand([2])
    x = law.sample((3,))
    wide = law.to(torch.float64)
    assert (type(wide), wide.batch_shape) == (type(law), law.batch_shape)
    assert wide.sample().dtype == torch.float64
    assert wide.to(x).sample().dtype == law.sample().dtype == torch.float32
    expected = law.log_prob(x) if has_density(case) else None
    with second_device() as device:
        there = law.to(device, torch.float64)
        assert (there.sample().device, there.sample().dtype) == (device, torch.float64)
        if expected is not None:
            got = there.log_prob(x.to(device))
            assert got.requires_grad == expected.requires_grad
            assert_close(got.detach().cpu().float(), expected.detach(), rtol=1e-4, atol=1e-4)


def takes_numbers(case):
    return has_density(case) and not {"raw_inputs", "numbers"} & case.lacks.keys()


@for_cases(takes_numbers)
def test_a_law_of_plain_numbers_follows_the_value_that_it_scores(case):
    clean = case.make()
    x = clean.sample((3,), generator=seeded())
    law = case.make({name: each.tolist() for name, each in case.values().items()}, torch.float32)
    expected = clean.log_prob(x)
    # A custom `build` may add float32 tensors of its own, which have lost their digits.
    tolerance = 1e-9 if case.build is None else 1e-4
    assert_close(law.log_prob(x), expected, rtol=tolerance, atol=tolerance)
    with second_device() as device:
        assert_close(law.log_prob(x.to(device)).cpu(), expected, rtol=tolerance, atol=tolerance)
        there = case.make(device=device)
        for each in [*divergence(law, there).values(), *divergence(there, law).values()]:
            assert each.device == device
            assert each.abs().cpu() < tolerance


@for_cases(lambda case: any(free.tensor().dim() == 0 for free in case.free.values()))
def test_a_cpu_scalar_goes_with_any_device(case):
    if "raw_inputs" in case.lacks or all(each.dim() == 0 for each in case.values().values()):
        pytest.skip("no parameter of the library's own is on the device")
    with second_device() as device:
        values = {k: v.to(device) if v.dim() else v for k, v in case.values().items()}
        assert case.make(values, device=device).sample().device == device


@for_cases()
def test_under_tf32_no_draw_leaves_the_support_and_none_is_refused(case):
    strict = case.make(dtype=torch.float32)
    valid = strict.sample((200,))
    with accelerator_path(), TF32():
        for batch_shape in [(), (100,)]:
            values = case.values(torch.float32, batch_shape=batch_shape, requires_grad=True)
            law = case.make(values, torch.float32)
            x = draw(law, (200 // law.batch_shape.numel(),)).detach()
            assert law.support.check(x).all()
            assert not has_density(case) or law.log_prob(x).isfinite().all()
        assert strict.support.check(valid).all()
        mapped = {
            name: transform_to(free.constraint)(
                transform_to(free.constraint).inv(far_values(case, (50,))[name].float())
            )
            for name, free in case.free.items()
        }
        assert all(case.free[name].constraint.check(each).all() for name, each in mapped.items())


@for_cases(lambda case: case.build is None and not case.rejection)
def test_validation_waits_once_a_call(case):
    values = case.values(torch.float32, batch_shape=(2,), requires_grad=True)

    def waits(validate_args):
        def step():
            law = case.make(values, validate_args=validate_args)
            x = draw(law)
            return law.log_prob(x) if has_density(case) else x

        return measure(step).waits.total()

    assert waits(True) <= waits(False) + 3


@for_cases(lambda case: has_density(case) and has_parameters(case))
def test_blocks_on_a_device_change_no_density_or_gradient(case, monkeypatch):
    x = case.make().sample((100,), generator=seeded())

    def scored():
        values = case.values(requires_grad=True)
        with accelerator_path():
            log_prob = case.make(values).log_prob(x)
            slopes = torch.autograd.grad(log_prob.sum(), [*values.values()], materialize_grads=True)
        return log_prob, slopes

    whole = scored()
    monkeypatch.setattr(blocks, "DEVICE_BLOCK_BYTES", 40 * x[0].nbytes)
    assert_close(scored(), whole)
