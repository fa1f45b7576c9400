"""The configuration model."""

import math
from typing import Literal

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core.backend.tracing import uncompiled
from ..core.distribution import Parameter
from ..core.parameters import TensorLike, as_tensors, working_dtype
from ..core.validation import require_shape, require_that, validating
from . import constraints
from .base import RandomGraph, as_whole_numbers, count_edges, edge_list, fine_uniform

# Rejection ends after this many failures in a row: a chance of 2e-9 at the rate below.
_PATIENCE = 20_000
_LOWEST_RATE = 1e-3
# Up to this many stubs, the limiting acceptance rate is a poor guide and attempts are cheap.
_FEW_STUBS = 200


class ConfigurationModel(RandomGraph):
    """Node `i` gets `degrees[i]` stubs, and all stubs are paired uniformly at random into edges.

    A pairing may join a node to itself, or two nodes more than once. `loops_and_repeats` says
    what happens then:

    - `"erase"` drops loops and merges repeats, so a degree may come out lower than asked.
    - `"keep"` gives the multigraph, with exact degrees. The matrix counts edges, with 2 on the
      diagonal for each loop, and `sample_edges` lists every copy.
    - `"reject"` pairs again until there is neither, which is uniform over the simple graphs with
      these degrees. It raises `ValueError` where that would take too long.

    There is no `log_prob`.

    Args:
        degrees: whole numbers with an even sum, of shape `(..., n)`.
        loops_and_repeats: `"erase"`, `"keep"` or `"reject"`.
        dtype: of the matrices; by default that of floating-point `degrees`, or else torch's.

    Example:
        >>> graph = rv.ConfigurationModel([3, 2, 2, 1], "reject").sample()
        >>> rv.graphs.degrees(graph)
        tensor([3., 2., 2., 1.])
    """

    arg_constraints = {"degrees": stock.independent(stock.nonnegative_integer, 1)}
    degrees = Parameter(1)
    _draws_in_a_loop = True

    def __init__(
        self,
        degrees: TensorLike,
        loops_and_repeats: Literal["erase", "keep", "reject"] = "erase",
        *,
        dtype: torch.dtype | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if loops_and_repeats not in ("erase", "keep", "reject"):
            raise ValueError(
                "loops_and_repeats must be 'erase', 'keep' or 'reject', "
                f"but got {loops_and_repeats!r}"
            )
        self.loops_and_repeats = loops_and_repeats
        if loops_and_repeats == "keep":
            self.support = constraints.multigraph_adjacency  # type: ignore[assignment]
        validate = validating(validate_args)
        self._degrees = as_whole_numbers("degrees", degrees, None, validate)
        require_shape("degrees", self._degrees, "n")
        if validate:
            self._require_pairable()
        dtype = as_tensors(degrees=degrees)[0].dtype if dtype is None else working_dtype(dtype)
        n, like = self._degrees.shape[-1], self._degrees.new_zeros((), dtype=dtype)
        arguments = {"degrees": self._degrees, "loops_and_repeats": loops_and_repeats}
        super().__init__({**arguments, "dtype": dtype}, (n, n), validate_args, like=like)

    def _require_pairable(self) -> None:
        degrees, total = self._degrees, self._degrees.sum(-1)
        require_that("degrees", degrees, degrees >= 0, "non-negative")
        require_that(
            "the sum of degrees", total, total % 2 == 0, "even, since an edge has two ends"
        )
        if self.loops_and_repeats == "reject":
            require_that("degrees", degrees, _graphical(degrees), "those of some simple graph")

    def _ends(self, shape: Size, generator: Generator | None) -> tuple[Tensor, Tensor]:
        """Both ends of every edge, of shape `(graphs, m)`. Loops at node `n` pad shorter lists."""
        self._require_pairable()
        n = self.num_nodes
        degrees = self._degrees.expand(*shape, n).reshape(-1, n)
        totals = degrees.sum(1, keepdim=True)
        longest = int(totals.max()) if len(totals) else 0
        self._require_room_for_edges(len(totals) * longest / 2)
        counts = torch.cat([degrees, longest - totals], 1).flatten()
        nodes = torch.arange(n + 1, device=degrees.device).repeat(len(totals))
        stubs = nodes.repeat_interleave(counts).view(len(totals), longest)
        if self.loops_and_repeats == "reject":
            _require_likely_simple(self._degrees)
            stubs = _shuffle_until_simple(stubs, n, generator)
        else:
            stubs = _shuffle(stubs, n, generator)
        return stubs[:, 0::2], stubs[:, 1::2]

    @uncompiled
    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        n = self.num_nodes
        first, second = self._ends(shape, generator)
        keep = self.loops_and_repeats == "keep"
        weights = (first < n if keep else first != second).to(self._like.dtype)
        counts = count_edges(first.clamp_max(n - 1), second.clamp_max(n - 1), weights, n)
        return (counts if keep else counts.clamp_max_(1)).view(shape + self._event_shape)

    def _draw_edges(self, generator: Generator | None) -> Tensor:
        edges = edge_list(*self._ends(self._batch_shape, generator))[:, 0]
        if self.loops_and_repeats != "erase":
            return edges
        n = self.num_nodes
        pairs = torch.add(edges[1], edges[0], alpha=n)[edges[0] != edges[1]]
        del edges
        pairs = pairs.sort().values.unique_consecutive()
        low = pairs // n
        return torch.stack([low, pairs.sub_(low, alpha=n)])

    def _log_prob(self, value: Tensor) -> Tensor:
        raise NotImplementedError(
            "ConfigurationModel has no log_prob: its edges are not independent, "
            "since they compete for the stubs of each node"
        )


def _shuffle(stubs: Tensor, n: int, generator: Generator | None) -> Tensor:
    """Each row in a uniform order, with the padding left at its end."""
    if len(stubs) == 1:
        count = int(torch.searchsorted(stubs[0], n))
        narrowest = torch.int32 if count < 2**31 else torch.int64
        order = torch.randperm(count, generator=generator, dtype=narrowest, device=stubs.device)
        shuffled = stubs[0].index_select(0, order)[None]
        return shuffled if count == stubs.shape[1] else torch.cat([shuffled, stubs[:, count:]], 1)
    keys = fine_uniform(stubs.shape, stubs, generator).add_(stubs == n)
    return stubs.gather(1, keys.argsort(1))


def _shuffle_until_simple(stubs: Tensor, n: int, generator: Generator | None) -> Tensor:
    result = torch.empty_like(stubs)
    pending, failures = torch.arange(len(stubs), device=stubs.device), 0
    while len(pending):
        if failures >= _PATIENCE:
            raise _too_rare(f"none of {failures} pairings in a row was")
        attempt = _shuffle(stubs[pending], n, generator)
        simple = _is_simple(attempt[:, 0::2], attempt[:, 1::2], n)
        result[pending[simple]] = attempt[simple]
        failures = 0 if simple.any() else failures + len(pending)
        pending = pending[~simple]
    return result


def _is_simple(first: Tensor, second: Tensor, n: int) -> Tensor:
    simple = ((first != second) | (first == n)).all(1)
    if not simple.any():
        return simple
    low, high = edge_list(first, second)
    pairs = (low * n + high).sort(1).values
    return simple & ((pairs[:, 1:] != pairs[:, :-1]) | (pairs[:, 1:] >= n * n)).all(1)


def _require_likely_simple(degrees: Tensor) -> None:
    """In a large graph, loops and repeats are about Poisson with means `a` and `a^2`."""
    degrees = degrees.double()
    total = degrees.sum(-1)
    loops = ((degrees * (degrees - 1)).sum(-1) / (2 * total))[total > _FEW_STUBS]
    flaws = float((loops + loops.square()).max()) if len(loops) else 0.0
    if flaws > -math.log(_LOWEST_RATE):
        raise _too_rare(f"only about one in 10^{flaws / math.log(10):.1f} is")


def _too_rare(finding: str) -> ValueError:
    return ValueError(
        "loops_and_repeats='reject' needs degrees for which a pairing is often a simple graph, "
        f"but {finding}; use 'erase' or 'keep'"
    )


def _graphical(degrees: Tensor) -> Tensor:
    """The Erdos-Gallai test: the `r` largest degrees can be absorbed, for every `r`."""
    n = degrees.shape[-1]
    rising = degrees.sort(-1).values.contiguous()
    largest = rising.flip(-1).cumsum(-1)
    r = torch.arange(1, n + 1, device=degrees.device).expand_as(degrees).contiguous()
    # Each of the other nodes absorbs min(degree, r), which is r up to position `capped`.
    capped = torch.maximum(r, n - torch.searchsorted(rising, r))
    rest = largest[..., -1:] - largest.gather(-1, capped - 1)
    return (largest <= r * (capped - 1) + rest).all(-1)
