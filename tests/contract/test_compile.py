"""Building, drawing and `log_prob` inside `torch.compile`."""

import pytest
import torch
from torch.testing import assert_close

from benchmarks.laws import PARAMETERS
from tests.support import laws
from tests.support.cases import draw, for_cases, has_density


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def step_of(case, count):
    def step(values, point):
        law = case.make(values, validate_args=False)
        return draw(law, (count,)), law.log_prob(point) if has_density(case) else point

    return step


@for_cases()
def test_compiled_step_gives_the_eager_results(case):
    values, point = case.values(requires_grad=True), case.make().sample((3,))
    step = step_of(case, case.draws // 20)
    # Older releases of torch trace less of Python, and need only give the right results.
    one_graph = "one_graph" not in case.lacks and torch.__version__ >= "2.13"
    # Compiling the backward pass doubles the time, so the other cases only capture the graph.
    backend = "aot_eager" if case.cls in PARAMETERS else "eager"
    compiled = torch.compile(step, backend=backend, fullgraph=one_graph)
    x, log_prob = compiled(values, point)
    laws.check_draws(case, x.detach())

    def with_gradients(result):
        if not result.requires_grad:
            return result, [torch.zeros_like(each) for each in values.values()]
        inputs = list(values.values())
        return result, list(torch.autograd.grad(result.sum(), inputs, materialize_grads=True))

    assert_close(with_gradients(log_prob), with_gradients(step(values, point)[1]))
