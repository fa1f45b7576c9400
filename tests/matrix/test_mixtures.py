"""Many values under many sets of parameters: the digits of one at a time, in little memory."""

import contextlib

import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from benchmarks.costs import Meter
from tests.conjugate import cases as conjugate
from tests.matrix import cases as matrix
from tests.support.cases import seeded
from tests.support.mock_device import second_device
from tests.support.tf32 import TF32
from torchrandvec.core.backend.device import accelerator_path

CASES = [*matrix.CASES, *conjugate.CASES]
EACH = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
PATHS = pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])


@EACH
@PATHS
@pytest.mark.parametrize("shared_scales", [False, True])
def test_scores_and_gradients_are_those_of_each_pair(case, path, shared_scales):
    values = case.values(batch_shape=(24,))
    if shared_scales:
        first = next(iter(values))
        values = {**case.values(), first: values[first]}
    x = case.make(values).sample((4,), generator=seeded()).flatten(0, 1)[:, None]
    leaves = [each.requires_grad_() for each in (x, *values.values())]

    def with_gradients(value):
        scores = case.make(values).log_prob(value)
        gradients = torch.autograd.grad(scores.logsumexp(1).sum(), leaves)
        if "Cholesky" in case.name:  # what lies above the diagonal is no variable
            gradients = [each.tril() if each.dim() > 1 else each for each in gradients]
        return scores, gradients

    expected = with_gradients(x.expand(-1, 24, -1, -1))
    with path():
        got = with_gradients(x)
    assert_close(got, expected, rtol=1e-9, atol=1e-9)


@PATHS
@pytest.mark.parametrize("cls", [rv.Wishart, rv.InverseWishart, rv.NormalInverseWishart])
def test_no_loss_at_high_concentration_or_far_from_the_origin(cls, path, dtype):
    case = next(case for case in CASES if case.cls is cls)
    values = case.values(dtype, batch_shape=(24,))
    values["df"] = values["df"] * (1e5 if dtype == torch.float32 else 1e9)
    if "loc" in values:
        values["loc"] = values["loc"] * 1e-2 + 1e3
    x = case.make(values).sample((4,), generator=seeded()).flatten(0, 1)[:, None]
    name = next(name for name in values if name.endswith("matrix"))
    values["scale_tril"] = torch.linalg.cholesky(values.pop(name))  # the same in either dtype
    expected = case.make(values).log_prob(x.double().expand(-1, 24, -1, -1))
    with path():
        got = case.make(values).log_prob(x)
    tolerance = 3e-6 if dtype == torch.float32 else 1e-10
    assert_close(got.double(), expected, rtol=tolerance, atol=tolerance)


@EACH
def test_memory_is_that_of_the_result(case):
    values = case.values(torch.float32, batch_shape=(256,), requires_grad=True)
    law = case.make(values, torch.float32, validate_args=False)
    x = law.sample((2,)).flatten(0, 1)[:, None]
    with accelerator_path(), Meter() as meter:
        scores = law.log_prob(x)
        scores.sum().backward()
    # One float32 tensor of all the differences would be at least 12 times the result.
    limit = 7 if case.cls is not rv.MatrixStudentT else 20  # which no product can score
    assert meter.peak <= limit * scores.nbytes


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("cls", [rv.MatrixNormal, rv.MatrixNormalInverseWishart])
def test_tools_and_devices_do_not_change_the_scores(cls, dtype):
    case = next(case for case in CASES if case.cls is cls)
    values = case.values(dtype, batch_shape=(24,))
    x = case.make(values).sample((4,), generator=seeded()).flatten(0, 1)[:, None]

    def score(x, *parameters):
        return cls(*parameters, validate_args=False).log_prob(x)

    inputs = x, *values.values()
    found = [
        torch.jit.trace(score, tuple(each * 2 for each in inputs), check_trace=False)(*inputs),
        torch.func.vmap(score)(*(each[None] for each in inputs))[0],
    ]
    with second_device() as device, TF32():
        found.append(score(*(each.to(device) for each in inputs)).cpu())
    assert_close(found, [score(*inputs)] * 3, rtol=1e-5, atol=1e-5)
