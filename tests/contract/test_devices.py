"""Device handling that can be checked without a GPU, and the tuned path against the plain one."""

import contextlib

import torch
from torch.testing import assert_close

from benchmarks.costs import measure
from tests.support.cases import closed_forms, draw, for_cases, has_density, seeded
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.cpu import blocks


@for_cases()
def test_no_tensor_is_made_off_the_parameters_device(case, device):
    for path in (contextlib.nullcontext, accelerator_path):
        for batch_shape, requires_grad, count in [((), False, 5000), ((2,), True, 7)]:
            values = case.values(torch.float64, device, batch_shape, requires_grad)
            # A custom `build` may make tensors of its own, so it runs outside the check.
            law = case.make(values, device=device)
            with path(), torch.device("meta"):
                law = case.make(values) if case.build is None else law
                x = draw(law, (min(count, case.draws // 20),))
                results = [x, *closed_forms(law).values()]
                results += [law.log_prob(x)] if has_density(case) else []
                total = sum(each.nan_to_num(0, 0, 0).sum() for each in results)
                if total.requires_grad:
                    total.backward()
            assert all(each.device.type == device.type for each in results)


@for_cases()
def test_the_accelerator_path_never_waits_for_the_device(case, device):
    values = case.values(torch.float64, device, (2,), requires_grad=True)
    law = case.make(values, device=device, validate_args=False)
    x = law.sample((7,))

    def step():
        built = law if case.build else case.make(values, device=device, validate_args=False)
        y = x if case.rejection else draw(built, (7,))
        total = y.sum() + (built.log_prob(y).sum() if has_density(case) else 0)
        if total.requires_grad:
            total.backward(retain_graph=True)

    waits = measure(step).waits
    assert waits.pop("_linalg_eigh", 0) <= 1  # once in the life of a law that needs it
    assert waits.keys() <= {"lift_fresh"}  # copies to the device, which the recorded costs count


@for_cases(has_density)
def test_tuned_and_plain_densities_agree(case, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 1 << 14)
    for batch_shape in [(), (2,)]:
        values = case.values(batch_shape=batch_shape)
        law = case.make(values)
        x = law.sample((3, min(2000, case.draws // 50)), generator=seeded())
        before = [each.clone() for each in (x, *values.values())]
        with accelerator_path():
            plain = case.make(values).log_prob(x)
        assert_close(law.log_prob(x), plain, rtol=1e-9, atol=1e-9)
        if law.batch_shape and not case.moves_support:  # a value shared by the batch
            shared = x[:, :, :1]
            assert_close(law.log_prob(shared), law.log_prob(shared.expand_as(x)))
        assert all(map(torch.equal, before, (x, *values.values())))


@for_cases(lambda case: has_density(case) and case.free)
def test_host_and_plain_gradients_agree(case):
    x = case.make().sample((min(1500, case.draws // 50),), generator=seeded())

    def gradients():
        values = case.values(requires_grad=True)
        total = case.make(values).log_prob(x).mean()
        return torch.autograd.grad(total, list(values.values()), materialize_grads=True)

    with accelerator_path():
        plain = gradients()
    assert_close(gradients(), plain, rtol=1e-8, atol=1e-8)
