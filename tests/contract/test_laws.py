"""Samplers against densities, and derivatives against differences and scores."""

import contextlib
import functools

import pytest
import torch
from torch.distributions import transform_to
from torch.testing import assert_close

from tests.support import laws
from tests.support.cases import closed_forms, for_cases, has_density, has_parameters, seeded
from torchrandvec.core.backend.device import accelerator_path

H = 1e-5
TOLERANCE = {"rtol": 2e-5, "atol": 2e-6}


def zero():
    return torch.zeros((), dtype=torch.float64, requires_grad=True)


def slope(function, at, **options):
    result = function(at)
    if not result.requires_grad:
        return torch.zeros_like(result)
    return torch.autograd.grad(result, at, materialize_grads=True, **options)[0]


def difference(function, h=H):
    up, down = (function(torch.tensor(t, dtype=torch.float64, requires_grad=True)) for t in (h, -h))
    return (up - down).detach() / (2 * h)


def curves(case):
    """Log densities along a curve in each parameter, in the value, and in all of them."""
    law = case.make()
    x = law.sample((3,), generator=seeded())
    found = {
        name: lambda t, name=name: laws.shifted(case, {name: t}).log_prob(x).sum()
        for name in case.free
    }
    if not law.support.is_discrete and "latent" not in case.lacks:
        transform = transform_to(law.support)
        start = transform.inv(x)
        step = torch.randn(start.shape, generator=seeded(1), dtype=start.dtype)
        found["value"] = lambda t: law.log_prob(transform(start + t * step)).sum()
        found["all"] = lambda t: (
            laws.shifted(case, dict.fromkeys(case.free, t))
            .log_prob(transform(start + t * step))
            .sum()
        )
    return found


@for_cases()
def test_sampler_agrees_with_density(case):
    laws.check_sampler(case)


@for_cases()
def test_float32_sampler_on_the_accelerator_path_agrees_with_density(case, device):
    law = case.make(dtype=torch.float32, device=device).expand([2])
    with accelerator_path():
        x = law.sample((case.draws // 10,), generator=seeded(5, device))
    laws.check_draws(case, x.cpu())


@for_cases(has_density)
def test_log_prob_gradients_agree_with_differences(case):
    for name, curve in curves(case).items():
        assert_close(slope(curve, zero()), difference(curve), **TOLERANCE, msg=lambda m: name + m)  # noqa: B023


@for_cases(has_density)
def test_second_derivatives_are_right_or_refused(case):
    refused = False
    for name, curve in curves(case).items():
        try:
            second = slope(lambda t: slope(curve, t, create_graph=True), zero())  # noqa: B023
        except NotImplementedError:
            refused = True
        else:
            expected = difference(lambda t: slope(curve, t), 1e-4)  # noqa: B023
            assert_close(second, expected, rtol=1e-4, atol=1e-4, msg=lambda m: name + m)  # noqa: B023
    assert refused == ("second_derivative" in case.lacks)


@for_cases(lambda case: has_density(case) and case.free)
def test_second_derivatives_in_forward_mode_are_right_or_refused(case):
    found = curves(case)
    curve, origin = found.get("all", next(iter(found.values()))), zero().detach()
    expected = difference(lambda t: slope(curve, t), 1e-4)
    forward = functools.partial(torch.func.jacfwd, randomness="same")  # cases seed their parameters
    if "second_derivative" not in case.lacks:
        assert_close(forward(torch.func.jacrev(curve))(origin), expected, rtol=1e-4, atol=1e-4)
    with contextlib.suppress(NotImplementedError):
        assert_close(forward(forward(curve))(origin), expected, rtol=1e-4, atol=1e-4)


@for_cases(has_parameters)
def test_gradients_of_closed_forms_agree_with_differences(case):
    for name, value in closed_forms(case.make()).items():
        if name != "mode" and value.isfinite().all():

            def curve(t, name=name):
                result = closed_forms(laws.shifted(case, dict.fromkeys(case.free, t)))[name]
                return (result.flatten() * torch.linspace(1, 2, result.numel())).sum()

            assert_close(slope(curve, zero()), difference(curve), **TOLERANCE)


@for_cases(has_parameters)
def test_rsample_is_unbiased_in_every_parameter(case):
    values = case.values(requires_grad=True)
    law = case.make(values)
    if not law.has_rsample:
        with pytest.raises(NotImplementedError):
            law.rsample()
        return
    x = law.rsample((5,))
    gradients = torch.autograd.grad((x * torch.randn_like(x)).sum(), list(values.values()))
    assert all(each.isfinite().all() and each.abs().sum() > 0 for each in gradients)
    scored = laws.scored_parameters(case)
    if scored:
        laws.check_pathwise_gradient(case)
    for name in case.free.keys() - scored:

        def curve(t, name=name):
            return laws.shifted(case, {name: t}).rsample((5,), generator=seeded()).sin().sum()

        assert_close(slope(curve, zero()), difference(curve), **TOLERANCE)
