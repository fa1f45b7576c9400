"""Over each documented range and broadcast pattern: a finite result, or a clear refusal."""

import math

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.cases import closed_forms, draw, for_cases, has_density, seeded

BATCH_SHAPES = [(), (), (3,), (1,), (2, 1), (2, 3), (0, 1)]


def parameter(data, free, dtype, batch_shapes):
    value = free.moved(0.3, data.draw(st.sampled_from(batch_shapes)), data.draw(st.integers(0, 9)))
    span = free.span32 if dtype == torch.float32 and free.span32 else free.span
    if span is not None and value.numel():
        position = data.draw(st.sampled_from([0.0, 1.0]) | st.floats(0, 1))
        size = math.exp((1 - position) * math.log(span[0]) + position * math.log(span[1]))
        events = value.reshape(-1, max(1, free.tensor().numel()))
        largest = events.abs().amax(1, keepdim=True).clamp_min(1e-300)
        value = free.offset + size * (events / largest).reshape(value.shape)
    return value.to(dtype).requires_grad_()


@for_cases()
@settings(max_examples=20)
@given(data=st.data())
def test_results_are_finite_over_the_documented_ranges(case, data):
    dtype = data.draw(st.sampled_from([torch.float32, torch.float64]))
    size = data.draw(st.sampled_from(case.sizes))
    sample_shape = data.draw(st.sampled_from([(), (20,), (20,), (2, 1), (0,)]))
    shapes = [*BATCH_SHAPES[:-2], data.draw(st.sampled_from(BATCH_SHAPES[-2:]))]
    shapes = [shape for shape in shapes if shape != (2, 1) or (0, 1) not in shapes]
    free = case.parameters(size)
    values = {name: parameter(data, each, dtype, shapes) for name, each in free.items()}
    before = {name: value.detach().clone() for name, value in values.items()}

    law = case.make(values, dtype, size=size)
    x = draw(law, sample_shape, generator=seeded())
    assert x.shape == sample_shape + law.batch_shape + law.event_shape
    assert x.isfinite().all()
    assert law.support.check(x).all() if x.numel() else True
    if has_density(case):
        log_prob = law.log_prob(x)
        assert log_prob.shape == sample_shape + law.batch_shape
        assert log_prob.isfinite().all()
    entropy = closed_forms(law).get("entropy")
    assert entropy is None or not entropy.isnan().any()
    if x.requires_grad:
        x.tanh().sum().backward()
        assert not any(v.grad.isnan().any() for v in values.values() if v.grad is not None)
    assert all(torch.equal(values[name], before[name]) for name in values)
