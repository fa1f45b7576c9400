"""What `sample_edges` promises for every model."""

import contextlib

import pytest
import torch

from tests.graphs.cases import CASES
from tests.graphs.exact import assert_simple
from tests.support.cases import seeded
from torchrandvec.core.backend.device import accelerator_path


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
