"""Supports and parameter domains of the graph models.

Pyro's parameter store pickles them by module and class name: neither may change.
"""

import torch
from torch import Tensor
from torch.distributions import biject_to, transform_to, transforms

from ..core.constraints import Constraint, every_entry, symmetric


class Adjacency(Constraint):
    """Simple undirected graphs: symmetric 0/1 matrices with a zero diagonal."""

    event_dim = 2
    bounded = True
    is_discrete = True

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {
            "an adjacency matrix of zeros and ones": every_entry((value == 0) | (value == 1)),
            "symmetric": every_entry(value == value.mT),
            "zero on the diagonal": (value.diagonal(dim1=-2, dim2=-1) == 0).all(-1),
        }

    def surely_holds(self, value: Tensor) -> bool:
        if not value.is_floating_point() or value.diagonal(dim1=-2, dim2=-1).any():
            return False
        # x - x y vanishes at both (i, j) and (j, i) only if x = y = 0 or x = y = 1.
        low, high = torch.addcmul(value, value, value.mT, value=-1).aminmax()
        return low.item() == 0 == high.item()


class MultigraphAdjacency(Constraint):
    """Undirected multigraphs: symmetric matrices of edge counts, where a loop counts twice."""

    event_dim = 2
    is_discrete = True

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {
            "an adjacency matrix of edge counts": every_entry((value >= 0) & (value % 1 == 0)),
            "symmetric": every_entry(value == value.mT),
            "even on the diagonal": (value.diagonal(dim1=-2, dim2=-1) % 2 == 0).all(-1),
        }


class SymmetricProbabilities(Constraint):
    """Symmetric matrices with every entry between 0 and 1."""

    event_dim = 2

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        # Entry by entry, since the probabilities of a sparse graph differ by many orders.
        close = (value - value.mT).abs() <= tolerance * torch.maximum(value, value.mT)
        return {
            "between 0 and 1": every_entry((value >= 0) & (value <= 1)),
            "symmetric": every_entry(close),
        }


@biject_to.register(SymmetricProbabilities)
@transform_to.register(SymmetricProbabilities)
def _from_logits(_: SymmetricProbabilities) -> transforms.Transform:
    sigmoid = transforms.IndependentTransform(transforms.SigmoidTransform(), 1)
    return transforms.ComposeTransform([sigmoid, biject_to(symmetric)])


adjacency = Adjacency()
multigraph_adjacency = MultigraphAdjacency()
symmetric_probabilities = SymmetricProbabilities()
