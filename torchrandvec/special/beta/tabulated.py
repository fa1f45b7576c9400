"""The maps of `BetaOdds` and their slopes, for many points that share a few pairs of shapes.

The points `s` from `-reach` to `reach` are cut into pieces of equal width in
`v = asinh(sharpness sinh(s))`, which follows the law's own scale near its mode and 1 far from it.
Each piece has a polynomial through the values at its knots. Beyond the reach the tails are powers
of `x` and of `1 - x` to rounding. So every size is fixed, and nothing is checked or read back from
a device.
"""

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from torch import Tensor
from torch.nn.functional import softplus

from ...core.backend.device import known_true, on_host
from ...core.backend.tables import Table
from ...core.cpu.blocks import fill_rows, map_rows
from . import pointwise
from .effort import Effort
from .intervals import Intervals, pick
from .log_odds import SIGNS, BetaOdds, sign_unless

# The inverse is a polynomial in `asinh(log_odds / _BEND)`, which is nearly linear in `v`.
_BEND = 4.0
_CELL_NODES = 12  # of the rule between two knots, enough for float32
_ROOTS, _WEIGHTS = legendre.leggauss(_CELL_NODES)
_NODES, _LOG_WEIGHTS = Table((_ROOTS + 1) / 2), Table(np.log(_WEIGHTS / 2))
_HOST_COST = 4  # the temporaries of a point that should stay in cache together


class _Grid:
    """The constants of one precision. Neighbouring pieces share a knot."""

    def __init__(self, reach: float, pieces: int, degree: int) -> None:
        self.reach, self.pieces, self.degree = reach, pieces, degree
        self.sinh_reach = float(np.sinh(reach))
        places = chebyshev.chebpts2(degree + 1)
        within = np.arange(-pieces // 2, pieces // 2)[:, None] + (places[:-1] + 1) / 2
        knots = np.append(within, pieces // 2)
        self.size, middle = len(knots), len(knots) // 2
        self.knots = Table(knots)
        # Each cell runs outwards from a knot to the next. The outermost two have no length here.
        starts = np.insert(knots, middle, 0)
        stops = np.r_[knots[0], knots[:middle], knots[middle + 1 :], knots[-1]]
        self.cells = Table(np.stack([starts, stops])[:, None])
        self.powers = Table(range(degree + 1))
        # Two steps, since their product would cancel: values to a series, and on to powers of
        # the distance from the centre of a piece of width 1.
        self.to_series = Table(np.linalg.inv(chebyshev.chebvander(places, degree)).T)
        rows = [
            np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, degree - k)) for k in range(degree + 1)
        ]
        self.to_powers = Table(np.array(rows) * 2.0 ** np.arange(degree + 1))

    def by_piece(self, values: Tensor) -> Tensor:
        return values.unfold(-1, self.degree + 1, self.degree)

    def polynomials(self, values: Tensor) -> Tensor:
        """`(..., knots) -> (..., pieces, powers)`."""
        return self.by_piece(values) @ self.to_series.like(values) @ self.to_powers.like(values)


_GRIDS = {torch.float32: _Grid(20.0, 96, 7), torch.float64: _Grid(36.0, 192, 14)}


def pays(points: int, pairs: int, effort: Effort) -> bool:
    """Whether a table for each pair of shapes is less work than the points one by one."""
    return 0 < pairs * _GRIDS[effort.dtype].size <= 2 * points


def evaluate(x: Tensor, a: Tensor, b: Tensor, effort: Effort, inverse: bool, count: int) -> Tensor:
    """`pointwise.evaluate` by tables, which are read in `effort.dtype`."""
    x = torch.broadcast_tensors(x, a, b)[0]
    a, b = torch.broadcast_tensors(a, b)
    tables = _Tables(a.reshape(-1, 1), b.reshape(-1, 1), effort, inverse, count)
    # Each pair of shapes gets a row of points, since a CPU vectorises only along the last axis.
    varying = [axis for axis in range(-a.dim(), 0) if a.shape[axis] > 1]
    front = list(range(len(varying)))
    moved = x.movedim(varying, front)
    points = moved.reshape(a.numel(), -1)

    def read(start: int, stop: int) -> Tensor:
        return tables.read(points[:, start:stop].contiguous()).movedim(-1, 0)

    cost = len(points) * (_HOST_COST if on_host(x) else 1)
    results = fill_rows(read, points.shape[1], cost, like=x).movedim(0, -1)
    return results.reshape(count, *moved.shape).movedim([1 + axis for axis in front], varying)


class _Tables:
    """The polynomials of a column of pairs of shapes, as `(power, pair * piece)`."""

    def __init__(self, a: Tensor, b: Tensor, effort: Effort, inverse: bool, count: int) -> None:
        self.grid = grid = _GRIDS[effort.dtype]
        self.a, self.b, self.effort, self.inverse, self.count = a, b, effort, inverse, count
        self.shapes = torch.stack([self.a, self.b])
        sizes = self.shapes.clamp_min(1)
        self.log_unit = torch.div(*sizes).log()
        self.sharpness = sizes.reciprocal().sum(0).rsqrt()
        self.width = (grid.sinh_reach * self.sharpness).asinh() / (grid.pieces / 2)
        middles = grid.pieces // 2, len(a) * grid.pieces, grid.pieces
        self.middle = torch.arange(*middles, dtype=torch.int32, device=a.device)[:, None]
        # The rounding of a running sum would show in float64, so there each knot is integrated
        # alone, as the slopes must be in any case.
        alone = count > 1 or effort.dtype == torch.float64
        if inverse or alone:
            knots = self._knots(grid.knots, self.sharpness, self.width)
        if alone:
            log_odds, *slopes = pointwise.evaluate(knots, a, b, effort, False, count)
            self.slopes = [_by_power(grid.polynomials(each), torch.float64) for each in slopes]
        else:
            columns = a, b, self.sharpness, self.width
            cost = _CELL_NODES * grid.size
            log_odds = map_rows(self._integrate, *columns, rows=len(a), row_elements=cost)
        self.edges = log_odds[:, :: grid.size - 1].T[..., None]
        if inverse:
            self._invert(knots, log_odds)
        else:
            self.values = _by_power(grid.polynomials(log_odds), effort.dtype)

    def read(self, x: Tensor) -> Tensor:
        """The results at a row of points for each pair, along a new first axis."""
        s = self._point(x) if self.inverse else x
        if self.inverse and self.count == 1:
            return s[None]
        near = s.abs() <= self.grid.reach
        all_near = known_true(lambda: near, s)
        place = self._place(s)
        log_odds = x if self.inverse else _horner(self.values, *place)
        if not (self.inverse or all_near):
            log_odds = torch.where(near, log_odds, self._far_log_odds(s))
        if self.count == 1:
            return log_odds.double()[None]
        slopes = [_horner(table, *place) for table in self.slopes]
        if not all_near:
            beyond = self._far_slopes(s, log_odds, slopes[1:])
            slopes = [torch.where(near, *pair) for pair in zip(slopes, beyond)]
        return torch.stack([s if self.inverse else log_odds.double(), *slopes])

    def _knots(self, places: Table, sharpness: Tensor, width: Tensor) -> Tensor:
        return ((places.like(width) * width).sinh() / sharpness).asinh()

    def _place(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The piece of each point, or of the nearer edge, and the distance from its centre."""
        dtype, half = self.effort.dtype, self.grid.pieces // 2
        position = _asinh(s.to(dtype).sinh().mul_(self.sharpness.to(dtype)))
        position = position.div_(self.width.to(dtype)).clamp_(-half, half)
        piece = position.floor().nan_to_num_(0.0).clamp_max_(half - 1)
        return piece.int().add_(self.middle), position.sub_(piece).sub_(0.5)

    def _integrate(self, a: Tensor, b: Tensor, sharpness: Tensor, width: Tensor) -> Tensor:
        """The log odds at the knots, from the masses between them.

        Both tails are sums of positive terms, and their ratio needs no normalising constant.
        """
        grid, law = self.grid, BetaOdds(a, b, self.effort)
        starts, stops = self._knots(grid.cells, sharpness, width).unbind()
        rising, falling = law.pulls(starts)
        limit = self.effort.cutoff / (rising - falling).abs()
        lengths = (stops - starts).clamp(-limit, limit)
        nodes = torch.addcmul(starts, lengths, _NODES.like(a)[:, None, None])
        terms = law.log_kernel(law.log_shares(nodes)) + _LOG_WEIGHTS.like(a)[:, None, None]
        # The mass beyond the reach is the density over the rate at which it falls.
        first, last = rising[:, :1].reciprocal(), falling[:, -1:].reciprocal()
        lengths = torch.cat([first, lengths[:, 1:-1].abs(), last], -1)
        masses = terms.logsumexp(0) + lengths.log()
        lower, upper = torch.stack([masses, masses.flip(-1)])[..., :-1].logcumsumexp(-1).unbind()
        return lower - upper.flip(-1)

    def _invert(self, knots: Tensor, log_odds: Tensor) -> None:
        """Fit each piece's points as a polynomial in the bent log odds, through the same knots."""
        grid = self.grid
        bent = grid.by_piece((log_odds / _BEND).asinh())
        centres, widths = (bent[..., 0] + bent[..., -1]) / 2, bent[..., -1] - bent[..., 0]
        places, points = (bent - centres[..., None]) / widths[..., None], grid.by_piece(knots)

        def fit(places: Tensor, points: Tensor) -> Tensor:
            powers = places[..., None] ** grid.powers.like(places)
            return torch.linalg.solve_ex(powers, points[..., None])[0][..., 0]

        fits = map_rows(fit, places, points, rows=len(knots), row_elements=grid.size * grid.degree)
        # Where tiny shapes leave a piece flat to rounding, every point of it is the quantile.
        flat = widths[..., None] < 1e-12
        fits = torch.where(flat, points[..., :1] * (grid.powers.like(fits) == 0), fits)
        self.values = _by_power(fits, self.effort.dtype)
        self.centres, self.scales = (
            centres.reshape(-1),
            widths.clamp_min(1e-12).reciprocal().view(-1),
        )
        self._pieces = Intervals(bent[..., 0])

    def _point(self, log_odds: Tensor) -> Tensor:
        s = _horner(self.values, *self._inverse_place(log_odds))
        below = log_odds < self.edges[0]
        far = below | (log_odds > self.edges[1])
        if known_true(lambda: ~far, far):
            return s.double()
        side = sign_unless(below, log_odds)
        depth = _softplus(side * log_odds).sub_(self._offset(below))
        outward = _inverse_softplus(depth.div_(torch.where(below, self.a, self.b)))
        return torch.where(far, outward.mul_(side).sub_(self.log_unit), s)

    def _inverse_place(self, log_odds: Tensor) -> tuple[Tensor, Tensor]:
        bent = _asinh(log_odds.clamp(*self.edges).div_(_BEND))
        index = self._pieces.locate(bent)
        return index, bent.sub_(pick(self.centres, index)).mul_(pick(self.scales, index))

    def _offset(self, below: Tensor) -> Tensor:
        """Beyond the reach, `-log(tail) = offset + shape softplus(side logit(x))`."""
        sides = -SIGNS.like(self.a)[:, None, None]
        edge = _softplus(sides * self.log_unit + self.grid.reach)
        offsets = torch.addcmul(_softplus(sides * self.edges), self.shapes, edge, value=-1)
        return torch.where(below, offsets[0], offsets[1])

    def _far_log_odds(self, s: Tensor) -> Tensor:
        below = s < 0
        side = sign_unless(below, s)
        depth = _softplus((s + self.log_unit).mul_(side)).mul_(torch.where(below, self.a, self.b))
        return _inverse_softplus(depth.add_(self._offset(below))).mul_(side)

    def _far_slopes(self, s: Tensor, log_odds: Tensor, shifts: list[Tensor]) -> list[Tensor]:
        """The slopes of the asymptote, from the `shifts` at the edge of the reach."""
        below = s < 0
        side, rate = sign_unless(below, s), torch.where(below, self.a, self.b)
        outward, edge = side * (s + self.log_unit), side * self.log_unit + self.grid.reach
        share, edge_share = outward.sigmoid(), edge.sigmoid()
        # The changes in the log shares of the shape that sets the rate, and of the other.
        own = (_softplus(edge) - _softplus(outward)) / rate
        other = (_softplus(-edge) - _softplus(-outward)) / (1 + rate)
        results = [rate * share / (side * log_odds).sigmoid()]
        for shift, is_own in zip(shifts, (below, ~below)):
            results.append((shift * edge_share + side * torch.where(is_own, own, other)) / share)
        return results


def _by_power(polynomials: Tensor, dtype: torch.dtype) -> Tensor:
    return polynomials.flatten(0, 1).T.to(dtype, memory_format=torch.contiguous_format, copy=True)


def _horner(table: Tensor, index: Tensor, place: Tensor) -> Tensor:
    total, place = pick(table[-1], index), place.to(table.dtype)
    for power in range(len(table) - 2, -1, -1):
        total = pick(table[power], index).addcmul_(total, place)
    return total


def _softplus(x: Tensor) -> Tensor:
    return softplus(x, threshold=40)


def _inverse_softplus(y: Tensor) -> Tensor:
    return y.neg().expm1_().neg_().log_().add_(y)


def _asinh(x: Tensor) -> Tensor:
    """With absolute accuracy near zero; it may overwrite `x`."""
    if not on_host(x):
        return x.asinh_()
    # torch does not vectorise `asinh`. What would overflow here is far beyond the reach.
    return x.square().add_(1).sqrt_().add_(x.abs()).log_().copysign_(x)
