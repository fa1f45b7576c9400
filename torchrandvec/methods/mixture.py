"""Finite mixtures of distributions from different families."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Size, Tensor
from torch.distributions import Distribution as Law
from torch.distributions import constraints as stock

from ..core import noise
from ..core.backend.device import known_true
from ..core.backend.tracing import uncompiled
from ..core.distribution import Distribution
from ..core.parameters import TensorLike, as_tensors
from ..core.stock import inspection
from ..core.stock.casting import moved
from ..core.stock.choosing import draw_chosen
from ..core.validation import require_shape
from ..vector.weights import require_some_weight, shares
from . import outside, supports


class Mixture(Distribution):
    """The law with density `sum(w_k f_k(x))`, for components `f_k` of any families and supports.

    The choice of a component has no pathwise gradient, so there is no `rsample`; `log_prob` is
    differentiable in the weights and in every component. Discrete and continuous components can
    be sampled together, but their mixture has no `log_prob`.

    Args:
        weights: non-negative numbers of shape `(..., K)`; `w` is their normalisation.
        components: `K` distributions with one event shape, whose batch shapes broadcast.

    Example:
        >>> from pyro.distributions import Exponential, Uniform
        >>> law = rv.Mixture([0.25, 0.75], [Uniform(-2.0, 0.0), Exponential(1.0)])
        >>> law.mean, law.log_prob(-1.0).exp()
        (tensor(0.5000), tensor(0.1250))
    """

    arg_constraints = {"weights": stock.independent(stock.nonnegative, 1)}
    _splits_into_blocks = False

    @uncompiled
    def __init__(
        self, weights: TensorLike, components: Sequence[Law], validate_args: bool | None = None
    ) -> None:
        if not isinstance(components, Sequence) or not components:
            raise ValueError(f"components must be a list of distributions, but got {components!r}")
        self.components = tuple(components)
        named = {f"components[{k}]": law for k, law in enumerate(components)}
        likes = {}
        for name, law in named.items():
            inspection.require_law(name, law)
            likes.update(inspection.likes(name, law))
        event_shapes = [tuple(law.event_shape) for law in components]
        if any(shape != event_shapes[0] for shape in event_shapes):
            raise ValueError(f"components must have one event shape, but got {event_shapes}")
        self._weights = as_tensors(weights=weights, **likes)[0]
        require_shape("weights", self._weights, len(components))
        super().__init__(
            {"weights": self._weights, "components": self.components},
            event_shapes[0],
            validate_args,
            batch_shapes={name: law.batch_shape for name, law in named.items()},
        )
        if self._validate_args:
            require_some_weight("weights", self._weights)

    @stock.dependent_property
    def support(self) -> stock.Constraint:  # type: ignore[override]
        """For continuous components, an interval, a box or a space that holds all of theirs."""
        return supports.enclosing(
            [inspection.support_of(law) for law in self.components], self._like
        )

    @property
    def weights(self) -> Tensor:
        return self._expanded(self._shares, 1)

    @property
    def mean(self) -> Tensor:
        return self._average([law.mean for law in self._matched_components])

    @property
    def variance(self) -> Tensor:
        mean, laws = self.mean, self._matched_components
        return self._average([law.variance + (law.mean - mean).square() for law in laws])

    def responsibilities(self, value: TensorLike) -> Tensor:
        """The chance that each component produced `value`, of shape `(..., K)`."""
        total = self.log_prob(value)
        law, value = self._align_with("value", value)
        return law._weighted(law._log_densities(value) - total[..., None])

    @property
    def _shares(self) -> Tensor:
        return shares(self._weights).to(self._like.dtype)

    @property
    def _matched_components(self) -> list[Law]:
        return [moved(law, self._like.dtype, self._like.device) for law in self.components]

    def _average(self, moments: Sequence[Tensor]) -> Tensor:
        total = self._like.new_zeros(self.batch_shape + self.event_shape)
        for weight, moment in zip(self._shares.unbind(-1), moments):
            weight = self._over_events(weight)
            # A component that is never chosen need not have the moment.
            total = total + weight * torch.where((weight > 0) | moment.isfinite(), moment, 0)
        return total

    def _over_events(self, tensor: Tensor) -> Tensor:
        return tensor[(..., *(None,) * len(self.event_shape))]

    @uncompiled
    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        edges = self._weights.double().cumsum(-1)
        u = noise.uniform(shape, edges, generator)
        choice = (u[..., None] >= edges[..., :-1] / edges[..., -1:]).sum(-1)
        return draw_chosen(self._matched_components, choice, self._like, generator)

    def _log_prob(self, value: Tensor) -> Tensor:
        logs = self._log_densities(value)
        peak = torch.where(self._weights > 0, logs.detach(), -torch.inf).amax(-1)
        finite = peak.isfinite()
        total = self._weighted(logs - torch.where(finite, peak, 0)[..., None]).sum(-1)
        return torch.where(finite, total, 1).log() + peak

    def _weighted(self, logs: Tensor) -> Tensor:
        """`w exp(logs)`. The weights stay outside the logarithm, so that 0 has its true slope."""
        return self._shares * logs.clamp_max(math.log(torch.finfo(logs.dtype).max) - 1).exp()

    @uncompiled
    def _log_densities(self, value: Tensor) -> Tensor:
        discrete = [inspection.is_discrete(law) for law in self.components]
        parts = [inspection.support_of(law) for law in self.components]

        def measures_differ() -> bool:  # a measure can depend on values
            return not supports.share_a_measure(parts)

        differ = measures_differ() if self._validate_args else known_true(measures_differ, value)
        if differ or len(set(discrete)) > 1:
            raise NotImplementedError(
                "this Mixture has no log_prob: its components have no density against one measure, "
                "as when discrete and continuous laws, or a sphere and a volume, are mixed"
            )
        logs = [outside.log_prob_anywhere(law, value)[0] for law in self._matched_components]
        return torch.stack(torch.broadcast_tensors(*logs), -1).to(value.dtype)
