import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from torchrandvec.core.distribution import Distribution
from torchrandvec.core.parameters import as_tensors


def test_numbers_lists_and_integers_follow_the_tensors():
    like = torch.zeros(2, dtype=torch.float64)
    results = as_tensors(
        a=0.1, b=[0.1], c=torch.tensor([3]), d=np.arange(2), e=np.float32(2), f=like
    )
    assert {each.dtype for each in results} == {torch.float64}
    assert results[0].item() == results[1].item() == 0.1
    assert results[-1] is like
    assert as_tensors(a=np.arange(2), b=np.float64(2))[1].dtype == torch.float32


@pytest.mark.parametrize(
    "value",
    [
        pd.DataFrame({"a": [1, 3], "b": [2.0, 4.0]}),
        pd.DataFrame({"a": pd.array([1, 3], "Int64"), "b": pd.array([2, 4], "Float64")}),
        np.array([[1, 2], [3, 4]], dtype=">f8"),
        np.asfortranarray([[1, 2], [3, 4]], dtype=np.uint16),
        [np.array([1.0, 2.0]), (3, 4)],
        [torch.tensor([1.0, 2.0]), [3, torch.tensor(4)]],
    ],
)
def test_tables_in_any_form(value):
    assert as_tensors(x=value)[0].tolist() == [[1, 2], [3, 4]]


def test_a_list_of_tensors_keeps_their_gradients():
    leaf = torch.tensor(2.0, requires_grad=True)
    as_tensors(x=[[1, leaf], [leaf, 1]])[0].sum().backward()
    assert leaf.grad == 2


@pytest.mark.parametrize(
    "value", [None, "1", [[1], [2, 3]], ["a"], 1j, torch.tensor(1j), pd.DataFrame({"a": ["x"]})]
)
def test_what_is_not_a_real_array_is_refused_by_name(value):
    with pytest.raises(ValueError, match="scale must"):
        as_tensors(scale=value)


def test_two_devices_are_refused():
    with pytest.raises(ValueError, match="df and scale_matrix must be on one device"):
        rv.InverseWishart(torch.tensor([5.0]), torch.eye(2, device="meta"))
    with pytest.raises(ValueError, match="value must be on one device"):
        rv.InverseWishart(5, torch.eye(2)).log_prob(torch.eye(2, device="meta"))


@pytest.mark.parametrize("sample_shape", [5, (-1,), (2.5,)])
def test_a_bad_sample_shape_is_refused(sample_shape):
    with pytest.raises(ValueError, match="sample_shape"):
        rv.Wishart(3, torch.eye(2)).sample(sample_shape)


def test_a_large_draw_is_an_ordinary_tensor():
    x = rv.MatrixNormal(torch.zeros(40, 40), torch.eye(40), torch.eye(40)).sample((5400,))
    assert x.is_contiguous()
    assert abs(x.var().item() - 1) < 3e-3
    assert len(x[:, 0, 0].unique()) > 5390  # no block repeats another


class Isotropic(rv.InverseWishart):
    def __init__(self, size):
        super().__init__(size + 2, torch.eye(size))
        self._size = size


def test_a_subclass_with_its_own_constructor_is_stored_whole():
    twin = pickle.loads(pickle.dumps(Isotropic(3)))
    assert (type(twin), twin._size) == (Isotropic, 3)
    assert_close(twin.mean, torch.eye(3))


def test_a_later_format_is_refused():
    law = rv.Wishart(3, torch.eye(2))
    with pytest.raises(ValueError, match="upgrade"):
        law.__setstate__({**law.__getstate__(), "format": 99})


IMPORT_CHECK = """
import sys, torch, pyro
from torch.distributions import Distribution, biject_to, kl, transform_to

def settings():
    return (torch.get_default_dtype(), torch.get_num_threads(), Distribution._validate_args,
            torch.get_rng_state().tolist(), torch.is_grad_enabled())

registries = (biject_to._registry, transform_to._registry, kl._KL_REGISTRY)
entries, before = [dict(each) for each in registries], settings()
loaded = set(sys.modules)
import torchrandvec
assert settings() == before
for old, new in zip(entries, registries):
    assert all(new[key] is value for key, value in old.items())
    assert all("torchrandvec" in repr(key) for key in new.keys() - old.keys())
needless = {"scipy", "mpmath", "pandas", "networkx", "torch._dynamo"}
assert not needless & (sys.modules.keys() - loaded)
"""


def test_importing_changes_no_global_setting():
    result = subprocess.run([sys.executable, "-c", IMPORT_CHECK], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


class Scaled(Distribution):
    """A user's own family, directly on the base class."""

    arg_constraints = {"scale": torch.distributions.constraints.positive}
    support = torch.distributions.constraints.real

    def __init__(self, scale, validate_args=None):
        (self._scale,) = as_tensors(scale=scale)
        super().__init__({"scale": self._scale}, (), validate_args)
        self.label = "new"

    def _log_prob(self, value):
        return -value.abs() / self._scale - (2 * self._scale).log()


def test_a_user_s_own_family_is_stored_and_widened():
    law = Scaled([0.1])
    law.label = "fitted"
    for twin in (pickle.loads(pickle.dumps(law)), copy.deepcopy(law)):
        assert twin.label == "fitted"
        assert twin.log_prob(np.array(0.3)).item() == pytest.approx(-3 - np.log(0.2), rel=1e-14)
