"""Shapes, expansion, dtypes, generators, storage and input forms of every distribution."""

import copy
import inspect
import pickle

import numpy as np
import pyro
import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from tests.support.cases import (
    all_cases,
    closed_forms,
    draw,
    for_cases,
    has_density,
    has_parameters,
    seeded,
)
from torchrandvec.core.storage import tensors_in


def takes_raw_inputs(case):
    return has_parameters(case) and "raw_inputs" not in case.lacks


def test_every_public_distribution_has_a_case():
    public = {
        value
        for value in (getattr(rv, name) for name in rv.__all__)
        if inspect.isclass(value) and issubclass(value, torch.distributions.Distribution)
    }
    assert public == {case.cls for case in all_cases()}
    assert all(issubclass(cls, pyro.distributions.TorchDistribution) for cls in public)


@for_cases()
def test_draws_keep_dtype_and_device_and_lie_in_the_support(case, dtype, device):
    law = case.make(dtype=dtype, device=device)
    assert type(law) is case.cls
    x = draw(law, (500,))
    assert (x.dtype, x.device.type) == (dtype, device.type)
    assert law.support.event_dim == len(law.event_shape)
    assert law.support.check(x).all()
    for result in closed_forms(law).values():
        assert (result.dtype, result.device.type) == (dtype, device.type)
    if has_density(case):
        log_prob = law.log_prob(x)
        assert (log_prob.dtype, log_prob.device.type) == (dtype, device.type)
        assert log_prob.isfinite().all()
    else:
        with pytest.raises(NotImplementedError, match=r"\w+"):
            law.log_prob(x)


@for_cases()
@pytest.mark.parametrize("batch_shape", [(), (2, 3), (0,)], ids=str)
def test_shapes(case, batch_shape):
    law = case.make(case.values(batch_shape=batch_shape))
    law = law if has_parameters(case) else law.expand(batch_shape)
    assert law.batch_shape == batch_shape
    for sample_shape in [(), (1,), (5, 2), (0,)]:
        x = draw(law, sample_shape)
        assert x.shape == sample_shape + batch_shape + law.event_shape
        if has_density(case):
            assert law.log_prob(x).shape == sample_shape + batch_shape
    for name, result in closed_forms(law).items():
        assert result.shape == batch_shape + (() if name == "entropy" else law.event_shape)


@for_cases(has_parameters)
def test_each_parameter_broadcasts_along_the_right_axis(case):
    d = case.sizes[0]  # with batch, sample and event sizes equal, a swapped axis raises nothing
    for name in case.free:
        batch = case.values(batch_shape=(d,))[name]
        law = case.make({**case.values(), name: batch})
        x = draw(law, (d,))
        assert x.shape == (d, d, *law.event_shape)
        for i in (0, d - 1):
            member = case.make({**case.values(), name: batch[i]})
            for key, expected in closed_forms(member).items():
                assert_close(closed_forms(law)[key][i], expected, equal_nan=True)
            if has_density(case):
                assert_close(law.log_prob(x)[:, i], member.log_prob(x[:, i]))
                if not case.moves_support:
                    assert_close(law.log_prob(x[:, i, None])[:, i], member.log_prob(x[:, i]))


@for_cases()
def test_expand_keeps_the_type_and_copies_nothing(case):
    law = case.make()
    wide = law.expand([3, 1]).expand([3, 2])
    assert type(wide) is type(law)
    assert (law.batch_shape, wide.batch_shape, wide.event_shape) == ((), (3, 2), law.event_shape)
    assert all(vars(wide)[k] is v for k, v in vars(law).items() if torch.is_tensor(v))
    x = draw(wide, (20,))
    assert x.shape == (20, 3, 2, *law.event_shape)
    assert not torch.equal(x[:, 0, 0], x[:, 0, 1])
    assert not torch.equal(x[:, 0, 0], x[:, 1, 0])
    for name, result in closed_forms(wide).items():
        assert_close(result[2, 1], closed_forms(law)[name], equal_nan=True)
    if has_density(case):
        assert_close(wide.log_prob(x), law.log_prob(x))
        assert wide.log_prob(x[0, 0, 0]).shape == (3, 2)
    with pytest.raises(ValueError, match="batch"):
        wide.expand([4])


@for_cases()
def test_a_generator_decides_the_draws_and_spares_the_global_stream(case, device):
    law = case.make(device=device)
    state = torch.get_rng_state()
    generator = seeded(1, device)
    first, second = (law.sample((50,), generator=generator) for _ in range(2))
    again = draw(law, (50,), generator=seeded(1, device))
    assert torch.equal(torch.get_rng_state(), state)
    assert_close(again, first)
    assert not torch.equal(first, second)
    with pytest.raises(ValueError, match="generator must be a torch.Generator"):
        law.sample(generator=3)


@for_cases()
def test_more_draws_than_memory_holds_are_refused_at_once(case):
    with pytest.raises(ValueError, match="must fit in memory|must hold at most"):
        case.make().sample((10**14,))


@for_cases()
def test_a_draw_shares_no_memory_with_the_law(case):
    law = case.make()
    held = {each.untyped_storage().data_ptr() for each in tensors_in(law) if each.numel()}
    for sample_shape in [(), (1,)]:
        assert law.sample(sample_shape).untyped_storage().data_ptr() not in held


@for_cases()
def test_pickle_deepcopy_and_repr(case):
    values = {name: value * 1 for name, value in case.values(requires_grad=True).items()}
    law = case.make(values).expand([2])
    x = law.sample((3,), generator=seeded())
    assert not x.requires_grad
    assert repr(law).startswith(case.cls.__name__)
    for twin in (pickle.loads(pickle.dumps(law)), copy.deepcopy(law)):
        assert type(twin) is type(law)
        assert_close(twin.sample((3,), generator=seeded()), x)
        if has_density(case):
            assert_close(twin.log_prob(x), law.log_prob(x))


def read_only_and_reversed(tensor):
    array = np.flip(np.flip(tensor.numpy()).copy()) if tensor.dim() else tensor.numpy().copy()
    array.setflags(write=False)
    return array


def strided(tensor):
    return torch.stack([tensor, tensor], -1)[..., 0]


FORMS = {"list": torch.Tensor.tolist, "array": read_only_and_reversed, "strided": strided}


@for_cases(takes_raw_inputs)
@pytest.mark.parametrize("form", FORMS)
def test_input_forms_give_the_clean_result(case, form):
    dtype = torch.float32 if form == "list" else torch.float64
    values = case.values(dtype)
    clean = case.make(values, dtype)
    law = case.make({name: FORMS[form](value) for name, value in values.items()}, dtype)
    x = clean.sample((3,), generator=seeded())
    assert_close(law.sample((3,), generator=seeded()), x)
    if has_density(case):
        assert_close(law.log_prob(FORMS[form](x)), clean.log_prob(x))


@for_cases(takes_raw_inputs)
def test_mixed_dtypes_compute_in_the_wider(case):
    narrow = case.values(torch.float32)
    clean = case.make({name: value.double() for name, value in narrow.items()})
    x = clean.sample((3,), generator=seeded())
    for name in narrow:
        law = case.make({**narrow, name: narrow[name].double()})
        assert_close(law.sample((3,), generator=seeded()), x)
    if has_density(case):
        wide = case.make(narrow, torch.float32).log_prob(x)
        assert_close(wide, clean.log_prob(x), rtol=1e-5, atol=1e-5)
        assert clean.log_prob(x.float()).dtype == torch.float64


@for_cases(takes_raw_inputs)
def test_nan_is_refused_and_without_validation_nothing_hangs(case):
    for name in case.free:
        values = case.values()
        values[name] = torch.full_like(values[name], torch.nan)
        with pytest.raises(ValueError, match=r"must|NaN"):
            case.make(values)
        try:
            x = case.make(values, validate_args=False).sample((3,))
        except ValueError:
            continue
        assert x.shape[0] == 3


@for_cases(has_density)
def test_bad_values_are_refused(case):
    law = case.make()
    x = law.sample((3,))
    with pytest.raises(ValueError, match="value"):
        law.log_prob(
            torch.full_like(x, torch.inf if case.name.startswith("NanMasked") else torch.nan)
        )
    if law.event_shape:
        with pytest.raises(ValueError, match="value must have shape"):
            law.log_prob(torch.cat([x, x], -1))
