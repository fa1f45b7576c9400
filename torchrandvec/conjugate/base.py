"""What the two conjugate priors share: Gaussian coefficients over an inverse Wishart covariance.

A value is `p` rows of coefficients `B` above the `q x q` covariance `C`. Given `C`, `B` is matrix
normal about `M`, with row precision `K` and column covariance `C`. A mean is the case `p = 1`.
"""

import math
from typing import NamedTuple, TypeVar

import torch
from torch import Generator, Size, Tensor

from ..core import constraints, linalg, noise
from ..core.distribution import Distribution, Parameter, comparable
from ..core.linalg import triangular
from ..core.linalg.distances import centre_of
from ..core.linalg.pairwise import score_pairs, side_by_side
from ..core.parameters import TensorLike, as_data, broadcast_shapes
from ..core.validation import require_shape, require_that, validating
from ..matrix.bartlett import bartlett_kl, log_normalizer, require_degrees
from ..matrix.inverse_wishart import InverseWishart, ratio_or_divergent
from .stats import GaussianStats

P = TypeVar("P", bound="ConjugatePrior")

LOG_2PI = math.log(2 * math.pi)


class State(NamedTuple):
    """A prior's parameters, with `loc` and the precision of the rows as its class holds them."""

    loc: Tensor
    precision: Tensor
    df: Tensor
    scale_tril: Tensor

    def to(self, dtype: torch.dtype) -> "State":
        return State(*(each if each.dtype == dtype else each.to(dtype) for each in self))


class ConjugatePrior(Distribution):
    """A subclass says how it holds `M` and `K`, and how data update them."""

    has_rsample = True

    df = Parameter()

    _loc: Tensor
    _precision: Tensor

    def _set_covariance(
        self, df: Tensor, name: str, scale: Tensor, validate_args: bool | None
    ) -> None:
        self._df, self._dim = df, self._loc.shape[-1]
        require_shape(name, scale, self._dim, self._dim)
        if validating(validate_args):
            require_degrees(df, self._dim)
        self._covariance = InverseWishart(df, **{name: scale}, validate_args=False)

    @classmethod
    def _from_state(cls: type[P], state: State) -> P:
        """The law with these parameters, unchecked."""
        raise NotImplementedError

    @staticmethod
    def _as_matrices(loc: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """`M`, and the lower factor of `K`."""
        raise NotImplementedError

    @classmethod
    def _coefficient_score(
        cls, value: Tensor, factor: Tensor, loc: Tensor, precision: Tensor
    ) -> Tensor:
        """The log density of the rows `value` given `C = L L'`, plus `p log det L`."""
        raise NotImplementedError

    def _scaled_rows(self, rows: Tensor) -> Tensor:
        """Independent `rows`, mixed to have precision `K` and moved to `M`."""
        raise NotImplementedError

    def _given_stats(self, stats: GaussianStats) -> State:
        """The posterior's parameters in float64."""
        raise NotImplementedError

    def _times(self: P, other: P, df: Tensor) -> State:
        """The float64 parameters of the product of two densities, whose `df` is given."""
        raise NotImplementedError

    @property
    def scale_matrix(self) -> Tensor:
        return self._expanded(self._covariance._scale_matrix, 2)

    @property
    def scale_tril(self) -> Tensor:
        return self._expanded(self._covariance._scale_tril, 2)

    @property
    def mean(self) -> Tensor:
        """Packed like a draw. The rows above the `d x d` covariance are NaN unless `df > d`."""
        loc = torch.where(self._df[..., None, None] > self._dim, self._matrices[0], torch.nan)
        return self._expanded(stacked(loc, self._covariance.mean), 2)

    @property
    def mode(self) -> Tensor:
        """The joint mode, packed like a draw."""
        power = self._df + (self._event_shape[0] + 1)
        covariance = self._covariance._scale_matrix / power[..., None, None]
        return self._expanded(stacked(self._matrices[0], covariance), 2)

    @property
    def variance(self) -> Tensor:
        excess = (self._df - self._dim - 1)[..., None, None]
        of_rows = linalg.invert_lower(self._matrices[1]).square().sum(-2)[..., None]
        spread = of_rows * linalg.diagonal(self._covariance._scale_matrix)[..., None, :]
        spread = torch.where(excess > -1, ratio_or_divergent(spread, excess), torch.nan)
        return self._expanded(stacked(spread, self._covariance.variance), 2)

    def entropy(self) -> Tensor:
        each_row = self._covariance._mean_log_diagonal().sum(-1) + self._dim / 2 * (1 + LOG_2PI)
        of_rows = self._rows * each_row - self._dim * linalg.half_log_det(self._matrices[1])
        return self._expanded((self._covariance._entropy() + of_rows).to(self._loc.dtype))

    def covariance_marginal(self) -> InverseWishart:
        """The law of the covariance alone."""
        factor = self._covariance._scale_tril
        law = InverseWishart(self._df, scale_tril=factor, validate_args=self._validate_args)
        return self._expand_to_own_batch(law)

    def conjugate_update(self: P, other: P) -> tuple[P, Tensor]:
        """The normalised product of two densities, and the log of its normaliser.

        `self.log_prob(x) + other.log_prob(x) == updated.log_prob(x) + log_normalizer`.
        """
        kind = next(cls for cls in type(self).__mro__ if ConjugatePrior in cls.__bases__)
        if not isinstance(other, kind):
            raise ValueError(
                f"other must be a {kind.__name__}, but got {type(other).__name__}; "
                "for data, use posterior"
            )
        law, other, _ = comparable(self, other)
        state = law._times(other, law._df.double() + other._df + (self._event_shape[0] + 1))
        updated = other._expand_to_own_batch(law._derived(state))
        log_normalizer = law._log_mass(state) - law._log_mass() - other._log_mass()
        return updated, updated._expanded(log_normalizer.to(law._loc.dtype))

    @property
    def _rows(self) -> int:
        return self._event_shape[0] - self._dim

    @property
    def _state(self) -> State:
        return State(self._loc, self._precision, self._df, self._covariance._scale_tril)

    @property
    def _matrices(self) -> tuple[Tensor, Tensor]:
        return self._as_matrices(self._loc, self._precision)

    def _read(self: P, **data: TensorLike | None) -> tuple[P, dict[str, Tensor]]:
        """This law in the dtype and on the device of results, and the data with all its digits."""
        law, given = self, {name: value for name, value in data.items() if value is not None}
        for name, value in given.items():
            if isinstance(value, Tensor):
                law = law._align_with(name, value)[0]
        (_, *tensors), dtype = as_data(**{"the parameters": law._like}, **given)
        return (law if dtype == law._like.dtype else law._widened()), dict(zip(given, tensors))

    def _meeting(self: P, stats: GaussianStats, **others: TensorLike | None) -> P:
        """This law in the dtype and on the device of results from `stats`."""
        for name, value in others.items():
            if value is not None:
                raise ValueError(f"{name} must be None when the data is a GaussianStats")
        centre = stats._moments.centre
        if stats._dtype == self._like.dtype and centre.device == self._like.device:
            return self
        return self._align_with("data", centre.new_empty(0, dtype=stats._dtype))[0]

    def _checked(self, state: State) -> State:
        if self._validate_args:
            factored = state.scale_tril[..., -1, -1] > 0
            require_that("the posterior scale", state.scale_tril, factored, "positive definite")
        return state

    def _derived(self: P, state: State) -> P:
        law = self._from_state(self._checked(state).to(self._loc.dtype))
        law._validate_args = self._validate_args
        return self._expand_to_own_batch(law)

    def _updated_with_evidence(self: P, stats: GaussianStats) -> tuple[P, Tensor]:
        state = self._given_stats(stats)
        constant = self._dim / 2 * LOG_2PI * stats._moments.count
        evidence = self._log_mass(state) - self._log_mass() - constant
        posterior = self._derived(state)
        return posterior, posterior._expanded(evidence.to(self._loc.dtype))

    def _log_mass(self, state: State | None = None) -> Tensor:
        """The log normaliser of this law, or of a float64 `state` from before any rounding."""
        loc, precision, df, scale_tril = state or self._state.to(torch.float64)
        of_rows = linalg.half_log_det(self._as_matrices(loc, precision)[1])
        of_covariance = log_normalizer(df, -linalg.half_log_det(scale_tril), self._dim)
        return of_covariance + self._dim * (self._rows / 2 * LOG_2PI - of_rows)

    def _expected_score(self, distance: Tensor, leverage: Tensor) -> Tensor:
        """`E log N(y | m, C)` for each row, if `m` has covariance `leverage C` about its centre.

        `distance` is the squared distance of `y` from that centre under the scale.
        """
        half_log_det = self._covariance._mean_log_diagonal().sum(-1, keepdim=True)
        constant = (half_log_det + self._dim / 2 * LOG_2PI).to(self._loc.dtype)
        cost = constant.add(leverage, alpha=self._dim / 2)
        score = torch.addcmul(-cost, self._df[..., None], distance, value=-0.5)
        shapes = {"data": score.shape[:-1], "the distribution": self._batch_shape}
        return score.expand(*broadcast_shapes(shapes), -1)

    @property
    def _temporaries(self) -> int:  # type: ignore[override]
        return triangular.temporaries(self._dim)

    @property
    def _numbers_per_draw(self) -> int:
        extra = (self._rows - 1) * self._dim
        return self._parameter_shape.numel() * (triangular.work_per_matrix(self._dim) + extra)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        factor = self._covariance._draw_factor(shape, generator)
        z = noise.normal((self._rows, self._dim, *shape), factor, generator)
        rows = self._scaled_rows(triangular.times_rows(factor, z.movedim((0, 1), (-2, -1))))
        return stacked(rows, triangular.gram(factor))

    def _in_support_if_finite(self, value: Tensor) -> bool:
        return constraints.symmetric.surely_holds(value[..., self._rows :, :])

    def _log_prob(self, value: Tensor) -> Tensor:
        tensors, shapes = (value, *self._state), (value.shape[:-2], self._parameter_shape)
        if not linalg.crossed(*shapes):
            return self._score(*tensors)
        cost = self._event_shape.numel()
        return score_pairs(self._score_terms, self._score, *tensors, shapes=shapes, cost=cost)

    @classmethod
    def _score(
        cls, value: Tensor, loc: Tensor, precision: Tensor, df: Tensor, scale_tril: Tensor
    ) -> Tensor:
        rows, factor = _rows_and_factor(value)
        of_covariance = InverseWishart._factor_score(factor, df, scale_tril, value.shape[-2] + 1)
        return of_covariance + cls._coefficient_score(rows, factor, loc, precision)

    @classmethod
    def _score_terms(
        cls, value: Tensor, loc: Tensor, precision: Tensor, df: Tensor, scale_tril: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`_score` is linear in `inverse(C)`, `B inverse(C)` and `B inverse(C) B'`."""
        rows, factor = _rows_and_factor(value)
        loc, root = cls._as_matrices(loc, precision)
        (count, dim), precision = loc.shape[-2:], root @ root.mT
        typical = df[..., None] / scale_tril.square().sum(-1)  # of the inverse covariance
        weights = linalg.diagonal(precision)[..., None] * typical[..., None, :]
        centre = centre_of(loc.flatten(-2), weights.flatten(-2)).view(count, dim)
        rows, loc = rows - centre, loc - centre
        inverse, *others = InverseWishart._features(factor)
        pulled, moved = rows @ inverse.unflatten(-1, (dim, dim)), precision @ loc
        features = side_by_side(
            inverse, *others, pulled.flatten(-2), (pulled @ rows.mT).flatten(-2)
        )
        constant = dim * (linalg.half_log_det(root) - count / 2 * LOG_2PI)
        of_loc = side_by_side(
            (loc.mT @ moved).flatten(-2) / -2, df.new_zeros(1), constant[..., None]
        )
        shared = InverseWishart._coefficients(df, scale_tril, count + dim + 1) + of_loc
        return features, side_by_side(shared, moved.flatten(-2), precision.flatten(-2) / -2)


def stacked(rows: Tensor, covariance: Tensor) -> Tensor:
    """`rows` above `covariance`; their batch axes broadcast."""
    shape = broadcast_shapes(
        {"the first part": rows.shape[:-2], "covariance": covariance.shape[:-2]}
    )
    return torch.cat([rows.expand(*shape, -1, -1), covariance.expand(*shape, -1, -1)], -2)


def _rows_and_factor(value: Tensor) -> tuple[Tensor, Tensor]:
    rows, covariance = value.split([value.shape[-2] - value.shape[-1], value.shape[-1]], -2)
    return rows, triangular.cholesky(covariance)


def conjugate_kl(p: ConjugatePrior, q: ConjugatePrior) -> Tensor:
    """KL(p || q) within one family."""
    p, q, shape = comparable(p, q)
    first, second = p._state.to(torch.float64), q._state.to(torch.float64)
    (ours, our_root), (theirs, root) = (p._as_matrices(*each[:2]) for each in (first, second))
    ratio = linalg.solve_triangular(our_root, root, upper=False)
    spread = linalg.sum_of_squares(ratio) - p._rows - 2 * linalg.half_log_det(ratio)
    gap = linalg.solve_triangular(first.scale_tril, (ours - theirs).mT @ root, upper=False)
    of_rows = (p._dim * spread + first.df * linalg.sum_of_squares(gap)) / 2
    return (bartlett_kl(p._covariance, q._covariance) + of_rows.to(p._loc.dtype)).expand(shape)
