"""The Dirichlet process."""

from typing import NamedTuple

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock
from torch.distributions import kl_divergence
from torch.nn.functional import logsigmoid

from ..core import noise
from ..core.distribution import Distribution, Parameter, comparable, register_divergence
from ..core.parameters import Shape, TensorLike, as_count, as_tensors
from ..core.stock.inspection import like_of, support_of
from ..core.validation import require_shape
from .restaurant import ChineseRestaurant
from .sequences import draw_sequence, sequence_log_prob
from .supports import SticksAndAtoms


class DiscreteMeasure(NamedTuple):
    """The first `K` atoms of a draw from a Dirichlet process.

    Attributes:
        weights: of shape `(..., K)`. They sum to `1 - truncated_mass`.
        atoms: of shape `(..., K, *base.event_shape)`.
        truncated_mass: the weight of all later atoms, of shape `(...)`.
        log_weights: the logarithms of `weights`, finite where those underflow.
    """

    weights: Tensor
    atoms: Tensor
    truncated_mass: Tensor
    log_weights: Tensor


class DirichletProcess(Distribution):
    """A random discrete measure, by its first `K` atoms in stick-breaking order.

    Atom `k` is a draw from `base` with the weight `v_k (1 - v_1) ... (1 - v_(k-1))`, where each `v`
    is `Beta(1, alpha)`. A draw has one row for each atom: `logit(v_k)`, then the flattened atom.
    The density is of those numbers, which stay exact where the weights underflow. `unpack` gives
    the weights and the mass that was left out. There is `rsample` if `base` has it.

    Args:
        concentration: `alpha`, positive.
        base: any torch distribution.
        num_atoms: `K`.

    Example:
        >>> process = rv.DirichletProcess(2.0, torch.distributions.Normal(0.0, 1.0), 20)
        >>> measure = process.unpack(process.sample())
        >>> measure.atoms.shape, measure.weights.sum() + measure.truncated_mass
        (torch.Size([20]), tensor(1.0000))
        >>> process.expected_truncated_mass
        tensor(0.0003)
    """

    arg_constraints = {"concentration": stock.positive}
    concentration = Parameter()

    def __init__(
        self,
        concentration: TensorLike,
        base: torch.distributions.Distribution,
        num_atoms: int = 100,
        validate_args: bool | None = None,
    ) -> None:
        self._concentration, _ = as_tensors(concentration=concentration, base=like_of("base", base))
        self.base, self.num_atoms = base, as_count("num_atoms", num_atoms, 1)
        self.has_rsample = base.has_rsample
        super().__init__(
            {"concentration": self._concentration, "base": base, "num_atoms": self.num_atoms},
            (self.num_atoms, 1 + base.event_shape.numel()),
            validate_args,
            batch_shapes={"base": base.batch_shape},
        )

    @property
    def support(self) -> SticksAndAtoms:
        base = self.base
        return SticksAndAtoms(support_of(base), base.event_shape, len(base.batch_shape))

    @property
    def expected_truncated_mass(self) -> Tensor:
        """`(alpha / (alpha + 1))^K`, the mean weight of the atoms that a draw leaves out."""
        return self._expanded((-self.num_atoms * self._concentration.reciprocal().log1p()).exp())

    def unpack(self, value: TensorLike) -> DiscreteMeasure:
        """The weights, atoms and truncated mass of a draw."""
        _, value = self._align_with("value", value)
        require_shape("value", value, *self.event_shape)
        if self._validate_args:
            self._validate_sample(value)
        logits = value[..., 0]
        log_left = torch.nn.functional.pad(logsigmoid(-logits).cumsum(-1), (1, 0))
        log_weights = logsigmoid(logits) + log_left[..., :-1]
        atoms = value[..., 1:].reshape(logits.shape + self.base.event_shape)
        return DiscreteMeasure(log_weights.exp(), atoms, log_left[..., -1].exp(), log_weights)

    def restaurant(self, num_customers: int) -> ChineseRestaurant:
        """The law of which observations share an atom, with the measure integrated out."""
        law = ChineseRestaurant(self._concentration, num_customers, self._validate_args)
        return law.expand(self.batch_shape)

    def sample_observations(
        self, count: int, sample_shape: Shape = (), *, generator: Generator | None = None
    ) -> Tensor:
        """`count` observations of one random measure, by the Chinese restaurant scheme.

        Nothing is truncated. The shape is `sample_shape + batch_shape + (count,)`, then that of an
        atom.
        """
        restaurant = self.restaurant(as_count("count", count, 1))
        tables = restaurant.sample(sample_shape, generator=generator).long()
        with torch.no_grad():
            dishes = draw_sequence(self.base, tables.shape[:-1], count, self._like, generator)
        index = tables[(..., *[None] * len(self.base.event_shape))].expand_as(dishes)
        return dishes.gather(tables.dim() - 1, index)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        rows = (*shape, self.num_atoms)
        # -log(1 - v) is exponential with the rate alpha.
        length = noise.exponential(rows, self._like, generator) / self._concentration[..., None]
        logits = length + (-(-length).expm1()).log()
        atoms = draw_sequence(self.base, shape, self.num_atoms, logits, generator)
        return torch.cat([logits[..., None], atoms.reshape(*rows, self.event_shape[1] - 1)], -1)

    def _log_prob(self, value: Tensor) -> Tensor:
        alpha, logits = self._concentration, value[..., 0]
        sticks = logsigmoid(logits).sum(-1) + alpha * logsigmoid(-logits).sum(-1)
        atoms = sequence_log_prob(self.base, self.support.atoms(value))
        return self.num_atoms * alpha.log() + sticks + atoms


@register_divergence(DirichletProcess, DirichletProcess)
def _dirichlet_process_kl(p: DirichletProcess, q: DirichletProcess) -> Tensor:
    p, q, shape = comparable(p, q)
    ratio = q._concentration / p._concentration
    return (p.num_atoms * (ratio - 1 - ratio.log() + kl_divergence(p.base, q.base))).expand(shape)
