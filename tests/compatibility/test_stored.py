"""Stored objects keep opening."""

import pickle

import pyro
import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from tests.compatibility import archive, readings, specimens
from tests.support.cases import closed_forms

RECORD = "run python -m tests.compatibility.record"


@pytest.fixture(scope="module")
def first_objects():
    return archive.first_objects()


@pytest.mark.parametrize("name", archive.entries())
def test_a_stored_object_opens_whole(name, request):
    pickled, recorded = archive.entries()[name]
    it = pickle.loads(pickled) if pickled else request.getfixturevalue("first_objects")[name][0]
    assert readings.differences(it, recorded) == []


def test_the_first_laws_give_the_results_stored_with_them():
    for name, law, x, expected in archive.first_laws():
        assert type(law) is getattr(rv, name.split("-")[0])
        assert law.sample().shape == x.shape
        forms = closed_forms(law)
        seen = {key: law.log_prob(x) if key == "log_prob" else forms[key] for key in expected}
        assert_close(seen, expected, equal_nan=True, msg=name)


def test_the_first_statistics_and_process_give_their_data(first_objects):
    stats, process = first_objects["statistics/first"][0], first_objects["process/first"][0]
    # The rows (1, 2), (3, 6) and (5, 1); a process through f(0) = 1, f(0.4) = 3 and f(1) = 2.
    assert_close(stats.count, torch.tensor(3.0))
    assert_close(stats.mean, torch.tensor([3.0, 3.0]))
    assert_close(stats.scatter, torch.tensor([[8.0, -2.0], [-2.0, 14.0]]))
    assert_close(process([0.0, 0.4, 1.0]).mean, torch.tensor([1.0, 3.0, 2.0], dtype=torch.float64))


def test_stored_parameter_stores_open_whole():
    store = pyro.get_param_store()
    for path, expected in archive.parameter_stores():
        store.clear()
        store.load(path)
        assert_close({name: value.detach() for name, value in store.items()}, expected)


def test_a_later_format_is_refused():
    for original in (rv.Wishart(3, torch.eye(2)), rv.GaussianStats.from_data([[1.0, 2.0]])):
        state = original.__getstate__() | {"format": 99}
        with pytest.raises(ValueError, match="format 99.*upgrade"):
            object.__new__(type(original)).__setstate__(state)


def test_every_specimen_is_recorded():
    assert set(specimens.specimens()) - set(archive.entries()) == set(), RECORD


def test_every_kernel_is_recorded():
    covered = {type(each).__name__ for each in specimens.kernels().values()}
    assert set(rv.kernels.__all__) <= covered, f"add one to specimens.kernels, and {RECORD}"


def test_every_constrained_parameter_is_recorded():
    assert set(specimens.constrained_values()) - archive.parameter_names() == set(), RECORD
