"""The guide of one latent that has a family."""

from contextlib import ExitStack
from operator import attrgetter
from typing import Any

import pyro
import torch
from pyro.infer.autoguide import AutoGuide
from pyro.infer.autoguide.utils import deep_setattr
from pyro.nn import PyroParam
from torch import Tensor
from torch.distributions import constraints as stock
from torch.nn.functional import softplus

from ..core.calls import public_call
from ..core.distribution import Distribution
from .families import Family
from .families.base import widened

# The resolution of a member that was not matched, at which every step is taken at its face value.
_COARSE = 1e30


class SiteGuide(AutoGuide):
    """Draws one site from a family, moved from its start by learnable steps.

    The start is kept among the parameters, so that the parameter store holds the whole guide, but
    it gets no gradient.

    Args:
        model: a model with that one site.
    """

    def begin(self, start: Family, matched: Tensor | None, ignored: Tensor | None) -> None:
        """Create the parameters. `matched` marks the members that are near their optimum.

        Those that the model has `ignored` stay where they are: their entropy has no maximum.
        """
        self._setup_prototype()
        ((self._name, site),) = self.prototype_trace.iter_stochastic_nodes()
        self._family, self._fields = type(start), tuple(vars(start))
        self._extra_dim = site["fn"].event_dim - start.event_dim
        batch_shape, deviations = start.distribution().batch_shape, start.deviations()
        # Steps of 1 in all coordinates at once then move a matched member by about one nat.
        count = sum(each.numel() for each in deviations.values()) / batch_shape.numel()
        resolution = site["value"].new_full(batch_shape, _COARSE)
        if matched is not None:
            resolution = resolution.masked_fill(matched, count**-0.5)
        if ignored is not None:
            resolution = resolution.masked_fill(ignored, 0)
        tensors = {f"start.{key}": value for key, value in vars(start).items()}
        tensors |= {f"steps.{key}": torch.zeros_like(value) for key, value in deviations.items()}
        for key, value in {**tensors, "start.resolution": resolution}.items():
            event_dim = value.dim() - len(batch_shape) + self._extra_dim
            value = value.to(site["value"].dtype).clone(memory_format=torch.contiguous_format)
            deep_setattr(self, f"{self._name}.{key}", PyroParam(value, stock.real, event_dim))

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        plates = self._create_plates(*args, **kwargs)
        with ExitStack() as stack:
            for frame in self.prototype_trace.nodes[self._name]["cond_indep_stack"]:
                stack.enter_context(plates[frame.name])
            law = self._member().distribution().to_event(self._extra_dim)
            return {self._name: pyro.sample(self._name, law)}

    @torch.no_grad()
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        return {self._name: self._member().median()}

    def quantiles(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        return {}

    def distributions(self) -> dict[str, Distribution]:
        return {self._name: self._member().distribution()}

    @public_call
    def _member(self) -> Family:
        """Inside plates, the parameters come subsampled."""
        stored = attrgetter(self._name)(self)
        start = self._family(*(getattr(stored.start, key).detach() for key in self._fields))
        resolution = stored.start.resolution.detach()
        return start.moved(
            {
                key: _stretched(getattr(stored.steps, key), size * widened(resolution, size))
                for key, size in start.deviations().items()
            }
        )


def _stretched(step: Tensor, slope: Tensor) -> Tensor:
    """An odd function with this `slope`, or 1 if that is less, at 0, and with slope 1 far from it.

    Adam jitters each parameter by a share of its learning rate, which near a good start must be
    small beside the posterior's width. The slope grows exponentially, so a poor start is soon left.
    """
    onset = (2 / slope.clamp_max(1) - 1).log()
    return softplus(step - onset) - softplus(-step - onset)
