"""Two real gloo ranks on loopback."""

import datetime
import os
import time

import numpy as np
import pytest
import torch
import torch.distributed
import torch.multiprocessing

import torchrandvec as rv
from tests.support.cases import covariance, seeded
from tests.support.loopback import gloo_environment
from tests.support.values import assert_right

ROWS = 300
FIRST_SHARDS = {"equal": 150, "unequal": 7, "first empty": 0, "second empty": ROWS}


def data_and_weights(dtype):
    noise = torch.randn(2, ROWS, 3, generator=seeded(), dtype=torch.float64)
    return (noise @ covariance(3) + 1e4).to(dtype), torch.rand(ROWS, generator=seeded(1)).to(dtype)


def prior(dtype):
    return rv.NormalInverseWishart(torch.full((3,), 1e4, dtype=dtype), 2, 5, torch.eye(3))


def regression_rows():
    return torch.nn.functional.pad(data_and_weights(torch.float32)[0][0], (1, 0), value=1.0)


def regression_prior():
    return rv.MatrixNormalInverseWishart(torch.zeros(2, 2), 1e-8 * torch.eye(2), 4, torch.eye(2))


def work(rank, folder):
    os.environ.update(gloo_environment())
    torch.distributed.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=120), 2, rank
    )
    results = {}
    for dtype in (torch.float32, torch.float64):
        data, weights = data_and_weights(dtype)
        for name, cut in FIRST_SHARDS.items():
            own = slice(cut, None) if rank else slice(cut)
            shard = data[:, own].clone().requires_grad_()
            total = rv.GaussianStats.from_data(shard, weights[own]).all_reduce()
            (prior(dtype).log_marginal_likelihood(total).sum() / 2).backward()
            results[name, dtype] = prior(dtype).posterior(total), shard.grad
    shard = regression_rows()[slice(7, None) if rank else slice(7)]
    total = rv.GaussianStats.from_data(shard).all_reduce()
    results["regression"] = regression_prior().posterior(total)
    results["nothing"] = rv.GaussianStats.from_data(torch.zeros(0, 3)).all_reduce()
    alone = [torch.distributed.new_group([each]) for each in range(2)][rank]
    results["alone"] = rv.GaussianStats.from_data(torch.ones(rank + 1, 3)).all_reduce(alone)
    torch.save(results, folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    context = torch.multiprocessing.spawn(work, (folder,), nprocs=2, join=False)
    deadline = time.monotonic() + 180
    try:
        while not context.join(1):
            assert time.monotonic() < deadline, "the ranks did not finish"
    finally:
        for process in context.processes:
            process.kill()
            process.join()
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(2)]


def test_every_rank_gets_the_single_process_posterior(ranks):
    for dtype in (torch.float32, torch.float64):
        data, weights = data_and_weights(dtype)
        x, w = data.double().numpy() - 1e4, weights.double().numpy()
        total = np.einsum("n,bni->bi", w, x)
        loc = total / (2 + w.sum())
        scale = np.eye(3) + np.einsum("n,bni,bnj->bij", w, x, x) - total[:, :, None] * loc[:, None]
        prior(dtype).log_marginal_likelihood(data.requires_grad_(), weights).sum().backward()
        for name in FIRST_SHARDS:
            posteriors, gradients = zip(*(results[name, dtype] for results in ranks))
            for posterior in posteriors:
                assert_right(posterior.df, np.full(2, 5 + w.sum()))
                assert_right(posterior.loc, loc + 1e4)
                assert_right(posterior.scale_matrix, scale)
            assert_right(torch.cat(gradients, 1), data.grad)

    assert [results["nothing"].scatter.abs().sum() for results in ranks] == [0, 0]
    assert [results["alone"].count for results in ranks] == [1, 2]


def test_every_rank_gets_the_regression_on_uncentred_inputs(ranks):
    rows = np.vstack([regression_rows().double(), np.diag([1e-4, 1e-4, 1, 1])])
    upper = np.linalg.qr(rows, "r")
    for results in ranks:
        assert_right(results["regression"].loc, np.linalg.solve(upper[:2, :2], upper[:2, 2:]))
        assert_right(results["regression"].scale_matrix, upper[2:, 2:].T @ upper[2:, 2:])


def test_without_a_process_group():
    with pytest.raises(ValueError, match="init_process_group"):
        rv.GaussianStats.from_data(torch.ones(2, 3)).all_reduce()
