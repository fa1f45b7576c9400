"""What `sample_edges` promises for every model."""

import contextlib
from unittest import mock

import pytest
import torch

from benchmarks.costs import Meter
from tests.graphs.cases import CASES
from tests.graphs.exact import assert_simple
from tests.support.cases import for_cases, seeded
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.graphs.base import RandomGraph


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_form_device_and_generator(case, dtype, device):
    for size in case.sizes:
        values = {name: f.tensor().to(device, dtype) for name, f in case.parameters(size).items()}
        values = {name: value[None].requires_grad_() for name, value in values.items()}
        law = case.make(values, dtype, device, size=size)
        expected, state = law.sample_edges(generator=seeded(1, device)), torch.get_rng_state()
        for path in (contextlib.nullcontext, accelerator_path):
            with path(), torch.device("meta"):
                edges = law.sample_edges(generator=seeded(1, device))
            assert edges.device.type == device.type
            assert torch.equal(edges, expected)
        assert torch.equal(torch.get_rng_state(), state)
        if case.variant != "keep":
            assert_simple(edges, size)


@for_cases(lambda case: issubclass(case.cls, RandomGraph))
def test_a_device_decides_float32_edges_by_float64_uniforms(case):
    law = case.make(dtype=torch.float32)
    with accelerator_path(), Meter() as meter, mock.patch("torch.rand", wraps=torch.rand) as rand:
        law.sample((2,)), law.sample_edges()
    assert {call.kwargs["dtype"] for call in rand.call_args_list} == {torch.float64}
    assert not {"binomial", "bernoulli", "bernoulli_"} & set(meter.ops)
