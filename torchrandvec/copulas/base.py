"""What every copula shares."""

from torch import Generator, Size, Tensor

from ..core import constraints
from ..core.distribution import Distribution
from ..special.tails import Tails


class CubeDistribution(Distribution):
    """A law on the open unit cube: a copula, or some of its coordinates given the others.

    A probability near 1 has lost its tail, so each law also draws and scores `Tails`, the
    logarithms of `u` and of `1 - u`. Neither hook validates or works in blocks.
    """

    support = constraints.open_unit_cube
    has_rsample = True

    def _draw_tails(self, shape: Size, generator: Generator | None) -> Tails:
        """Reparameterised draws of shape `shape + event_shape`, as `_draw` gives them."""
        raise NotImplementedError

    def _log_prob_tails(self, tails: Tails) -> Tensor:
        """The log density from the unexpanded parameters, as `_log_prob` gives it."""
        raise NotImplementedError

    def _condition_tails(self, index: tuple[int, ...], tails: Tails) -> "CubeDistribution":
        """The law of the other coordinates, in rising order, given those in `index`.

        `index` holds `k` distinct coordinates from `range(d)`, with `0 < k < d`, and `tails` has
        shape `(..., k)`. Its leading axes broadcast into the batch shape of the result.
        """
        raise NotImplementedError


class Copula(CubeDistribution):
    """A law on the open unit cube whose every coordinate is uniform."""
