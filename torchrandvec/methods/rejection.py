"""Rejection sampling from an unnormalised density."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Size, Tensor
from torch.distributions import Distribution as Law
from torch.distributions import constraints as stock

from ..core import noise
from ..core.backend.captures import Captured
from ..core.backend.tracing import uncompiled
from ..core.cpu import blocks
from ..core.distribution import Distribution, Parameter
from ..core.parameters import TensorLike, as_count, as_tensor_like, as_tensors
from ..core.stock import inspection
from ..core.stock.casting import moved
from ..core.stock.sampling import draw_from
from ..core.validation import require_finite, require_shape
from .outside import some_point

# A tight bound may be passed by rounding, also that of a constant computed in float32.
_SLACK = 1e-5
# A Poisson mean is above `(sqrt(count) + 4)^2` with chance below `exp(-16)`.
_CONFIDENCE = 4.0
_LEAST_ROUND = 16
_TALLY_LOCK = threading.Lock()


@dataclass
class _Tally:
    """The proposals made so far for each batch member, shared by a sampler and its expansions."""

    proposed: int = 0
    accepted: Tensor | int = 0

    def add(self, proposed: int, accepted: Tensor) -> None:
        with _TALLY_LOCK:
            self.proposed, self.accepted = self.proposed + proposed, self.accepted + accepted


class RejectionSampler(Distribution):
    """Exact draws from a density known up to a constant, `f(x) <= M g(x)`.

    A draw of the proposal `g` is accepted with chance `f(x) / (M g(x))`, many at a time. A proposal
    at which `f` exceeds the bound raises `ValueError`, and so does a rate too low to finish.
    There is no `rsample`, and no `log_prob`, since the integral of `f` is unknown.

    Args:
        log_target: maps points of shape `(n, *batch_shape, *event_shape)` to `log f`, of shape
            `(n, *batch_shape)`, with `-inf` outside the target's support.
        proposal: a distribution `g` with `sample` and `log_prob`.
        log_bound: `log M`; it broadcasts with the proposal's batch.
        min_acceptance_rate: give up as soon as a rate is surely below this.
        max_proposals: give up as soon as a call surely needs more proposals than this.

    Example:
        >>> square = pyro.distributions.Uniform(-torch.ones(2), 1).to_event(1)
        >>> disc = rv.RejectionSampler(lambda x: (x.norm(dim=-1) < 1).log(), square, 1.3863)
        >>> disc.sample((100_000,)).shape
        torch.Size([100000, 2])
        >>> round(4 * disc.acceptance_rate.item(), 1)
        3.1
    """

    arg_constraints = {"log_bound": stock.real}
    _splits_into_blocks = False
    _draws_in_a_loop = True

    log_bound = Parameter()

    @uncompiled
    def __init__(
        self,
        log_target: Callable[[Tensor], Tensor],
        proposal: Law,
        log_bound: TensorLike,
        *,
        min_acceptance_rate: float = 1e-5,
        max_proposals: int = 10**9,
        validate_args: bool | None = None,
    ) -> None:
        if not callable(log_target) or isinstance(log_target, Law):
            raise ValueError(
                "log_target must be a function, such as a distribution's log_prob, "
                f"but got {type(log_target).__name__}"
            )
        inspection.require_law("proposal", proposal)
        if not (isinstance(min_acceptance_rate, (int, float)) and 0 <= min_acceptance_rate <= 1):
            raise ValueError(
                f"min_acceptance_rate must be between 0 and 1, but got {min_acceptance_rate!r}"
            )
        self.log_target, self.proposal = log_target, proposal
        self.min_acceptance_rate = min_acceptance_rate
        self.max_proposals = as_count("max_proposals", max_proposals, 1)
        self._log_bound = as_tensors(log_bound=log_bound, **inspection.likes("proposal", proposal))[
            0
        ]
        arguments = {
            "log_target": log_target,
            "proposal": proposal,
            "log_bound": self._log_bound,
            "min_acceptance_rate": min_acceptance_rate,
            "max_proposals": max_proposals,
        }
        batch_shapes = {"proposal": proposal.batch_shape}
        super().__init__(arguments, proposal.event_shape, validate_args, batch_shapes=batch_shapes)
        self._tally = _Tally()

    @stock.dependent_property
    def support(self) -> stock.Constraint:  # type: ignore[override]
        """The proposal's support, which holds the target's."""
        return inspection.support_of(self.proposal)

    @property
    def num_proposals(self) -> int:
        """How many proposals all calls so far have made for each batch member."""
        return self._tally.proposed

    @property
    def acceptance_rate(self) -> Tensor:
        """The share of all proposals so far that were accepted; NaN before the first draw.

        Times `M`, it estimates the integral of `f`.
        """
        accepted = self._like.new_zeros(self._parameter_shape) + self._tally.accepted
        return self._expanded(accepted / self._tally.proposed)

    def unnormalized_log_prob(self, value: TensorLike) -> Tensor:
        """`log f(value)`."""
        value = as_tensor_like("value", value, self._like)
        require_shape("value", value, *self.event_shape)
        if self._validate_args:
            require_finite("value", value)
        return self.log_target(value)

    def _log_prob(self, value: Tensor) -> Tensor:
        raise NotImplementedError(
            "RejectionSampler has no log_prob, since the target's integral is unknown; "
            "use unnormalized_log_prob"
        )

    @uncompiled
    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        batch, event = self._parameter_shape, self.event_shape
        if not shape.numel():
            return self._like.new_empty(shape + event)
        # Axes along which the parameters repeat count as draws of one member.
        sizes = (1,) * (len(shape) - len(batch)) + batch
        order = sorted(range(len(shape)), key=lambda axis: sizes[axis] != 1)
        draws = self._collect(shape.numel() // batch.numel(), generator)
        draws = draws.view((*(shape[axis] for axis in order), *event))
        return draws.movedim(list(range(len(shape))), order)

    def _sample_when_replayed(self, shape: Size, generator: Generator | None) -> Tensor:
        point = some_point(self.proposal, self._like).to(self._like)
        points = point.expand(1, *self._parameter_shape, *self.event_shape)
        law = self._shallow_copy()
        law._arguments = {**self._arguments, "log_target": Captured(self.log_target, points)}
        return Distribution._sample_when_replayed(law, shape, generator)

    def _collect(self, count: int, generator: Generator | None) -> Tensor:
        """The first `count` accepted proposals of each member, of shape `(count, members, ...)`."""
        members, device = self._parameter_shape.numel(), self._like.device
        largest = max(1, blocks.BLOCK_ELEMENTS // max(1, self._numbers_per_draw))
        columns = torch.arange(members, device=device)
        filled = torch.zeros_like(columns)
        draws, proposed, least = None, 0, 0
        while least < count:
            missing = count - least
            size = (missing + 2 * math.sqrt(missing)) * (proposed + 1) / (least + 1)
            size = min(max(math.ceil(size), _LEAST_ROUND), largest)
            x, log_ratio, accepted, faulty = self._propose(size, generator)
            slots = filled + accepted.cumsum(0) - 1
            proposed, filled = proposed + size, slots[-1] + 1
            least, faults = torch.stack([filled.min(), faulty.sum()]).tolist()
            if faults:
                self._refuse_bound(x, log_ratio, faulty)
            self._tally.add(size, accepted.sum(0).view(self._parameter_shape))

            draws = x.new_empty(count + 1, *x.shape[1:]) if draws is None else draws
            kept = accepted & (slots < count)
            # The spare last row takes the rest, so that no shape depends on the data.
            places = torch.where(kept, slots, count) * members + columns
            draws.flatten(0, 1).index_copy_(0, places.view(-1), x.flatten(0, 1))
            if least < count:
                self._require_progress(count, least, proposed)
        assert draws is not None
        return draws[:count]

    def _propose(self, size: int, generator: Generator | None) -> tuple[Tensor, ...]:
        """Proposals, `log(f / g)`, which are accepted and which break the bound, by member."""
        batch, bound = self._parameter_shape, self._log_bound
        proposal = moved(self.proposal, bound.dtype, bound.device)
        proposal = proposal if proposal.batch_shape == batch else proposal.expand(batch)
        x = draw_from(proposal, (size,), generator)
        log_f = as_tensor_like("the result of log_target", self.log_target(x), bound)
        if log_f.shape != (size, *batch):
            raise ValueError(
                f"log_target must map points of shape {tuple(x.shape)} to shape {(size, *batch)}, "
                f"but got {tuple(log_f.shape)}; expand the proposal to the target's batch shape, "
                "or use its to_event method to join coordinates into one point"
            )
        log_g = proposal.log_prob(x)
        # Rounding can put a proposal on an edge where its own density vanishes.
        log_ratio = torch.where(log_g.isneginf(), -torch.inf, log_f - log_g)
        excess = log_ratio - bound
        rounding = 8 * torch.finfo(self._like.dtype).eps * (log_g.abs() + bound.abs())
        faulty = ~(excess <= _SLACK + rounding) | ~bound.isfinite()
        # float32 uniforms would round an acceptance chance to a multiple of 1e-7.
        accepted = noise.uniform(excess.shape, bound.double(), generator) < excess.exp()
        flags = (each.reshape(size, -1) for each in (log_ratio, accepted, faulty))
        return x.reshape(size, batch.numel(), *self.event_shape), *flags

    def _refuse_bound(self, x: Tensor, log_ratio: Tensor, faulty: Tensor) -> None:
        require_finite("log_bound", self._log_bound)
        bounds = self._log_bound.expand(self._parameter_shape).reshape(-1)
        worst = torch.where(faulty, log_ratio - bounds, -torch.inf).argmax()
        row, member = divmod(int(worst), len(bounds))
        ratio, point = log_ratio[row, member].item(), x[row, member]
        where = f"at x = {point.tolist()}" if point.numel() <= 16 else "at a proposal"
        if math.isnan(ratio):
            raise ValueError(f"log_target less the proposal's log_prob must not be NaN, as {where}")
        raise ValueError(
            f"the target exceeds the bound: log_bound must be at least {ratio:.7g}, which is "
            f"log_target less the proposal's log_prob {where}, but got {bounds[member]:.7g}"
        )

    def _require_progress(self, count: int, least: int, proposed: int) -> None:
        """Give up once the slowest member, with `least` of `count` draws, surely cannot finish."""
        best_rate = min(1, (math.sqrt(least) + _CONFIDENCE) ** 2 / proposed)
        needed = (proposed + (count - least) / best_rate) * self._parameter_shape.numel()
        if best_rate < self.min_acceptance_rate:
            reason = f"min_acceptance_rate is {self.min_acceptance_rate:g}"
        elif needed > self.max_proposals:
            reason = f"this call would need more than max_proposals = {self.max_proposals:g}"
        else:
            return
        raise ValueError(
            f"the acceptance rate is too low to finish: {least} of {proposed} proposals were "
            f"accepted, so it is below {best_rate:.2g}, and {reason}. "
            "Use a proposal closer to the target, or a tighter log_bound"
        )
