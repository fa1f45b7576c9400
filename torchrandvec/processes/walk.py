"""Random walks, and a step law on a finite set of moves."""

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock
from torch.distributions import kl_divergence

from ..core import linalg, noise
from ..core.distribution import Distribution, Parameter, comparable, register_divergence
from ..core.linalg.log_sums import log_weights
from ..core.parameters import TensorLike, as_count, as_tensors
from ..core.stock.inspection import like_of, support_of
from ..core.stock.scoring import entropy_of
from ..core.validation import require_finite, require_shape, require_that
from .sequences import draw_sequence, sequence_log_prob
from .supports import Moves, Walk


class RandomWalk(Distribution):
    """The positions `X_t = S_1 + ... + S_t`, `t = 1..n`, of a walk from 0 with independent steps.

    A draw has shape `(n, *step.event_shape)` and a floating-point dtype. Its density is that of
    its differences, and it has `rsample` if the step does.

    Args:
        step: the law of each `S_t`: any torch distribution, discrete or continuous.
        num_steps: `n`.

    Example:
        >>> walk = rv.RandomWalk(torch.distributions.Normal(0.5, 2.0), 3)
        >>> walk.mean, walk.variance
        (tensor([0.5000, 1.0000, 1.5000]), tensor([ 4.,  8., 12.]))
    """

    def __init__(
        self,
        step: torch.distributions.Distribution,
        num_steps: int,
        validate_args: bool | None = None,
    ) -> None:
        like = like_of("step", step)
        self.step, self.num_steps = step, as_count("num_steps", num_steps, 1)
        self.has_rsample = step.has_rsample
        super().__init__(
            {"step": step, "num_steps": self.num_steps},
            (self.num_steps, *step.event_shape),
            validate_args,
            batch_shapes={"step": step.batch_shape},
            like=like,
        )

    @property
    def support(self) -> Walk:
        step = self.step
        return Walk(support_of(step), len(step.event_shape), len(step.batch_shape))

    @property
    def mean(self) -> Tensor:
        return self._accumulated(self.step.mean)

    @property
    def variance(self) -> Tensor:
        return self._accumulated(self.step.variance)

    def entropy(self) -> Tensor:
        return self._expanded(self.num_steps * entropy_of(self.step, self._like))

    def _accumulated(self, moment: Tensor) -> Tensor:
        counts = torch.arange(1, self.num_steps + 1, dtype=self._like.dtype, device=moment.device)
        path = (moment[..., None] * counts).movedim(-1, -self.event_dim)
        return self._expanded(path, self.event_dim)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        steps = draw_sequence(self.step, shape, self.num_steps, self._like, generator)
        return steps.cumsum(-self.event_dim)

    def _log_prob(self, value: Tensor) -> Tensor:
        return sequence_log_prob(self.step, self.support.steps(value))


@register_divergence(RandomWalk, RandomWalk)
def _walk_kl(p: RandomWalk, q: RandomWalk) -> Tensor:
    p, q, shape = comparable(p, q)
    return (p.num_steps * kl_divergence(p.step, q.step)).expand(shape)


class DiscreteStep(Distribution):
    """One of `k` given moves: the step of a walk on a lattice.

    A value counts as the nearest move if it is off by at most 0.1% of the least gap between moves.
    A walk allows for the rounding of its positions as well.

    Args:
        moves: numbers of shape `(k,)`, or vectors of shape `(k, d)`; one set for the whole batch.
        probs: the chance of each move, of shape `(..., k)`; as in torch's `Categorical`, they are
            divided by their sum. By default they are equal.

    Example:
        >>> simple = rv.RandomWalk(rv.DiscreteStep([-1, 1]), 3)
        >>> simple.log_prob([1, 0, 1]).exp()
        tensor(0.1250)
    """

    arg_constraints = {"probs": stock.independent(stock.nonnegative, 1)}
    probs = Parameter(1)

    def __init__(
        self, moves: TensorLike, probs: TensorLike | None = None, validate_args: bool | None = None
    ) -> None:
        moves, chances = as_tensors(moves=moves, probs=1.0 if probs is None else probs)
        if moves.dim() not in (1, 2) or not moves.numel():
            raise ValueError(f"moves must have shape (k,) or (k, d), but got {tuple(moves.shape)}")
        if probs is None:
            chances = chances.expand(len(moves))
        require_shape("probs", chances, len(moves))
        total = chances.sum(-1)
        self.moves, self._probs = moves, chances / total[..., None]
        super().__init__({"moves": moves, "probs": chances}, moves.shape[1:], validate_args)
        if self._validate_args:
            require_finite("moves", moves)
            require_that("probs", chances, total > 0, "positive somewhere")

    @property
    def support(self) -> Moves:
        return Moves(self.moves)

    @property
    def mean(self) -> Tensor:
        return self._expanded(self._average(self.moves), self.event_dim)

    @property
    def variance(self) -> Tensor:
        moves = self.moves.reshape(len(self.moves), -1)
        squares = (moves - self._average(moves)[..., None, :]).square()
        variance = (self._probs[..., None] * squares).sum(-2)
        return self._expanded(variance if self.event_dim else variance[..., 0], self.event_dim)

    def entropy(self) -> Tensor:
        chances = self._average(self.support.nearest(self.moves))
        return self._expanded(-(self._probs * chances.masked_fill(chances == 0, 1).log()).sum(-1))

    def _average(self, rows: Tensor) -> Tensor:
        """The mean of a row for each move, in float64 so that TF32 leaves it alone."""
        return (self._probs.double() @ rows.double()).to(self._probs.dtype)

    @property
    def _numbers_per_draw(self) -> int:
        return self._parameter_shape.numel() * self.moves.numel()

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        totals = self._probs.double().cumsum(-1)
        levels = noise.uniform((*shape, 1), totals, generator) * totals[..., -1:]
        choice = (totals[..., :-1] < levels).sum(-1)
        return self.moves.index_select(0, choice.reshape(-1)).view(shape + self.event_shape)

    def _log_prob(self, value: Tensor) -> Tensor:
        nearest, probs = self.support.nearest(value), self._probs
        if linalg.crossed(nearest.shape[:-1], self._parameter_shape):
            return log_weights(linalg.inner(nearest.double(), probs.double()).to(probs.dtype))
        return log_weights((probs * nearest).sum(-1))
