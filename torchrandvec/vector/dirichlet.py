"""The Dirichlet distribution and its marginals."""

import operator

import pyro.distributions
import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core.backend.derivatives import attach_slopes
from ..core.backend.device import known_true
from ..core.distribution import (
    Distribution,
    Parameter,
    comparable,
    once_per_call,
    register_divergence,
)
from ..core.linalg import row_sums
from ..core.linalg.block_scores import score_in_blocks
from ..core.linalg.log_sums import cancels_safely, log_weights, weighted_logs
from ..core.noise import gamma
from ..core.parameters import Shape, TensorLike, as_tensors
from ..core.validation import require, require_shape
from ..special.multigamma import multigamma_remainder, multigamma_remainder_slope
from .dirichlet_slope import weight_slope
from .supports import RoundedSimplex
from .weights import shares, sum_of_others

# Above this total, rounding in the sum of a point's coordinates would show in the textbook formula.
_ROUNDING_SHOWS_FROM = 1000.0


class Dirichlet(Distribution, pyro.distributions.Dirichlet):
    """The law on the simplex with density proportional to `prod(x_j^(a_j - 1))`.

    A draw normalises the logarithms of gamma draws, so it is right at tiny concentrations, where
    the gamma draws themselves underflow. A coordinate below the dtype's smallest normal number is
    returned as that number, which keeps `log_prob` finite.

    Args:
        concentration: the positive `a`, of shape `(..., d)`.

    Example:
        >>> law = rv.Dirichlet([1.0, 2.0, 5.0])
        >>> law.mean, law.marginal(1).concentration0
        (tensor([0.1250, 0.2500, 0.6250]), tensor(6.))
    """

    arg_constraints = {"concentration": stock.independent(stock.positive, 1)}
    support = stock.simplex
    has_rsample = True

    concentration = Parameter(1)

    def __init__(self, concentration: TensorLike, validate_args: bool | None = None) -> None:
        (self._concentration,) = as_tensors(concentration=concentration)
        require_shape("concentration", self._concentration, "d")
        arguments = {"concentration": self._concentration}
        super().__init__(arguments, self._concentration.shape[-1:], validate_args)

    @property
    def mean(self) -> Tensor:
        return self._result(shares(self._concentration))

    @property
    def mode(self) -> Tensor:
        """As in torch, a point of the boundary if some concentration is at most 1.

        If none exceeds 1, it is the vertex of the largest.
        """
        a = self._concentration
        excess = (a - 1).clamp_min(0)
        vertex = torch.arange(a.shape[-1], device=a.device) == a.argmax(-1, keepdim=True)
        return self._result(shares(torch.where((a <= 1).all(-1, keepdim=True), vertex, excess)))

    @property
    def variance(self) -> Tensor:
        mean = shares(self._concentration)
        total = self._concentration.double().sum(-1, keepdim=True)
        return self._result(mean * sum_of_others(mean) / (total + 1))

    def entropy(self) -> Tensor:
        a, dim = self._concentration.double(), self.event_shape[0]
        total = a.sum(-1)
        each = _remainder(a) - (a - 1) * _remainder_slope(a) + shares(a).log()
        entropy = each.sum(-1) - _remainder(total) + (total - dim) * _remainder_slope(total)
        return self._expanded(entropy.to(self._like.dtype))

    def marginal(self, j: int) -> "Beta":
        """The Beta law of coordinate `j`."""
        dim = self.event_shape[0]
        if dim < 2:
            raise ValueError("a Beta marginal needs at least 2 coordinates, but got 1")
        try:
            j = range(dim)[operator.index(j)]
        except (TypeError, IndexError):
            raise ValueError(
                f"j must be an integer between {-dim} and {dim - 1}, but got {j!r}"
            ) from None
        others = self._expanded(sum_of_others(self._concentration)[..., j])
        return Beta(self.concentration[..., j], others, validate_args=self._validate_args)

    def _validate_sample(self, value: Tensor) -> None:
        require("value", value, RoundedSimplex())

    def _result(self, vector: Tensor) -> Tensor:
        return self._expanded(vector.to(self._like.dtype), 1)

    @once_per_call
    def _density_terms(self) -> tuple[Tensor, Tensor, bool]:
        """The concentration in float64, a log constant, and whether the textbook form is exact.

        If not, the constant is the log density at the mean. Gradients through the first two nearly
        cancel, so they must meet before they are rounded.
        """
        a = self._concentration.double()
        total = a.sum(-1)
        if cancels_safely(total, self._like.dtype):
            return a, total.lgamma() - a.lgamma().sum(-1), True
        return a, _remainder(total) - (_remainder(a) + shares(a).log()).sum(-1), False

    @property
    def _numbers_per_density(self) -> int:
        return self._parameter_shape.numel() + self.event_shape[0]

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        a, shape = self._concentration.detach(), shape + self.event_shape
        if known_true(lambda: a >= 1, a):  # no draw can underflow, so none needs rescaling
            weights = gamma.gamma(a, shape, generator)
        else:
            logs = gamma.log_gamma(a, shape, generator)
            weights = (logs - logs.amax(-1, keepdim=True)).exp()
        weights = attach_slopes(weights, (self._concentration, weight_slope))
        return (weights / row_sums(weights)[..., None]).clamp_min(torch.finfo(a.dtype).tiny)

    def _log_prob(self, value: Tensor) -> Tensor:
        (a, constant, is_textbook), x = self._density_terms, value.double()
        if is_textbook:
            kernel = _textbook_kernel(x, a)
        else:
            kernel = score_in_blocks(_centred_kernel, self._parameter_shape, x, a)
        return (kernel + constant).to(value.dtype)


def _textbook_kernel(x: Tensor, a: Tensor) -> Tensor:
    kernel, weight = weighted_logs(a - 1, log_weights(x), signed=True), _rounding_weight(a)
    if known_true(lambda: weight == 0, weight):
        return kernel
    return kernel - weight * (row_sums(x) - 1)


def _centred_kernel(x: Tensor, a: Tensor) -> Tensor:
    """Relative to that at the mean, so that no term is of size `a log a`."""
    mean = shares(a)
    ratio = x / mean
    kernel = weighted_logs(a - 1, log_weights(ratio), signed=True)
    return kernel - _rounding_weight(a) * row_sums(mean * (ratio - 1))


def _rounding_weight(a: Tensor) -> Tensor:
    """That of `sum(x) - 1`, a term that is zero on the simplex and cancels a point's rounding."""
    total = a.sum(-1)
    return torch.where(total > _ROUNDING_SHOWS_FROM, total, 0)


class Beta(pyro.distributions.Beta):
    """Pyro's Beta law, drawn as a `Dirichlet` coordinate and so right at tiny concentrations."""

    def sample(self, sample_shape: Shape = (), *, generator: Generator | None = None) -> Tensor:
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)

    def rsample(self, sample_shape: Shape = (), *, generator: Generator | None = None) -> Tensor:
        pair = torch.stack([self.concentration1, self.concentration0], -1)
        x = Dirichlet(pair, validate_args=False).rsample(sample_shape, generator=generator)[..., 0]
        return x.clamp_max(1 - torch.finfo(x.dtype).eps / 2)


def _remainder(a: Tensor) -> Tensor:
    """`lgamma(a) - (a log a - a)`. The terms left out cancel in every formula here."""
    return multigamma_remainder(a, 1)


def _remainder_slope(a: Tensor) -> Tensor:
    return multigamma_remainder_slope(a, 1)


@register_divergence(Dirichlet, Dirichlet)
def _dirichlet_kl(p: Dirichlet, q: Dirichlet) -> Tensor:
    def gap(a: Tensor, b: Tensor) -> Tensor:
        return _remainder(b) - _remainder(a) + (a - b) * _remainder_slope(a)

    p, q, shape = comparable(p, q)
    a, b = p._concentration.double(), q._concentration.double()
    ratio = shares(a) / shares(b)
    divergence = (gap(a, b) + b * (ratio - 1 - ratio.log())).sum(-1) - gap(a.sum(-1), b.sum(-1))
    return divergence.to(p._like.dtype).expand(shape)
