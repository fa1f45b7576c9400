"""The bias of `MatrixBingham` draws by sweeps: `python -m benchmarks.matrix_bingham_bias`.

The statistics are the means of the squared entries of a frame in the eigenbasis, and the mean of
the exponent. Each table entry is the largest gap between chains and exact draws over those, in
standard deviations of the statistic. The last column is the same between two sets of exact draws:
what noise alone gives. A second table holds the standard error of the estimated normaliser.
"""

import argparse

import torch
from tqdm import tqdm

import torchrandvec as rv

SWEEPS = (1, 2, 3, 5, 10)
SIZES = (1.0, 10.0, 100.0, 1e3, 1e4, 1e6)
# name: (weights, eigenvalues)
SETTINGS = {
    "3 x 3": ([2, 1, 0], [6, 2, 0]),
    "4 x 4": ([1.5, 1, 0.5, 0], [4.5, 3, 1.5, 0]),
    "5 x 2, equal weights": ([1, 1], [12, 3, 1, 0.5, 0]),
    "5 x 2, mixed signs": ([1, -0.5], [6, 4, 2, 1, 0]),
    "6 x 3": ([1, 0.7, 0.4], [6, 4, 2, 0, 0, 0]),
    "10 x 2": ([1, 0.5], [7, 4] + [0] * 8),
}
TIGHT_SETTINGS = {
    "3 x 2, tight": ([2, 1], [1e4, 3e3, 0]),
    "3 x 2, tight, near ties": ([1.001, 1], [1e4, 10, 0]),
}


def exact_draws(law, count):
    """Rejection from the uniform law, under the density at the mode."""
    uniform = rv.UniformStiefel(*law.event_shape, dtype=torch.float64, validate_args=False)
    values, peak = law.concentration_matrix.diagonal(), law.unnormalized_log_prob(law.mode)
    pulls = torch.outer(values, law.weights).flatten()
    kept = []
    while sum(map(len, kept)) < count:
        frames = uniform.sample((50_000,))
        chance = (frames.flatten(1).square() @ pulls - peak).exp()
        kept.append(frames[torch.rand_like(chance) < chance])
    return torch.cat(kept)[:count]


def statistics(law, frames):
    exponent = law.unnormalized_log_prob(frames)
    return torch.cat([frames.flatten(1).square(), exponent[:, None]], 1)


def chain_statistics(law, count):
    frames, done = law.mode.expand(count, -1, -1), 0
    for sweeps in SWEEPS:
        frames, done = law.gibbs(frames, sweeps - done), sweeps
        yield statistics(law, frames)


def against_rejection(law, count):
    exact, again = (statistics(law, exact_draws(law, count)) for _ in range(2))
    runs = [*chain_statistics(law, count), again]
    return [((run.mean(0) - exact.mean(0)) / exact.std(0)).abs().max().item() for run in runs]


def against_normalizer(law, count):
    """Where rejection accepts nothing: for d = 3 the normaliser's gradient gives exact means."""
    weights, matrix = (x.clone().requires_grad_() for x in (law.weights, law.concentration_matrix))
    rv.MatrixBingham(weights, matrix).log_normalizer.backward()
    exact = torch.cat([weights.grad, matrix.grad.diagonal()])
    gaps = []
    for run in chain_statistics(law, count):
        squares = run[:, :-1].unflatten(1, law.event_shape)
        margins = torch.cat(
            [law.concentration_matrix.diagonal() @ squares, squares @ law.weights], 1
        )
        gaps.append(((margins.mean(0) - exact) / margins.std(0)).abs().max().item())
    return gaps


def print_normalizer_errors():
    print("\n| Frames | " + " | ".join(f"s = {size:g}" for size in SIZES) + " |")
    print("|---" * (len(SIZES) + 1) + "|")
    for d, k, equal in [
        (4, 2, False),
        (10, 3, False),
        (10, 3, True),
        (10, 10, False),
        (50, 5, False),
    ]:
        weights = torch.ones(k) if equal else torch.arange(k, 0, -1) / k
        matrices = torch.tensor(SIZES)[:, None, None] * torch.linspace(0, 1, d).diag()
        errors = rv.MatrixBingham(weights, matrices).log_normalizer_error
        name = f"{d} x {k}" + ", equal weights" * equal
        print(f"| {name} | " + " | ".join(f"{error:.4f}" for error in errors) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=40_000, help="chains, and exact draws")
    count = parser.parse_args().draws
    torch.manual_seed(0)
    print("| Frames | " + " | ".join(f"{sweeps}" for sweeps in SWEEPS) + " | Noise |")
    print("|---" * (len(SWEEPS) + 2) + "|")
    for name, parameters in tqdm({**SETTINGS, **TIGHT_SETTINGS}.items(), leave=False):
        weights, values = (torch.tensor(each, dtype=torch.float64) for each in parameters)
        law = rv.MatrixBingham(weights, values.diag(), validate_args=False)
        gaps = (against_rejection if name in SETTINGS else against_normalizer)(law, count)
        cells = [f"{gap:.3f}" for gap in gaps] + [""] * (name not in SETTINGS)
        tqdm.write(f"| {name} | " + " | ".join(cells) + " |")
    print_normalizer_errors()


if __name__ == "__main__":
    main()
