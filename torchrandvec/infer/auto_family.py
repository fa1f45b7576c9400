"""An autoguide that gives each latent a distribution made for its support."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import pyro
import torch
from pyro.distributions import MaskedDistribution
from pyro.infer.autoguide import AutoGuideList, AutoNormal, init_to_feasible, init_to_value
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.infer.autoguide.utils import helpful_support_errors
from pyro.ops.tensor_utils import periodic_repeat
from torch import Tensor
from torch.distributions import Distribution, Independent, biject_to

from ..core.calls import public_call
from .families import BinghamFamily, Family, VonMisesFisherFamily, family_for
from .log_joint import LogJoint, masks_of, with_observations
from .matching import ignored_members, is_even, match_in_turn
from .site_guide import SiteGuide

Site = dict[str, Any]
_FIRST_SPREAD = 0.5


class AutoFamily(AutoGuideList):
    """A mean-field autoguide in which each latent has a distribution made for its support.

    A direction gets a von Mises-Fisher, an axis a Bingham, a covariance a Wishart or an inverse
    Wishart, a mean with a covariance a normal-inverse-Wishart, and so on. Every other latent is
    treated as by `AutoNormal`. A conjugate posterior is thus within the guide's reach.

    The first call runs the model several times, to start each family near the posterior.

    Args:
        model: a Pyro model.
        init_loc_fn: one of Pyro's `init_to_*` functions. If given, every latent starts around its
            value, and the model is not consulted.
        init_scale: the spread at the start of normal latents, and of all with `init_loc_fn`.
        create_plates: a function of the model's arguments that returns plates, as in `AutoNormal`.

    Example:
        >>> def model(data):
        ...     direction = pyro.sample("direction", rv.UniformSphere(3))
        ...     with pyro.plate("rows", len(data)):
        ...         pyro.sample("x", rv.VonMisesFisher(direction, 10.0), obs=data)
        >>> guide = rv.AutoFamily(model)
        >>> draws = guide(torch.tensor([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]))
        >>> round(guide.distributions()["direction"].concentration.item(), 2)
        17.32
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        init_loc_fn: Callable[[Site], Tensor] | None = None,
        init_scale: float = 0.1,
        create_plates: Callable[..., Any] | None = None,
    ) -> None:
        if not callable(model):
            raise ValueError(f"model must be callable, but got {type(model).__name__}")
        if not (isinstance(init_scale, (int, float)) and 0 < init_scale < float("inf")):
            raise ValueError(f"init_scale must be a positive number, but got {init_scale!r}")
        super().__init__(model, create_plates=create_plates)
        self.init_loc_fn, self._init_scale = init_loc_fn, float(init_scale)

    def distributions(self) -> dict[str, Distribution]:
        """The present distribution of each latent that has a family, over its whole plates."""
        self._require_setup()
        parts = [part for part in self if isinstance(part, SiteGuide)]
        return {name: law for part in parts for name, law in part.distributions().items()}

    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """A central value of each latent, over its whole plates."""
        self._require_setup()
        return super().median(*args, **kwargs)

    def _require_setup(self) -> None:
        if self.prototype_trace is None:
            raise ValueError("the guide has not seen the model yet: call guide(*args) once first")

    @public_call
    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        model = self.model
        self._model = (InitMessenger(self.init_loc_fn or _init_to_centre)(model),)
        try:
            super()._setup_prototype(*args, **kwargs)
        finally:
            self._model = (model,)
        sites = dict(self.prototype_trace.iter_stochastic_nodes())
        with torch.no_grad():
            starts = self._starts(partial(with_observations(model), *args, **kwargs), sites)
        for name, site in sites.items():
            alone = partial(_one_site, site)
            if name in starts:
                self.append(part := SiteGuide(alone))
                part.begin(*starts[name])
            else:
                init = init_to_value(values={name: site["value"]})
                normal = AutoNormal(alone, init_loc_fn=init, init_scale=self._init_scale)
                self.append(normal)
                normal._setup_prototype()

    def _starts(
        self, model: Callable[[], Any], sites: dict[str, Site]
    ) -> dict[str, tuple[Family, Tensor | None, Tensor | None]]:
        """Where each latent with a family starts, and which members were matched or are ignored."""
        values = {name: _at_full_size(site) for name, site in sites.items()}
        kinds = {name: family_for(_unwrapped(site["fn"])) for name, site in sites.items()}
        for name in (name for name, kind in kinds.items() if kind is None):
            # A coefficient of exactly 0 would hide what the model makes of the other latents.
            values[name] = _at_full_size(sites[name], self._init_scale)
        spread = self._init_scale if self.init_loc_fn else _FIRST_SPREAD
        starts: dict[str, tuple[Family, Tensor | None]] = {}
        pending, masked = [], []
        for place, (name, kind) in enumerate(kinds.items()):
            if kind is None:
                continue
            stored = self._stored_fields(f"{place}.{name}")
            if kind is VonMisesFisherFamily and (
                "axes" in stored
                if stored
                else is_even(LogJoint(model, values, name, 1), values[name])
            ):
                kind = BinghamFamily
            starts[name] = kind.around(values[name].double(), spread), None
            if not (stored or self.init_loc_fn):
                pending.append(name)
            if not stored and list(masks_of(sites[name])):
                masked.append(name)
        local = {name for name in pending if sites[name]["cond_indep_stack"]}
        starts |= match_in_turn({name: starts[name][0] for name in pending}, local, model, values)
        ignored = {}
        for name in masked:
            family = starts[name][0]
            ignored[name] = ignored_members(family, LogJoint(model, values, name, family.event_dim))
        return {name: (*start, ignored.get(name)) for name, start in starts.items()}

    def _stored_fields(self, path: str) -> set[str]:
        """The fields of a start that the parameter store already holds, as after loading it."""
        prefix = f"{self._pyro_name}.{path}.start."
        names = pyro.get_param_store().keys()
        return {name.removeprefix(prefix) for name in names if name.startswith(prefix)}


def _unwrapped(law: Distribution) -> Distribution:
    while isinstance(law, (Independent, MaskedDistribution)):
        law = law.base_dist
    return law


def _init_to_centre(site: Site) -> Tensor:
    """The prior's mode or mean for a latent with a family, which gives the start its units."""
    law: Any = _unwrapped(site["fn"])
    if family_for(law) is not None:
        for name in ("mode", "mean"):
            with contextlib.suppress(NotImplementedError):
                value = getattr(law, name)
                if value.isfinite().all() and law.support.check(value).all():
                    return value.expand(site["fn"].shape())
    return init_to_feasible(site)


def _at_full_size(site: Site, jitter: float = 0.0) -> Tensor:
    value = site["value"].detach().expand(site["fn"].shape())
    if jitter:
        with helpful_support_errors(site):
            transform = biject_to(site["fn"].support)
        point = transform.inv(value)
        value = transform(point + jitter * torch.randn_like(point))
    for frame in site["cond_indep_stack"]:
        if frame.full_size and frame.size < frame.full_size:
            value = periodic_repeat(value, frame.full_size, frame.dim - site["fn"].event_dim)
    return value


def _one_site(site: Site) -> None:
    """The model that has only this site of a trace, in its plates."""
    with contextlib.ExitStack() as stack:
        for frame in site["cond_indep_stack"]:
            size = frame.full_size or frame.size
            stack.enter_context(pyro.plate(frame.name, size, frame.size, dim=frame.dim))
        pyro.sample(site["name"], site["fn"])
