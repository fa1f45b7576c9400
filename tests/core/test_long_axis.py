"""Blocks along the longest axis of a batch, and the layout that suits a CPU."""

import torch
from torch.testing import assert_close

from torchrandvec.core.cpu.long_axis import longest_innermost, map_long_axis


def test_blocks_cut_only_the_tensors_that_have_the_long_axis():
    rows, weights = torch.randn(3, 1000, 4, requires_grad=True), torch.randn(3, 1, 4)
    seen = []

    def products(rows, weights, shift):
        seen.append((rows.shape[1], weights.shape))
        return (rows * weights).sum(-1) + shift

    tensors = rows, weights, torch.randn(1000)
    got = map_long_axis(products, *tensors, cost=800, event_dims=(1, 1, 0))
    assert len(seen) > 1 and sum(count for count, _ in seen) == 1000
    assert {shape for _, shape in seen} == {weights.shape}
    assert_close(got, products(*tensors))
    assert_close(torch.autograd.grad(got.sum(), rows)[0], weights.expand_as(rows))


def test_the_layout_changes_no_value():
    tensor = torch.randn(2, 500, 3)
    moved = longest_innermost(tensor)
    assert torch.equal(moved, tensor) and moved.stride(1) == 1
