"""A model's log density as a function of one latent, with subsampled plates at full size."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.distributions import MaskedDistribution
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from pyro.util import get_rng_state, set_rng_state
from torch import Tensor
from torch.distributions import Independent

_MOST_MINIBATCHES = 128


class Evaluation(NamedTuple):
    """A log density, its gradient in a latent, and the weight of each event of that latent.

    The weight is the factor that plates and `poutine.scale` put on the event's own density. It is
    0 for an event that no minibatch held, and for one that is `ignored`: its own density is masked,
    and no other depends on it.
    """

    log_prob: Tensor
    gradient: Tensor
    weight: Tensor
    ignored: Tensor


class LogJoint(Messenger):
    """Runs a model on the same minibatches and random numbers every time.

    The minibatches sweep each plate once, or as far as `_MOST_MINIBATCHES` of them reach.

    Args:
        model: the model with its arguments bound.
        values: each latent at the full size of its plates.
        name: the latent that varies.
        event_dim: the event axes of one of its distributions, before any `to_event`.
        prior_weight: a factor on that latent's own log density.
    """

    def __init__(
        self,
        model: Callable[[], Any],
        values: Mapping[str, Tensor],
        name: str,
        event_dim: int,
        prior_weight: float = 1.0,
    ) -> None:
        super().__init__()
        self._model, self._values = model, dict(values)
        self._name, self._event_dim, self._prior_weight = name, event_dim, prior_weight
        self._random_state = get_rng_state()
        self._orders: dict[str, Tensor] = {}
        self._indices: dict[str, Tensor] = {}
        self._minibatch, self.minibatches = 0, 1
        with poutine.block(), self:  # this finds the plates, and so the number of minibatches
            model()

    def evaluate(self, value: Tensor) -> Evaluation:
        """The mean over the minibatches, with the latent at `value`."""
        dtype = self._values[self._name].dtype
        self._values[self._name] = value.detach().to(dtype).requires_grad_()
        outer_state, self._minibatch = get_rng_state(), 0
        sums: list[Any] = [0.0] * 4
        set_rng_state(self._random_state)
        try:
            while self._minibatch < self.minibatches:
                sums = [total + part.double() for total, part in zip(sums, self._run())]
                self._minibatch += 1
        finally:
            set_rng_state(outer_state)
        log_prob, gradient, weight, unmasked = (total / self._minibatch for total in sums)
        flat = (gradient == 0).flatten(-self._event_dim).all(-1)
        ignored = (weight > 0) & (unmasked == 0) & flat
        return Evaluation(log_prob, gradient, weight.masked_fill(ignored, 0), ignored)

    @torch.enable_grad()
    def _run(self) -> tuple[Tensor, ...]:
        """The log density, its gradient, and each event's weight before and after the masks."""
        with poutine.block(), poutine.trace() as tracer, self:
            self._model()
        trace: Any = tracer.trace
        value, site = self._values[self._name], trace.nodes[self._name]
        log_prob = trace.log_prob_sum()
        if self._prior_weight != 1:
            others = trace.log_prob_sum(lambda name, _: name != self._name)
            log_prob = others + self._prior_weight * site["log_prob_sum"]
        (gradient,) = torch.autograd.grad(log_prob + 0 * value.sum(), value)
        # The gradient of a selection's sum counts how often it holds each event.
        ones = value.new_ones(value.shape[: -self._event_dim]).requires_grad_()
        extra_dim = site["fn"].event_dim - self._event_dim
        held = kept = self._select(ones, site, extra_dim)
        for mask, event_dim in masks_of(site):
            axes = [None] * (event_dim - self._event_dim)
            kept = kept * torch.as_tensor(mask, device=kept.device)[(..., *axes)]
        held = held.reshape(*site["fn"].batch_shape, -1).sum(-1)
        (weight,) = torch.autograd.grad((held * site["scale"]).sum(), ones, retain_graph=True)
        return log_prob.detach(), gradient, weight, *torch.autograd.grad(kept.sum(), ones)

    def _pyro_sample(self, msg: Any) -> None:
        name, law = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            if msg["value"] is None and law.subsample_size and law.subsample_size < law.size:
                msg["value"] = self._next_indices(name, law.size, law.subsample_size).to(law.device)
            return
        if name in self._values:
            msg["value"] = self._select(self._values[name], msg, law.event_dim)
        for frame in msg["cond_indep_stack"]:
            if frame.name in self._orders:
                shares = self._shares(frame.full_size, frame.size).to(self._values[self._name])
                if frame.vectorized:
                    msg["scale"] = msg["scale"] * shares.view(-1, *[1] * (-1 - frame.dim))
                else:
                    msg["scale"] = msg["scale"] * shares[frame.counter - 1]

    def _pyro_post_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            self._indices[msg["name"]] = msg["value"]

    def _next_indices(self, plate: str, size: int, count: int) -> Tensor:
        if plate not in self._orders:
            generator = torch.Generator().manual_seed(len(self._orders))
            self._orders[plate] = torch.randperm(size, generator=generator, device="cpu")
            needed = min(-(-size // count), _MOST_MINIBATCHES)
            self.minibatches = max(self.minibatches, needed)
        return self._orders[plate][self._places(size, count)]

    def _places(self, size: int, count: int) -> Tensor:
        """Where this minibatch lies in a plate's order, which it may wrap around."""
        return (torch.arange(count, device="cpu") + self._minibatch * count) % size

    def _shares(self, size: int, count: int) -> Tensor:
        """Weights for this minibatch, such that a row counts no more for being visited twice."""
        visited = self.minibatches * count
        visits = visited // size + (self._places(size, count) < visited % size).double()
        return max(1, visited / size) / visits

    def _select(self, value: Tensor, site: Any, event_dim: int) -> Tensor:
        """The events of `value` that the plates around `site` now hold."""
        for frame in site["cond_indep_stack"]:
            if frame.full_size and frame.size < frame.full_size:
                indices = torch.as_tensor(self._indices[frame.name], device=value.device)
                value = value.index_select(frame.dim - event_dim, indices)
        return value


def with_observations(model: Callable[..., Any]) -> Callable[..., Any]:
    """`model` with the data that `poutine.block(model, expose=...)` hides beside other latents."""
    wrapped: Any = getattr(getattr(model, "func", None), "args", ())
    if len(wrapped) != 2 or not isinstance(wrapped[0], BlockMessenger):
        return model
    handler, inner = wrapped

    def hidden(msg: Any) -> bool:
        data = msg["type"] == "sample" and (msg["is_observed"] or site_is_subsample(msg))
        return not data and bool(handler.hide_fn(msg))

    return poutine.block(with_observations(inner), hide_fn=hidden)


def masks_of(site: Any) -> Iterator[tuple[Tensor | bool, int]]:
    """Each mask on a site's density, with the number of the value's last axes that it lacks."""
    law = site["fn"]
    if site["mask"] is not None:
        yield site["mask"], law.event_dim
    while isinstance(law, (Independent, MaskedDistribution)):
        if isinstance(law, MaskedDistribution):
            yield law._mask, law.event_dim
        law = law.base_dist
