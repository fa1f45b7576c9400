"""Programs keep working and stored objects keep opening."""

import json
import pickle

import pyro
import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from tests.compatibility import record
from tests.support.cases import all_cases

RECORD = "run python -m tests.compatibility.record"


def test_public_names_and_signatures_are_pinned():
    pinned, current = json.loads(record.API.read_text()), record.current_api()
    assert record.breaks(pinned, current) == []
    assert current == pinned, RECORD


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, c=2, *, d=3: None, False),
        (lambda a, c=2, b=1: None, True),
        (lambda a, b=2: None, True),
        (lambda a, b=1, *, d: None, True),
        (lambda x, b=1: None, True),
    ],
)
def test_the_pin_tells_an_addition_from_a_break(changed, broken):
    pinned = {"f": record.describe(lambda a, b=1: None)}
    assert bool(record.breaks(pinned, {"f": record.describe(changed)})) == broken


def test_stored_distributions_open_whole():
    cases, stored = {case.name: case for case in all_cases()}, record.stored_laws()
    assert {name for name, *_ in stored} == set(cases), RECORD
    for name, law, x, expected in stored:
        assert type(law) is cases[name].cls
        assert law.sample().shape == x.shape
        seen = record.observe(cases[name], law, x)
        assert_close({key: seen[key] for key in expected}, expected, equal_nan=True, msg=name)


def test_stored_statistics_and_process_open_whole():
    stats, process = pickle.loads((record.STORED / "objects-001.pkl").read_bytes())
    # The rows (1, 2), (3, 6) and (5, 1); a process through f(0) = 1, f(0.4) = 3 and f(1) = 2.
    assert_close(stats.count, torch.tensor(3.0))
    assert_close(stats.mean, torch.tensor([3.0, 3.0]))
    assert_close(stats.scatter, torch.tensor([[8.0, -2.0], [-2.0, 14.0]]))
    assert_close(process([0.0, 0.4, 1.0]).mean, torch.tensor([1.0, 3.0, 2.0], dtype=torch.float64))


def test_stored_parameter_stores_open_whole():
    store, names = pyro.get_param_store(), set()
    for path in sorted(record.STORED.glob("parameters-*.pt")):
        store.clear()
        store.load(path)
        expected = torch.load(path.with_name(path.name.replace("parameters", "values")))
        assert_close({name: value.detach() for name, value in store.items()}, expected)
        names |= set(expected)
    assert names == set(record.constrained_values()), RECORD


def test_a_later_format_is_refused():
    for original in (rv.Wishart(3, torch.eye(2)), rv.GaussianStats.from_data([[1.0, 2.0]])):
        state = original.__getstate__() | {"format": 99}
        with pytest.raises(ValueError, match="format 99.*upgrade"):
            object.__new__(type(original)).__setstate__(state)
