"""Random undirected graphs, as adjacency matrices or edge lists, and statistics to compare them."""

from .block_model import StochasticBlockModel
from .configuration import ConfigurationModel
from .erdos_renyi import ErdosRenyi
from .exponential import ExponentialRandomGraph
from .latent_space import LatentSpaceGraph
from .power_law import power_law_degrees
from .statistics import (
    average_shortest_path_length,
    degree_distribution,
    degrees,
    density,
    transitivity,
)
from .watts_strogatz import WattsStrogatz

__all__ = [
    "ConfigurationModel",
    "ErdosRenyi",
    "ExponentialRandomGraph",
    "LatentSpaceGraph",
    "StochasticBlockModel",
    "WattsStrogatz",
    "average_shortest_path_length",
    "degree_distribution",
    "degrees",
    "density",
    "power_law_degrees",
    "transitivity",
]
