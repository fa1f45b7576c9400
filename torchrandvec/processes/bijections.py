"""Maps from unconstrained numbers onto paths, for NUTS, autoguides and `pyro.param`."""

import math

import torch
from torch import Size, Tensor
from torch.distributions import biject_to, transform_to
from torch.distributions import constraints as stock
from torch.distributions.transforms import Transform

from ..core.parameters import Shape
from .sequences import sequence_first
from .supports import Pinned, SticksAndAtoms, Walk, extend


class _OntoSupport(Transform):
    bijective = True

    def __init__(self, support: stock.Constraint, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.codomain = support

    def with_cache(self, cache_size: int = 1) -> Transform:
        return type(self)(self.codomain, cache_size)


def _bijection(constraint: stock.Constraint, event_dim: int) -> Transform:
    """`biject_to`, with a log Jacobian that is summed over all `event_dim` axes."""
    transform = biject_to(constraint)
    extra = event_dim - transform.codomain.event_dim
    return torch.distributions.IndependentTransform(transform, extra) if extra else transform


class WalkTransform(_OntoSupport):
    """The running sum of steps, each from the bijection of the step's support."""

    codomain: Walk

    def __init__(self, support: Walk, cache_size: int = 0) -> None:
        super().__init__(support, cache_size)
        self._step = _bijection(support.step, support.event_dim - 1)
        self.domain = stock.independent(self._step.domain, 1)

    def _free_steps(self, x: Tensor) -> Tensor:
        return sequence_first(x, self._step.domain.event_dim, self.codomain.batch_dim)

    def _call(self, x: Tensor) -> Tensor:
        return self._step(self._free_steps(x)).cumsum(0).movedim(0, -self.codomain.event_dim)

    def _inverse(self, y: Tensor) -> Tensor:
        return self._step.inv(self.codomain.steps(y)).movedim(0, -self.domain.event_dim)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        x = self._free_steps(x)
        return self._step.log_abs_det_jacobian(x, self._step(x)).sum(0)

    def forward_shape(self, shape: Shape) -> Size:
        split = len(shape) - self._step.domain.event_dim
        return Size((*shape[:split], *self._step.forward_shape(shape[split:])))

    def inverse_shape(self, shape: Shape) -> Size:
        split = len(shape) - self._step.codomain.event_dim
        return Size((*shape[:split], *self._step.inverse_shape(shape[split:])))


class PinnedTransform(_OntoSupport):
    """The identity, except that a point fixed by an end or by an equal time takes that value.

    The number in such a place is auxiliary. The "log Jacobian" gives it a standard normal law, so
    that a sampler in `x` has a proper target and leaves the path's law exact.
    """

    domain = stock.real_vector
    codomain: Pinned

    def __init__(self, support: Pinned, cache_size: int = 0) -> None:
        super().__init__(support, cache_size)
        moving = support.gaps > 0
        places = torch.arange(1, moving.shape[-1] + 1, device=moving.device)
        # Each point copies the first place of its time in the extended path, or else the end.
        self._source = (places * moving).cummax(-1).values
        if support.end is not None:
            last = self._source[..., -1:]
            self._source = self._source.masked_fill(self._source == last, len(places))[..., :-1]
        self._fixed = self._source != places[: self._source.shape[-1]]

    def _call(self, x: Tensor) -> Tensor:
        path = extend(x, self.codomain.start, self.codomain.end)
        batch = torch.broadcast_shapes(path.shape[:-1], self._source.shape[:-1])
        return path.expand(*batch, -1).gather(-1, self._source.expand(*batch, -1))

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.where(self._fixed, 0.0, y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.where(self._fixed, -0.5 * (x.square() + math.log(2 * math.pi)), 0.0).sum(-1)


class SticksAndAtomsTransform(_OntoSupport):
    """Column 0 as it is, and the rest of each row through the bijection of the atoms' support."""

    domain = stock.independent(stock.real, 2)
    codomain: SticksAndAtoms

    def __init__(self, support: SticksAndAtoms, cache_size: int = 0) -> None:
        super().__init__(support, cache_size)
        self._atom = _bijection(support.atom, len(support.atom_shape))
        free_shape = Size(self._atom.inverse_shape(support.atom_shape))
        self._free = SticksAndAtoms(self._atom.domain, free_shape, support.batch_dim)

    def _call(self, x: Tensor) -> Tensor:
        return _beside(x, self._atom(self._free.atoms(x)), self.codomain.atom_shape)

    def _inverse(self, y: Tensor) -> Tensor:
        return _beside(y, self._atom.inv(self.codomain.atoms(y)), self._free.atom_shape)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._atom.log_abs_det_jacobian(self._free.atoms(x), self.codomain.atoms(y)).sum(0)

    def forward_shape(self, shape: Shape) -> Size:
        return Size((*shape[:-1], 1 + self.codomain.atom_shape.numel()))

    def inverse_shape(self, shape: Shape) -> Size:
        return Size((*shape[:-1], 1 + self._free.atom_shape.numel()))


def _beside(rows: Tensor, atoms: Tensor, atom_shape: Size) -> Tensor:
    """Column 0 of `rows`, then `atoms`, which come along the first axis."""
    leading = atoms.shape[: atoms.dim() - len(atom_shape)]
    flat = atoms.reshape(*leading, atom_shape.numel()).movedim(0, -2)
    return torch.cat([rows[..., :1].expand(*flat.shape[:-1], 1), flat], -1)


for _registry in (biject_to, transform_to):
    _registry.register(Walk, WalkTransform)
    _registry.register(Pinned, PinnedTransform)
    _registry.register(SticksAndAtoms, SticksAndAtomsTransform)
