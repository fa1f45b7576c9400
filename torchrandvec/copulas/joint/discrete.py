"""The probability that a copula gives to the cell of a discrete value, in float64."""

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from ...core import noise
from ...core.validation import require_that
from ...special.tails import Tails, log_complement
from ..base import Copula
from ..conditional import ConditionalCopula
from ..cube import CubeDistribution, join, join_tails, pick, slice_tails
from ..rotated import flip_tails

_FACE = 690.0  # log odds that stand for a face of the cube
# A sum over corners that is smaller than this, against its largest term, has under five digits.
_RESOLUTION = 1e-10


def require_tractable(copula: CubeDistribution, discrete: tuple[int, ...]) -> None:
    """Raise unless the cell's probability needs no integral in more than one dimension."""
    if len(discrete) > 1 and not (isinstance(copula, Copula) and copula.event_shape == (2,)):
        raise NotImplementedError(
            "log_prob with discrete marginals is the probability of a rectangle, which is provided "
            "for one discrete coordinate among any number of continuous ones, or for two "
            f"coordinates in all, but coordinates {list(discrete)} are discrete; sampling works"
        )


def log_interval(copula: CubeDistribution, j: int, low: Tensor, log_odds: Tensor) -> Tensor:
    """The density of the coordinates other than `j`, times the chance of an interval for `j`.

    `log_odds` has shape `(..., d)`, and the interval runs from the log odds `low` to its entry `j`.
    """
    ordered, known, log_density = _with_last(copula, j, log_odds)
    high = log_odds[..., j]
    if ordered._dim > 1:
        others = ordered._marginal(tuple(range(ordered._dim - 1)))
        log_density = log_density + others._log_prob_tails(Tails.of_log_odds(known))
        low, high = (_conditional(ordered, known, end) for end in (low, high))
    return log_density + _log_between(low, high)


def draw_in_interval(
    copula: CubeDistribution, j: int, low: Tensor, log_odds: Tensor, generator: Generator | None
) -> Tensor:
    """The log odds of coordinate `j`, drawn given the others and the interval of `log_interval`."""
    ordered, known, _ = _with_last(copula, j, log_odds)
    ends = torch.stack([_conditional(ordered, known, end) for end in (low, log_odds[..., j])])
    share = noise.uniform(ends.shape[1:], ends, generator)
    weights = torch.stack([share.log(), torch.log1p(-share)])
    lower, upper = ((side + weights).logsumexp(0)[..., None] for side in Tails.of_log_odds(ends))
    point = Tails.of_log_odds(join(known, torch.zeros_like(lower)))
    innovations = join_tails(slice_tails(ordered._rosenblatt(point), 0, -1), Tails(lower, upper))
    return ordered._inverse_rosenblatt(innovations).log_odds[..., -1]


def _with_last(copula: CubeDistribution, j: int, log_odds: Tensor) -> tuple[Copula, Tensor, Tensor]:
    """The copula with `j` moved last, the log odds before it, and a term of the log density.

    The given coordinates of a conditional law join the others.
    The term divides by their density.
    """
    known = torch.cat([log_odds[..., :j], log_odds[..., j + 1 :]], -1)
    order = (*(i for i in range(log_odds.shape[-1]) if i != j), j)
    log_density = log_odds.new_zeros(())
    if isinstance(copula, ConditionalCopula):
        order = copula.index + tuple(copula._free[i] for i in order)
        known, log_density = join(copula._tails.log_odds, known), -copula._log_prob_of_given
        copula = copula.copula
    assert isinstance(copula, Copula)
    return copula._marginal(order), known, log_density


def _log_between(low: Tensor, high: Tensor) -> Tensor:
    """The logarithm of the difference of two probabilities, from their log odds."""
    gap = torch.where(low < high, low - high, 0.0)
    return logsigmoid(high) + logsigmoid(-low) + log_complement(gap)


def log_rectangle(copula: Copula, low: Tensor, high: Tensor, value: Tensor | None) -> Tensor:
    """The log probability of a rectangle of a bivariate copula, from the log odds of its sides.

    One that rounding swamps gives NaN, or if the `value` to blame is given, a `ValueError`.
    """
    ends = torch.stack(torch.broadcast_tensors(low, high)).clamp(-_FACE, _FACE)
    ends = ends.expand(2, *torch.broadcast_shapes(ends.shape[1:], (*copula.batch_shape, 2)))
    first, second = pick(ends[..., 0], (0, 0, 1, 1), 0), pick(ends[..., 1], (0, 1, 0, 1), 0)
    corners = Tails.of_log_odds(torch.stack([first, second], -1))
    quadrants = torch.stack(
        [
            (-1) ** len(flip) * copula._rotated_cdf(flip, flip_tails(corners, flip), 8).value
            for flip in ((), (0, 1), (0,), (1,))
        ]
    )
    # Counting from the emptiest corner of the square keeps the terms small.
    size, best = quadrants.detach().abs().amax(1).min(0)
    terms = quadrants.gather(0, best.expand(1, 4, *best.shape))[0]
    mass = terms[0] - terms[1] - terms[2] + terms[3]
    empty = (low >= high).any(-1)
    resolved = (mass > _RESOLUTION * size) | empty
    if value is not None:
        expected = "likely enough under the copula for its probability to outlast rounding"
        require_that("value", value.expand(ends.shape[1:]), resolved, expected)
    return torch.where(empty, -math.inf, torch.where(resolved, mass, math.nan).log())


def _conditional(copula: Copula, known: Tensor, last: Tensor) -> Tensor:
    """The log odds of the last coordinate's probability, given the others."""
    face = last.isinf()
    point = join(known, torch.where(face, 0.0, last)[..., None])
    return torch.where(face, last, copula._rosenblatt(Tails.of_log_odds(point)).log_odds[..., -1])
