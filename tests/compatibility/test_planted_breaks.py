"""The checks of compatibility fail when a promise is broken."""

import functools
import pickle

import torch

import torchrandvec as rv
from tests.compatibility import archive, interface, readings


def broken_names():
    return interface.breaks(interface.pinned(), interface.current())


def remove(monkeypatch, cls, name):
    for base in cls.__mro__:
        if name in vars(base):
            monkeypatch.delattr(base, name)


def test_a_renamed_argument_of_a_call_is_caught(monkeypatch):
    original = rv.GaussianProcess.__call__

    def renamed(self, times, noise_variance=0.0, *, nugget=None):
        return original(self, times, noise_variance, nugget=nugget)

    monkeypatch.setattr(rv.GaussianProcess, "__call__", renamed)
    assert "GaussianProcess.__call__" in broken_names()


def test_a_removed_call_is_caught_in_the_classes_that_inherit_it(monkeypatch):
    remove(monkeypatch, rv.kernels.Kernel, "__call__")
    assert {"kernels.Kernel.__call__", "kernels.Matern.__call__"} <= set(broken_names())


def test_a_removed_operator_is_caught(monkeypatch):
    remove(monkeypatch, rv.GaussianStats, "__sub__")
    assert "GaussianStats.__sub__" in broken_names()


def test_a_renamed_field_of_a_result_is_caught(monkeypatch):
    pickled, recorded = archive.entries()["result/DirichletProcess.unpack"]
    measure = pickle.loads(pickled)
    cls = type(measure)
    monkeypatch.setattr(cls, "_fields", ("weights", "atoms", "rest", "log_weights"))
    monkeypatch.setattr(cls, "rest", cls.truncated_mass, raising=False)
    monkeypatch.delattr(cls, "truncated_mass")
    assert "DirichletProcess.unpack().truncated_mass at 2" in broken_names()
    assert "it.truncated_mass" in readings.differences(measure, recorded)[0]


def test_a_renamed_attribute_is_caught(monkeypatch):
    original = rv.PolyaUrn.__init__

    @functools.wraps(original)
    def renamed(self, *arguments, **options):
        original(self, *arguments, **options)
        self.color_count = vars(self).pop("num_colors", None)

    monkeypatch.setattr(rv.PolyaUrn, "__init__", renamed)
    remove(monkeypatch, rv.PolyaUrn, "num_colors")
    assert "PolyaUrn.num_colors" in broken_names()


def test_a_name_dropped_from_a_subpackage_is_caught(monkeypatch):
    monkeypatch.setattr(rv.matrix, "__all__", set(rv.matrix.__all__) - {"polar"})
    assert "matrix.polar" in broken_names()


def test_a_parameter_lost_on_loading_is_caught_without_a_density(monkeypatch):
    original = rv.WattsStrogatz.__setstate__

    def forgetful(self, state):
        zero = torch.zeros_like(state["arguments"]["rewire_prob"])
        original(self, state | {"arguments": state["arguments"] | {"rewire_prob": zero}})

    monkeypatch.setattr(rv.WattsStrogatz, "__setstate__", forgetful)
    law, _ = archive.first_objects()["law/WattsStrogatz"]
    _, recorded = archive.entries()["law/WattsStrogatz"]
    assert any(line.startswith("it.rewire_prob") for line in readings.differences(law, recorded))
