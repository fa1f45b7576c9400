"""Six random graph models beside Zachary's karate club, one of them fitted in Pyro.

The data are from W. W. Zachary's 1977 study, as distributed with networkx.
"""

import matplotlib.pyplot as plt
import networkx as nx
import pyro
import pyro.distributions as dist
import torch
from common import parse_arguments, save_figure
from matplotlib.collections import LineCollection
from pyro.infer.autoguide import AutoNormal, init_to_sample
from tqdm import trange

import torchrandvec as rv

STATISTICS = {
    "density": rv.graphs.density,
    "transitivity": rv.graphs.transitivity,
    "mean path": rv.graphs.average_shortest_path_length,
    "largest degree": lambda graphs: rv.graphs.degrees(graphs).amax(-1),
}


def load_club():
    """The friendships, and which of two factions each member joined when the club split."""
    club = nx.karate_club_graph()
    graph = torch.tensor(nx.to_numpy_array(club, weight=None), dtype=torch.float32)
    return graph, torch.tensor([int(side == "Officer") for _, side in club.nodes(data="club")])


def latent_space_model(graph):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 2.0))
    positions = pyro.sample("positions", dist.Normal(0.0, 2.0).expand([len(graph), 2]).to_event(2))
    pyro.sample("graph", rv.LatentSpaceGraph(positions, intercept), obs=graph)


def fit_latent_space(graph, steps):
    guide = AutoNormal(latent_space_model, init_loc_fn=init_to_sample)
    optimiser = pyro.optim.ClippedAdam({"lr": 0.3, "lrd": 0.02 ** (1 / steps)})
    svi = pyro.infer.SVI(latent_space_model, guide, optimiser, pyro.infer.Trace_ELBO())
    for _ in trange(steps, desc="latent space"):
        svi.step(graph)
    return guide


def fit_blocks(graph, factions):
    """The share of pairs joined, within and between the factions."""
    members = torch.nn.functional.one_hot(factions).float()
    pairs = members.T @ (1 - torch.eye(len(graph))) @ members
    return rv.StochasticBlockModel(factions, members.T @ graph @ members / pairs)


def fit_exponential(graph, steps):
    """Damped Newton steps for edges and triangles, with moments from chains that run on.

    Triangles alone would drive the chains to the complete graph, so 3-stars have a fixed cost.
    """
    statistics = ["edges", "triangles", "3-stars"]
    coefficients = torch.tensor([-1.5, 0.0, -0.05])
    chains = graph.expand(100, -1, -1)
    for _ in trange(steps, desc="exponential"):
        law = rv.ExponentialRandomGraph(len(graph), coefficients, statistics)
        chains = law.advance(chains, sweeps=5)
        drawn = law.sufficient_statistics(chains)[:, :2]
        gap = law.sufficient_statistics(graph)[:2] - drawn.mean(0)
        coefficients[:2] += 0.2 * torch.linalg.solve(drawn.T.cov(), gap)
    return rv.ExponentialRandomGraph(len(graph), coefficients, statistics)


def draw_graph(axis, graph, positions, factions, title):
    segments = positions[graph.triu().nonzero()]
    axis.add_collection(LineCollection(segments.numpy(), colors="0.6", linewidths=0.6, zorder=0))
    colours = [f"C{faction}" for faction in factions.tolist()]
    axis.scatter(*positions.T, s=10 + 7 * rv.graphs.degrees(graph), c=colours)
    axis.set(title=title, aspect="equal", adjustable="datalim")
    axis.axis("off")


def spring_layout(graph):
    layout = nx.spring_layout(nx.from_numpy_array(graph.numpy()), k=0.6, seed=0)
    return torch.tensor([point.tolist() for point in layout.values()])


def plot(graph, factions, positions, draws, results):
    figure, axes = plt.subplots(3, 4, figsize=(14, 10.5), layout="constrained")
    panels = list(axes[:2].flat)
    draw_graph(panels[0], graph, spring_layout(graph), factions, "The club, by faction")
    draw_graph(panels[1], graph, positions, factions, "The club, at its fitted positions")
    for axis, (name, graphs) in zip(panels[2:], draws.items()):
        draw_graph(axis, graphs[0], spring_layout(graphs[0]), factions, f"{name}: one draw")
    for axis, (title, statistic) in zip(axes[2], STATISTICS.items()):
        values = torch.stack([results[name][title] for name in draws])
        low, middle, high = values.quantile(torch.tensor([0.05, 0.5, 0.95]), 1)
        axis.hlines(range(len(draws)), low, high, color="0.3", label="90% of draws")
        axis.plot(middle, range(len(draws)), "o", color="0.3")
        axis.axvline(statistic(graph), color="C3", label="the club")
        axis.set_yticks(range(len(draws)), list(draws) if axis is axes[2, 0] else [])
        axis.set(xlabel=title, ylim=(len(draws) - 0.5, -0.5))
    figure.legend(*axes[2, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def main():
    arguments = parse_arguments(__doc__)
    count = 30 if arguments.short else 1000
    graph, factions = load_club()
    n = len(graph)

    guide = fit_latent_space(graph, 150 if arguments.short else 2000)
    with pyro.plate("draws", count):
        posterior = {name: value.detach() for name, value in guide(graph).items()}
    laws = {
        "Erdos-Renyi": rv.ErdosRenyi(n, rv.graphs.density(graph)),
        "Watts-Strogatz": rv.WattsStrogatz(n, 2, 0.2),
        "Configuration": rv.ConfigurationModel(rv.graphs.degrees(graph)),
        "Block model": fit_blocks(graph, factions),
        "Exponential": fit_exponential(graph, 5 if arguments.short else 60),
        "Latent space": rv.LatentSpaceGraph(posterior["positions"], posterior["intercept"]),
    }
    draws = {name: law.expand([count]).sample() for name, law in laws.items()}
    results = {
        name: {title: statistic(graphs) for title, statistic in STATISTICS.items()}
        for name, graphs in {"The club": graph, **draws}.items()
    }
    print(f"{'':16}" + "".join(f"{title:>16}" for title in STATISTICS))
    for name, row in results.items():
        print(f"{name:16}" + "".join(f"{values.mean():16.3f}" for values in row.values()))
    figure = plot(graph, factions, guide.median()["positions"], draws, results)
    save_figure(figure, arguments, "karate_club")


if __name__ == "__main__":
    main()
