"""Polya's urn."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import noise
from ..core.backend.memory import require_memory
from ..core.distribution import Distribution, Parameter
from ..core.linalg.block_scores import score_in_blocks
from ..core.linalg.pairwise import side_by_side
from ..core.noise import gamma
from ..core.parameters import TensorLike, as_count, as_tensors, broadcast_shapes
from ..core.validation import require_shape


class PolyaUrn(Distribution):
    """The colours of `n` balls drawn from an urn that gains one ball of each colour drawn.

    Colour `j` is drawn with a probability proportional to `count[j] ** exponent`. A draw holds the
    colours `0..k-1` in order, in the parameters' dtype, and `counts` turns it into the urn's
    contents. Drawing and `log_prob` work on up to `n k` numbers, with no loop over the steps.

    Args:
        initial_counts: the positive amount of each colour at the start, of shape `(..., k)`.
        num_steps: `n`.
        exponent: non-negative. At 1 the shares tend to a Dirichlet draw, above 1 one colour takes
            all, and below 1 they even out.

    Example:
        >>> urn = rv.PolyaUrn([1, 1], 3)
        >>> urn.log_prob([0, 0, 1]).exp()
        tensor(0.0833)
        >>> urn.counts([0, 0, 1])
        tensor([[2., 1.],
                [3., 1.],
                [3., 2.]])
    """

    arg_constraints = {
        "initial_counts": stock.independent(stock.positive, 1),
        "exponent": stock.nonnegative,
    }
    initial_counts = Parameter(1)
    exponent = Parameter()

    def __init__(
        self,
        initial_counts: TensorLike,
        num_steps: int,
        exponent: TensorLike = 1.0,
        validate_args: bool | None = None,
    ) -> None:
        self._is_classical = isinstance(exponent, (int, float)) and exponent == 1
        counts, exponent = as_tensors(initial_counts=initial_counts, exponent=exponent)
        require_shape("initial_counts", counts, "k")
        self._initial_counts, self._exponent = counts, exponent
        self.num_steps, self.num_colors = as_count("num_steps", num_steps, 1), counts.shape[-1]
        arguments = {"initial_counts": counts, "num_steps": self.num_steps, "exponent": exponent}
        if self._is_classical:  # it stays a number, so that a rebuilt law draws in the same way
            arguments["exponent"] = 1
        super().__init__(arguments, (self.num_steps,), validate_args)

    @property
    def support(self) -> stock.Constraint:
        return stock.independent(stock.integer_interval(0, self.num_colors - 1), 1)

    def counts(self, value: TensorLike) -> Tensor:
        """The amount of each colour after each step of the path `value`, of shape `(..., n, k)`."""
        law, value = self._align_with("value", value)
        require_shape("value", value, self.num_steps)
        shape = broadcast_shapes({"value": value.shape[:-1], "the distribution": self.batch_shape})
        if self._validate_args:
            self._validate_sample(value)
        counts = law._initial_counts[..., None] + self._indicators(value).cumsum(-1)
        return counts.mT.expand(*shape, -1, -1)

    @property
    def _numbers_per_draw(self) -> int:
        return self._parameter_shape.numel() * self.num_steps * self.num_colors

    @property
    def _numbers_per_density(self) -> int:
        sets = self._parameter_shape.numel()
        shared = sets + min(sets, 4) * self.num_steps * self.num_colors
        return shared if self._is_classical else self._numbers_per_draw

    def _require_room(self) -> None:
        what = f"an urn of {self.num_colors} colours over {self.num_steps} steps"
        require_memory(what, 8 * self.num_colors * self.num_steps, self._like, "take fewer")

    def _indicators(self, value: Tensor) -> Tensor:
        """Whether colour `j` came at step `t`, of shape `(..., k, n)`."""
        self._require_room()
        colors = torch.arange(self.num_colors, dtype=value.dtype, device=value.device)
        return value[..., None, :] == colors[:, None]

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        colors = (self._from_shares if self._is_classical else self._from_clocks)(shape, generator)
        return colors.to(self._like.dtype)

    def _from_shares(self, shape: Size, generator: Generator | None) -> Tensor:
        # At exponent 1 the colours are independent given the limiting shares, a Dirichlet draw.
        counts = self._initial_counts.double()
        log_shares = gamma.log_gamma(counts, (*shape, self.num_colors), generator)
        edges = log_shares.softmax(-1).cumsum(-1)[..., :-1].contiguous()
        return torch.searchsorted(edges, noise.uniform(shape + self.event_shape, edges, generator))

    def _from_clocks(self, shape: Size, generator: Generator | None) -> Tensor:
        # Each colour has a clock that rings at the rate of its weight. Waiting times have no
        # memory, so the order of the first n rings has the urn's law. Their logs cannot overflow.
        self._require_room()
        steps = self.num_steps
        added = torch.arange(steps, device=self._like.device)
        log_rates = _log_weights(self._initial_counts, self._exponent, added)
        waits = noise.exponential((*shape, self.num_colors, steps), log_rates, generator)
        rings = (waits.log() - log_rates).logcumsumexp(-1).flatten(-2)
        first = rings.topk(steps, largest=False).indices
        return first.div(steps, rounding_mode="floor")

    def _log_prob(self, value: Tensor) -> Tensor:
        return score_in_blocks(
            self._score,
            self._parameter_shape,
            value,
            self._initial_counts,
            self._exponent,
            expansion=self._classical_terms if self._is_classical else None,
            width=self.num_colors,
        )

    def _score(self, value: Tensor, counts: Tensor, exponent: Tensor) -> Tensor:
        drawn = self._indicators(value).long()
        log_chances = _log_weights(counts, exponent, drawn.cumsum(-1) - drawn).log_softmax(-2)
        return (log_chances * drawn).sum((-2, -1)).to(value.dtype)

    def _classical_terms(
        self, value: Tensor, counts: Tensor, exponent: Tensor
    ) -> tuple[Tensor, Tensor]:
        """At exponent 1 the order is of no account, and the total at each step is known."""
        added = torch.arange(self.num_steps, device=value.device)
        reached = added < self._indicators(value).sum(-1, keepdim=True)
        log_totals = _log_weights(counts.sum(-1, keepdim=True), exponent, added).sum(-1)
        return (
            side_by_side(reached.flatten(-2).to(value.dtype), value.new_ones(1)),
            side_by_side(_log_weights(counts, exponent, added).flatten(-2), -log_totals),
        )


def _log_weights(counts: Tensor, exponent: Tensor, added: Tensor) -> Tensor:
    return exponent.double()[..., None, None] * (counts.double()[..., None] + added).log()
