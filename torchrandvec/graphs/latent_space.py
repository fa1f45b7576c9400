"""Latent space graphs."""

from typing import Literal

import torch
from torch import Generator, Tensor
from torch.distributions import constraints as stock
from torch.nn.functional import softplus

from ..core.distribution import Parameter
from ..core.linalg import exact_matmul
from ..core.linalg.point_distances import squared_distances
from ..core.linalg.products import inner
from ..core.parameters import TensorLike, as_tensors
from ..core.validation import require_shape
from .independent import IndependentEdgeGraph

# Above this, softplus(x) equals x to float64 rounding; torch's default of 20 is off by 2e-9.
_LINEAR = 40
_PROBED_PAIRS = 1 << 16


class LatentSpaceGraph(IndependentEdgeGraph):
    """Nodes are joined independently, with log odds set by their positions `z`.

    The log odds of an edge are `intercept - |z_i - z_j|` in the distance model, and
    `intercept + sum_k weights_k z_ik z_jk` in the dot product model. Where two positions
    coincide, their distance is given the gradient 0.

    Args:
        positions: `z`, of shape `(..., n, d)`.
        intercept: the log odds at distance or product 0.
        similarity: `"distance"` or `"dot"`.
        weights: for `"dot"`, real weights of shape `(..., d)`, by default ones. Along an axis with
            a negative weight, opposites attract.

    Example:
        >>> rv.LatentSpaceGraph([[0, 0], [3, 4]], intercept=5).mean
        tensor([[0.0000, 0.5000],
                [0.5000, 0.0000]])
    """

    arg_constraints = {
        "positions": stock.independent(stock.real, 2),
        "intercept": stock.real,
        "weights": stock.real_vector,
    }
    positions = Parameter(2)
    intercept = Parameter()
    #: The most pairs of nodes that `sample_edges` may visit: those of 741,455 nodes.
    max_work = 1 << 38
    _settings = ("max_entries", "max_work")

    def __init__(
        self,
        positions: TensorLike,
        intercept: TensorLike = 0.0,
        similarity: Literal["distance", "dot"] = "distance",
        weights: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if similarity not in ("distance", "dot"):
            raise ValueError(f"similarity must be 'distance' or 'dot', but got {similarity!r}")
        if weights is not None and similarity != "dot":
            raise ValueError(f"weights need similarity='dot', but got {similarity!r}")
        given = {"positions": positions, "intercept": intercept}
        given |= {} if weights is None else {"weights": weights}
        tensors = dict(zip(given, as_tensors(**given)))
        self._positions, self._intercept = tensors["positions"], tensors["intercept"]
        self._weights, self.similarity = tensors.get("weights"), similarity
        require_shape("positions", self._positions, "n", "d")
        n, d = self._positions.shape[-2:]
        if self._weights is not None:
            require_shape("weights", self._weights, d)
        super().__init__({**tensors, "similarity": similarity}, (n, n), validate_args)

    @property
    def weights(self) -> Tensor | None:
        return None if self._weights is None else self._expanded(self._weights, 1)

    def _logits(self, start: int, stop: int) -> Tensor:
        rows, columns = self._positions[..., start:stop, :], self._positions[..., start:, :]
        intercept = self._intercept[..., None, None]
        if self.similarity == "distance":
            return intercept - _distances(rows, columns)
        if self._weights is not None:
            rows = rows * self._weights[..., None, :]
        return intercept + exact_matmul(rows, columns.mT)

    def _pair_probs(self, start: int, stop: int) -> Tensor:
        return self._logits(start, stop).double().sigmoid()

    def _log_prob(self, value: Tensor) -> Tensor:
        logits = self._logits(0, self.num_nodes)
        # Each outcome keeps its own cost, since `value * logits - softplus(logits)` cancels.
        absent = softplus(logits, threshold=_LINEAR).triu(1)
        present = softplus(-logits, threshold=_LINEAR).triu(1)
        if (
            1 in (value.shape[:-2].numel(), logits.shape[:-2].numel())
            or value.shape == logits.shape
        ):
            return -torch.lerp(absent, present, value).sum((-2, -1))
        joined = value.double().flatten(-2)  # many graphs under many embeddings
        cost = inner(joined, present.double().flatten(-2))
        return -(cost + inner(1 - joined, absent.double().flatten(-2))).to(value.dtype)

    def _draw_edges(self, generator: Generator | None) -> Tensor:
        pairs = self.num_nodes * (self.num_nodes - 1) // 2
        if pairs > self.max_work:
            raise ValueError(
                "sample_edges visits every pair of nodes, so they must number at most "
                f"max_work = {self.max_work}, but {self.num_nodes} nodes have {pairs:.3g}"
            )
        if 2 * pairs > self.max_entries:
            self._require_room_for_edges(pairs * self._least_density())
        edges, count = [], 0
        for start, strip in self._strips(self._batch_shape, generator):
            edges.append(strip.view(strip.shape[-2:]).nonzero().T + start)
            count += edges[-1].shape[1]
            self._require_room_for_edges(count)
        return torch.cat(edges, 1).contiguous()

    def _least_density(self) -> float:
        """A share of joined pairs that a large draw all but surely exceeds, from a few pairs."""
        n, d = self._positions.shape[-2:]
        ends = torch.randint(
            n, (_PROBED_PAIRS, 2), generator=Generator().manual_seed(0), device="cpu"
        )
        ends = ends[ends[:, 0] != ends[:, 1]].to(self._like.device)
        probe = self._shallow_copy()
        probe._positions = self._positions.reshape(n, d)[ends]
        expected = probe._pair_probs(0, 2)[..., 0, 1].sum().item()
        return max(0, expected**0.5 - 4) ** 2 / _PROBED_PAIRS


def _distances(rows: Tensor, columns: Tensor) -> Tensor:
    squares = squared_distances(rows, columns)
    coincide = (squares == 0).to(squares.dtype)
    return (squares + coincide).sqrt() * (1 - coincide)
