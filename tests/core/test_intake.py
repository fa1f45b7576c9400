"""No conversion changes data silently."""

import contextlib

import networkx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

import torchrandvec as rv
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.core.parameters import as_data, as_exact, as_incomplete, as_tensors

SECONDS = 1_700_000_001
NANOSECONDS = 1_700_000_000_000_000_001
INTEGERS = {
    "list": list,
    "int64": np.array,
    "uint64": lambda each: np.array(each, np.uint64),
    "tensor": torch.tensor,
    "nullable": lambda each: pd.Series(each, dtype="Int64"),
    "Arrow": lambda each: pd.Series(each, dtype="int64[pyarrow]"),
    "objects": lambda each: pd.Series(each, dtype=object),
    "polars": pl.Series,
    "list of tensors": lambda each: [torch.tensor(one) for one in each],
}


@pytest.mark.parametrize("hold", INTEGERS.values(), ids=INTEGERS)
def test_an_integer_that_float32_would_round_is_computed_in_float64(hold):
    x, other = as_tensors(x=hold([1, SECONDS]), other=torch.zeros(2))
    assert (x.tolist(), other.dtype) == ([1, SECONDS], torch.float64)


@pytest.mark.parametrize("value", [SECONDS, np.uint32(SECONDS), [0.5, SECONDS]], ids=repr)
def test_so_is_a_single_one_and_one_among_fractions(value):
    assert as_tensors(x=value)[0].flatten()[-1].item() == SECONDS


@pytest.mark.parametrize(
    "value", [10**9, [1e30, 3], np.array([2**40]), torch.tensor([7])], ids=repr
)
def test_other_numbers_keep_the_default_dtype(value):
    assert as_tensors(x=value)[0].dtype == torch.float32


@pytest.mark.parametrize("hold", INTEGERS.values(), ids=INTEGERS)
def test_an_integer_that_float64_would_round_is_refused_but_can_be_ranked(hold):
    with pytest.raises(ValueError, match=r"x(\[1\] .*|.*index \(1,\)); subtract an origin"):
        as_tensors(x=hold([1, NANOSECONDS]))
    assert as_exact("x", hold([1, NANOSECONDS]))[0].tolist() == [1, NANOSECONDS]


def test_a_compiled_graph_refuses_integers_that_it_would_round():
    torch.compiler.reset()
    convert = torch.compile(lambda x: as_tensors(x=x)[0], backend="eager", fullgraph=True)
    assert convert(torch.tensor([3])).tolist() == [3]
    with pytest.raises(RuntimeError, match="x holds integers that need float64"):
        convert(torch.tensor([SECONDS]))


def test_sums_read_lists_in_float64_and_answer_in_the_default_dtype():
    (x, weights), dtype = as_data(x=[5411000.1], weights=torch.ones(1))
    assert (x.item(), weights.dtype, dtype) == (5411000.1, torch.float64, torch.float32)
    assert as_data(x=torch.ones(1))[0][0].dtype == torch.float32


def test_masked_and_null_entries_may_be_read_as_nan():
    for value in (np.ma.masked_equal([1, -9999], -9999), [1, None], pd.array([1, None], "Int64")):
        assert_close(
            as_incomplete("x", value).double(), torch.tensor([1, np.nan]).double(), equal_nan=True
        )


def test_numbers_keep_their_digits_until_they_meet_float64():
    law = rv.MultivariateNormal([5411000.2], [[0.0025]])
    assert law.sample().dtype == torch.float32
    peak = -np.log(2 * np.pi * 0.0025) / 2
    assert law.log_prob(np.array([5411000.2])).item() == pytest.approx(peak, rel=1e-12)
    assert law.to(torch.float64).loc.item() == 5411000.2


def test_a_parameter_that_was_written_to_keeps_its_new_value():
    law = rv.MultivariateNormal([0.1, 0.2], np.eye(2, dtype=int))
    law.loc[0] = 5
    assert law.to(torch.float64).loc.tolist() == [5, 0.2]


@pytest.mark.parametrize("hold", [list, np.array, pd.Series], ids=lambda each: each.__name__)
def test_a_later_change_to_the_caller_s_data_changes_nothing(hold):
    loc = hold([1.0, 2.0])
    law = rv.MultivariateNormal(loc, [[1, 0], [0, 1]])
    loc[0] = 9.0
    assert law.to(torch.float64).mean.tolist() == [1, 2]


def test_what_cannot_be_made_dense_is_refused_with_what_to_do():
    with pytest.raises(ValueError, match="networkx.to_numpy_array"):
        as_tensors(x=networkx.path_graph(3))
    with pytest.raises(ValueError, match=r"at most 2,147,483,648 entries.*\(1000000, 1000000\)"):
        as_tensors(x=scipy.sparse.eye_array(10**6))


def test_values_printed_to_four_decimals_are_accepted():
    rotations = Rotation.random(500, rng=0).as_matrix().round(4)
    for dtype in (torch.float32, torch.float64):
        values = torch.tensor(rotations, dtype=dtype)
        assert rv.UniformOrthogonal(3, special=True).log_prob(values).isfinite().all()
        assert rv.VonMisesFisher(values[:, 0], 5).log_prob(values[:, 1]).isfinite().all()
    assert rv.Dirichlet([2, 3, 4]).log_prob([0.3066, 0.1818, 0.5115]).isfinite()
    shares = np.random.default_rng(0).dirichlet(np.full(30, 9), 500).round(4)
    assert rv.Dirichlet([2] * 30).log_prob(shares).isfinite().all()


def test_a_printed_value_that_is_further_off_is_refused():
    with pytest.raises(ValueError, match="sum 1"):
        rv.Dirichlet([2, 3, 4]).log_prob([0.3066, 0.1818, 0.5111])


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_rows_are_accepted_beside_float64(half):
    x = rv.UniformSphere(16).sample((50,)).to(half)
    weighted, plain = rv.VonMisesFisher.fit(x, np.ones(50)), rv.VonMisesFisher.fit(x)
    assert_close(weighted.concentration.float(), plain.concentration)
    assert weighted.log_prob(x).isfinite().all()


def test_a_long_vector_that_is_refused_is_shown_by_its_norm():
    with pytest.raises(ValueError, match="unit vector.*64 entries with norm 2.4"):
        rv.VonMisesFisher([0.3] * 64, 1)


def test_a_refusal_gives_the_index_in_the_whole_of_a_large_batch():
    u = torch.full((600_000, 2), 0.5)
    u[599_990, 1] = 1.5
    for path in (contextlib.nullcontext, accelerator_path):
        with path(), pytest.raises(ValueError, match=r"at index \(599990,\)"):
            rv.ClaytonCopula(2.0).log_prob(u.double())


def test_a_pandas_frame_of_booleans_and_numbers_is_float64():
    frame = pd.DataFrame({"count": [1, 2, 6], "flag": [True, False, False]})
    stats = rv.GaussianStats.from_data(frame)
    assert_close(stats.mean, torch.tensor([3, 1 / 3], dtype=torch.float64))
