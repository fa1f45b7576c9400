"""The CPU's routes through Clayton's generator, against the plain ones."""

import pytest
import torch
from torch.testing import assert_close

from tests.support.cases import seeded
from torchrandvec.copulas.archimedean import clayton_generator
from torchrandvec.core.backend.device import accelerator_path


@pytest.mark.parametrize("theta", [0, 1e-9, 0.49, 0.5, 2, 15, 300, 1e5])
@pytest.mark.parametrize("d", [1, 2, 64])
def test_tuned_draws_and_kernels_are_the_plain_ones(theta, d, dtype):
    w = torch.rand(3000, d, dtype=torch.float64, generator=seeded())
    w[0], w[1], w[2, 0] = 1 - 2.0**-53, 2.0**-53, 2.0**-53
    theta = torch.tensor([theta], dtype=torch.float64)
    log_w, rates = w.log(), 1 + torch.arange(d) * theta
    with accelerator_path():
        depths = clayton_generator.depths_after(log_w, rates, theta, None)
        u = (-depths).exp().to(dtype).clamp_min(1e-30)
        kernel = clayton_generator.log_kernel_at(u.double(), theta)
    arguments = [each.to(dtype) for each in (log_w, rates, theta)]
    before, rtol = arguments[0].clone(), 2000 * torch.finfo(dtype).eps
    assert_close(
        clayton_generator.depths_after(*arguments, None).double(), depths, rtol=rtol, atol=1e-37
    )
    probabilities = clayton_generator.probabilities_after(*arguments).double()
    assert_close(probabilities, (-depths).exp(), rtol=rtol, atol=1e-37)
    assert torch.equal(arguments[0], before)
    if dtype == torch.float64:
        assert_close(clayton_generator.log_kernel_at(u, theta), kernel, rtol=1e-12, atol=1e-11)
