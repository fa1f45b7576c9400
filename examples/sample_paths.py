"""Sample paths of each random process, and Gaussian process interpolation."""

import matplotlib.pyplot as plt
import pyro.distributions as dist
import torch
from common import parse_arguments, save_figure
from tqdm import tqdm

import torchrandvec as rv

TIMES = torch.linspace(0, 1, 400)


def lattice_walks(axes):
    step = rv.DiscreteStep([[1, 0], [-1, 0], [0, 1], [0, -1]])
    for path in rv.RandomWalk(step, 2000).sample((3,)):
        axes.plot(*path.T, linewidth=0.7)
    axes.set(title="Random walks on a lattice", xlabel="x", ylabel="y")
    axes.set_aspect("equal", "datalim")


def urns(axes):
    for exponent, color in [(1, "C0"), (2, "C1"), (0.5, "C2")]:
        urn = rv.PolyaUrn([1, 1], 300, exponent)
        counts = urn.counts(urn.sample((8,)))
        lines = axes.plot((counts[..., 0] / counts.sum(-1)).T, color, linewidth=0.8)
        lines[0].set_label(f"exponent {exponent}")
    axes.set(title="Polya's urn", xlabel="step", ylabel="share of the first colour")
    axes.legend(loc="center right")


def band(axes, law, color, label):
    """Five paths over the mean plus or minus two standard deviations."""
    spread = 2 * law.stddev
    axes.fill_between(TIMES, law.mean - spread, law.mean + spread, color=color, alpha=0.15)
    axes.plot(TIMES, law.sample((5,)).T, color, linewidth=0.8)[0].set_label(label)
    axes.set(xlabel="time")


def brownian(axes):
    band(axes, rv.BrownianMotion(TIMES, drift=3), "C0", "motion with drift 3")
    band(axes, rv.BrownianBridge(TIMES, start=0, end=-2), "C1", "bridge from 0 to -2")
    axes.set(title="Brownian paths")
    axes.legend(loc="upper left")


def smoothness(axes):
    kernels = {
        "squared exponential": rv.kernels.SquaredExponential(lengthscale=0.1),
        "Matern 3/2": rv.kernels.Matern(1.5, lengthscale=0.1),
        "Matern 0.8": rv.kernels.Matern(0.8, lengthscale=0.1),
        "exponential": rv.kernels.Exponential(lengthscale=0.1),
    }
    for row, kernel in enumerate(kernels.values()):
        path = rv.GaussianProcess(kernel, mean=5 * row)(TIMES).sample()
        axes.plot(TIMES, path, linewidth=0.9)
    axes.set(title="Gaussian process priors", xlabel="time")
    axes.set_yticks([0, 5, 10, 15], [name.replace(" e", "\ne") for name in kernels])


def interpolation(axes):
    times, values = [0, 0.4, 1], [1, 3, 2]
    posterior = rv.GaussianProcess(rv.kernels.Matern(2.5, lengthscale=0.3)).condition(times, values)
    law = posterior(TIMES)
    band(axes, law, "C0", "draws")
    axes.plot(TIMES, law.mean, "k", label="mean")
    axes.plot(times, values, "o", color="C3", label="observed")
    axes.set(title="Gaussian process interpolation")
    axes.legend(loc="lower center", ncols=3)


def regression(axes, steps):
    times = torch.rand(40)
    values = torch.sin(9 * times) + 0.2 * torch.randn(40)
    logs = torch.zeros(3, requires_grad=True)
    optimizer = torch.optim.Adam([logs], lr=0.1)
    for _ in tqdm(range(steps), "Fitting the kernel"):
        variance, lengthscale, noise = logs.exp()
        prior = rv.GaussianProcess(rv.kernels.SquaredExponential(variance, lengthscale))
        optimizer.zero_grad()
        (-prior(times, noise).log_prob(values)).backward()
        optimizer.step()
    variance, lengthscale, noise = logs.detach().exp()
    print(f"Fitted lengthscale {lengthscale:.3f}, noise variance {noise:.3f} (true 0.040)")
    prior = rv.GaussianProcess(rv.kernels.SquaredExponential(variance, lengthscale))
    band(axes, prior.condition(times, values, noise)(TIMES), "C0", "draws")
    axes.plot(times, values, ".", color="C3")
    axes.set(title="Regression with a fitted kernel")


def poisson(axes):
    process = rv.PoissonProcess(lambda t: 40 * (1 + torch.sin(12 * t)), duration=1, bound=80)
    axes.plot(TIMES, process.rate(TIMES), "k")
    rows = [events[events >= 0].numpy() for events in process.sample((5,))]
    axes.eventplot(rows, lineoffsets=[-8, -16, -24, -32, -40], linelengths=6, linewidths=0.8)
    axes.set(title="Poisson events by thinning", xlabel="time", ylabel="rate", yticks=[0, 40, 80])


def dirichlet(axes):
    base = dist.Normal(0.0, 1.0)
    for concentration, color in [(2, "C0"), (50, "C1")]:
        process = rv.DirichletProcess(concentration, base, num_atoms=600)
        measure = process.unpack(process.sample((4,)))
        atoms, order = measure.atoms.sort()
        totals = measure.weights.gather(-1, order).cumsum(-1)
        lines = axes.step(atoms.T, totals.T, color, where="post", linewidth=0.9)
        lines[0].set_label(f"concentration {concentration}")
        print(f"Concentration {concentration}: truncated mass {measure.truncated_mass.max():.1e}")
    grid = torch.linspace(-3, 3, 200)
    axes.plot(grid, base.cdf(grid), "k--", label="base")
    axes.set(title="Dirichlet process", xlabel="x", ylabel="CDF", xlim=(-3, 3))
    axes.legend(loc="upper left")


def restaurant(axes):
    tables = rv.ChineseRestaurant(3.0, 300).sample()
    axes.scatter(range(300), tables, c=tables % 10, cmap="tab10", s=8)
    axes.set(title="Chinese restaurant, concentration 3", xlabel="customer", ylabel="table")
    axes.yaxis.get_major_locator().set_params(integer=True)


def main():
    arguments = parse_arguments(__doc__)
    figure, grid = plt.subplots(3, 3, figsize=(14, 10.5), layout="constrained")
    lattice_walks(grid[0, 0])
    urns(grid[0, 1])
    brownian(grid[0, 2])
    smoothness(grid[1, 0])
    interpolation(grid[1, 1])
    regression(grid[1, 2], steps=60 if arguments.short else 300)
    poisson(grid[2, 0])
    dirichlet(grid[2, 1])
    restaurant(grid[2, 2])
    save_figure(figure, arguments, "sample_paths")


if __name__ == "__main__":
    main()
