"""A sharded NIW update, then batch generation with one random stream per rank.

Start it with: torchrun --standalone --nproc-per-node 2 examples/sharded.py
"""

import os
import time

import matplotlib.pyplot as plt
import numpy as np
import torch
import torch.distributed as dist
from common import parse_arguments, save_figure
from tqdm import trange

import torchrandvec as rv

SEED = 2024
PURPOSES = 2
DATA, DRAWS = range(PURPOSES)  # what a stream is for


def stream(purpose, rank, device):
    """A generator decided by the seed, the purpose and the rank.

    The CPU generator keeps 32 bits of a seed, so two hashed seeds could coincide. Counting up from
    one hashed start cannot give two streams of a run the same seed.
    """
    start = int(np.random.SeedSequence(SEED).generate_state(1)[0])
    return torch.Generator(device).manual_seed((start + PURPOSES * rank + purpose) % 2**32)


def load_shard(rank, rows, device):
    """Stands in for reading a file. Shards are unequal, float32 and far from the origin."""
    source = rv.MultivariateNormal(torch.tensor([1e4, -5e3], device=device), [[2, 1.2], [1.2, 1]])
    return source.sample(((rank + 1) * rows,), generator=stream(DATA, rank, device))


def gather(tensor):
    everyone = [torch.empty_like(tensor) for _ in range(dist.get_world_size())]
    dist.all_gather(everyone, tensor.contiguous())
    return torch.stack(everyone)


def draw_figure(samples):
    figure, axes = plt.subplots(figsize=(6, 4.5), layout="constrained")
    for rank, points in enumerate(samples):
        axes.scatter(*points.T, s=4, alpha=0.5, label=f"rank {rank}")
    axes.set(title="Predictive draws from one posterior, a stream per rank")
    axes.legend(markerscale=3)
    return figure


def main(arguments, device):
    rank, ranks = dist.get_rank(), dist.get_world_size()
    rows, batches = (2000, 3) if arguments.short else (1_000_000, 100)
    prior = rv.NormalInverseWishart(
        torch.tensor([1e4, -5e3], device=device), 1, 4, np.eye(2).tolist()
    )

    stats = rv.GaussianStats.from_data(load_shard(rank, rows, device))
    posterior = prior.posterior(stats.all_reduce())

    predictive, generator = posterior.predictive(), stream(DRAWS, rank, device)
    first = predictive.sample((rows,), generator=generator)
    generated = rv.GaussianStats.from_data(first)
    for _ in trange(batches - 1, desc="Batches", disable=rank > 0):
        generated += rv.GaussianStats.from_data(predictive.sample((rows,), generator=generator))
    generated = generated.all_reduce()
    again = predictive.sample((rows,), generator=stream(DRAWS, rank, device))
    reproduced, samples = gather((again == first).all().int()), gather(first[:1000]).cpu()

    if rank == 0:
        whole = prior.posterior(torch.cat([load_shard(r, rows, device) for r in range(ranks)]))
        same = torch.allclose(posterior.mean, whole.mean)
        distinct = len(samples.unique(dim=0)) == ranks
        print(f"Sharded posterior equals the single-process one: {same}")
        print(f"Each rank's stream is reproducible: {bool(reproduced.all())}")
        print(f"The streams differ between ranks: {distinct}")
        print(f"{generated.count:,.0f} draws on {ranks} ranks have covariance")
        print((generated.scatter / generated.count).cpu().numpy().round(3))
        save_figure(draw_figure(samples), arguments, "sharded")


if __name__ == "__main__":
    options = parse_arguments(__doc__)
    if "RANK" not in os.environ:
        raise SystemExit(__doc__.splitlines()[-1])
    dist.init_process_group("gloo")
    try:
        main(options, torch.device("cpu"))
    finally:
        # Let gloo's thread finish: it needs the GIL, which torch 2.6 holds while it waits for it.
        time.sleep(0.5)
        dist.destroy_process_group()
