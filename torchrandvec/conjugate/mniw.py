"""The matrix-normal-inverse-Wishart distribution, conjugate to multivariate regression."""

import torch
from torch import Tensor
from torch.distributions import constraints as stock

from ..core import constraints, linalg
from ..core.calls import public_call
from ..core.constraints.covariances import CoefficientsAndCovariance
from ..core.distribution import Parameter, register_divergence
from ..core.linalg.pairwise import side_by_side
from ..core.parameters import TensorLike, as_tensors, broadcast_shapes, exactly_one
from ..core.validation import require_finite, require_shape, require_that
from ..matrix.student import MatrixStudentT
from ..vector import MultivariateStudentT
from .base import LOG_2PI, ConjugatePrior, State, conjugate_kl, stacked
from .stats import GaussianStats

Regressors = TensorLike | GaussianStats


class MatrixNormalInverseWishart(ConjugatePrior):
    """The conjugate prior of the regression `y = x B + noise`, with `p` inputs and `q` outputs.

    The noise has `covariance ~ InverseWishart(df, S)`, and `B` is matrix normal about `loc`, with
    row precision `K` and that column covariance. A draw is packed into one `(p + q, q)` tensor,
    `B` above the covariance; `unpack` separates them.

    Args:
        loc: the centre of `B`, of shape `(..., p, q)`.
        row_precision: `K`, of shape `(..., p, p)`. It counts like `x'x` of earlier rows.
        df: the degrees of freedom, above `q - 1`.
        scale_matrix: `S`, of shape `(..., q, q)`.
        scale_tril: the lower factor of `S`, in its place.
        row_precision_tril: the lower factor of `K`, if `row_precision` is None.

    Example:
        >>> prior = rv.MatrixNormalInverseWishart(torch.zeros(2, 1), torch.eye(2), 3, [[1.0]])
        >>> posterior = prior.posterior([[1, -1], [1, 0], [1, 1]], [[1], [4], [7]])
        >>> posterior.loc.T
        tensor([[3., 2.]])
        >>> coefficients, covariance = posterior.unpack(posterior.rsample())
    """

    arg_constraints = {
        "loc": stock.independent(stock.real, 2),
        "row_precision": constraints.positive_definite,
        "row_precision_tril": constraints.lower_cholesky,
        "df": stock.positive,
        "scale_matrix": constraints.positive_definite,
        "scale_tril": constraints.lower_cholesky,
    }

    loc = Parameter(2)

    def __init__(
        self,
        loc: TensorLike,
        row_precision: TensorLike | None,
        df: TensorLike,
        scale_matrix: TensorLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
        *,
        row_precision_tril: TensorLike | None = None,
    ) -> None:
        row_name, row = exactly_one(
            row_precision=row_precision, row_precision_tril=row_precision_tril
        )
        name, scale = exactly_one(scale_matrix=scale_matrix, scale_tril=scale_tril)
        given = {"loc": loc, row_name: row, "df": df, name: scale}
        tensors = dict(zip(given, as_tensors(**given)))
        self._loc, row, df, scale = tensors.values()
        require_shape("loc", self._loc, "p", "q")
        p, q = self._loc.shape[-2:]
        require_shape(row_name, row, p, p)
        self._precision = row if row_precision is None else linalg.cholesky(row)
        self._set_covariance(df, name, scale, validate_args)
        factors = {row_name: self._precision, name: self._covariance._scale_tril}
        super().__init__(
            {"row_precision": None, **tensors}, (p + q, q), validate_args, factors=factors
        )

    @stock.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> stock.Constraint:
        return CoefficientsAndCovariance(self._rows)

    @staticmethod
    def pack(coefficients: TensorLike, covariance: TensorLike) -> Tensor:
        """Join `(..., p, q)` coefficients and a `(..., q, q)` covariance into one value."""
        coefficients, covariance = as_tensors(coefficients=coefficients, covariance=covariance)
        require_shape("coefficients", coefficients, "p", "q")
        require_shape("covariance", covariance, coefficients.shape[-1], coefficients.shape[-1])
        return stacked(coefficients, covariance)

    @staticmethod
    def unpack(value: TensorLike) -> tuple[Tensor, Tensor]:
        """The coefficients and the covariance in a packed value, as views."""
        (value,) = as_tensors(value=value)
        if value.dim() < 2 or not 0 < value.shape[-1] < value.shape[-2]:
            raise ValueError(f"value must have shape (..., p + q, q), but got {tuple(value.shape)}")
        return value[..., : -value.shape[-1], :], value[..., -value.shape[-1] :, :]

    @property
    def row_precision(self) -> Tensor:
        return self._expanded(linalg.outer_square(self._precision), 2)

    @property
    def row_precision_tril(self) -> Tensor:
        return self._expanded(self._precision, 2)

    def coefficient_marginal(self) -> MatrixStudentT:
        """The law of the coefficients alone."""
        rows = linalg.factor_of_rows(linalg.invert_lower(self._precision.double()).mT)
        law = MatrixStudentT(
            self._df - (self._dim - 1),
            self._loc,
            row_scale_tril=rows.to(self._loc.dtype),
            col_scale_tril=self._covariance._scale_tril,
            validate_args=self._validate_args,
        )
        return self._expand_to_own_batch(law)

    def predictive(self, x: TensorLike) -> MultivariateStudentT:
        """The law of `y` for each row of `x`, with the parameters integrated out.

        For `x` of shape `(..., m, p)` the batch shape ends in `m`; a single row adds no axis.
        Each row's law is a marginal: two rows share the parameters, and so are dependent.
        """
        law, data = self._read(x=x)
        require_shape("x", data["x"], self._rows)
        single = data["x"].dim() == 1
        loc, leverage = law._fitted(data["x"][None] if single else data["x"])
        df = (law._df - (self._dim - 1))[..., None]
        stretch = ((1 + leverage) / df).sqrt()[..., None, None]
        factor = law._covariance._scale_tril[..., None, :, :] * stretch
        loc, shape = loc.to(df.dtype), (*self._batch_shape, 1)
        if single:
            df, loc, factor, shape = df[..., 0], loc[..., 0, :], factor[..., 0, :, :], shape[:-1]
        result = MultivariateStudentT(df, loc, factor, validate_args=self._validate_args)
        return result.expand(broadcast_shapes({"x": result.batch_shape, "the distribution": shape}))

    def posterior(
        self, x: Regressors, y: TensorLike | None = None, weights: TensorLike | None = None
    ) -> "MatrixNormalInverseWishart":
        """The law after seeing inputs `x`, `(..., n, p)`, and outputs `y`, `(..., n, q)`.

        `weights`, of shape `(..., n)`, count each row that many times. In place of all three,
        pass the `GaussianStats` of the rows `[x, y]`.
        """
        law, stats = self._summarized(x, y, weights)
        return law._derived(law._given_stats(stats))

    def log_marginal_likelihood(
        self, x: Regressors, y: TensorLike | None = None, weights: TensorLike | None = None
    ) -> Tensor:
        """The log density of `y` given `x`, with the parameters integrated out."""
        return self._observe(x, y, weights)[1]

    def expected_log_likelihood(self, x: TensorLike, y: TensorLike) -> Tensor:
        """The mean, under this law, of each row's Gaussian log density; of shape `(..., n)`."""
        law, data = self._read(x=x, y=y)
        x, y = law._paired(data["x"], data["y"])
        if self._validate_args:
            require_finite("y", y)
        loc, leverage = law._fitted(x)
        scale_tril = law._covariance._scale_tril[..., None, :, :]
        distance = linalg.mahalanobis(scale_tril, (y - loc).to(leverage.dtype))
        return law._expected_score(distance, leverage)

    @public_call
    def _observe(
        self, x: Regressors, y: TensorLike | None, weights: TensorLike | None
    ) -> tuple["MatrixNormalInverseWishart", Tensor]:
        law, stats = self._summarized(x, y, weights)
        return law._updated_with_evidence(stats)

    def _fitted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`x loc` and `x' inverse(K) x` for each row. Both cancel for uncentred inputs."""
        broadcast_shapes({"x": x.shape[:-2], "the distribution": self._batch_shape})
        if self._validate_args:
            require_finite("x", x)
        x = x.double()
        leverage = linalg.mahalanobis(self._precision.double()[..., None, :, :], x)
        return linalg.matmul(x, self._loc.double()), leverage.to(self._loc.dtype)

    def _paired(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if x.shape == y.shape == (0,):  # an empty list has no second axis
            x, y = x.reshape(0, self._rows), y.reshape(0, self._dim)
        for name, value, width in (("x", x, self._rows), ("y", y, self._dim)):
            if value.dim() < 2 or value.shape[-1] != width:
                raise ValueError(
                    f"{name} must have shape (..., n, {width}), but got {tuple(value.shape)}"
                )
        if x.shape[-2] != y.shape[-2]:
            raise ValueError(
                f"x and y must have as many rows, but got {x.shape[-2]} and {y.shape[-2]}"
            )
        broadcast_shapes(
            {"x": x.shape[:-2], "y": y.shape[:-2], "the distribution": self._batch_shape}
        )
        return x, y

    def _summarized(
        self, x: Regressors, y: TensorLike | None, weights: TensorLike | None
    ) -> tuple["MatrixNormalInverseWishart", GaussianStats]:
        if isinstance(x, GaussianStats):
            return self._meeting(x, y=y, weights=weights), x
        if y is None:
            raise ValueError("y must be given, unless x is the GaussianStats of the rows [x, y]")
        law, data = self._read(x=x, y=y, weights=weights)
        x, y = law._paired(data["x"], data["y"])
        if self._validate_args:
            require_finite("x", x)
            require_finite("y", y)
        shape = broadcast_shapes({"x": x.shape[:-1], "y": y.shape[:-1]})
        rows = torch.cat([x.expand(*shape, -1), y.expand(*shape, -1)], -1)
        return law, GaussianStats.from_data(
            rows, data.get("weights"), validate_args=law._validate_args
        )

    def _given_stats(self, stats: GaussianStats) -> State:
        """One factorisation of the joint scatter, where this law counts as the identity."""
        moments, state = stats._moments, self._state.to(torch.float64)
        moments.require_match("the prior", self._event_shape[0], self._batch_shape, "p + q")
        scatter, mean = moments.about_origin()
        whitener = _whitener(state)
        within = linalg.identity_like(scatter) + linalg.symmetrize(whitener @ scatter @ whitener.mT)
        joint = linalg.cholesky_plus_outer(within, linalg.matvec(whitener, mean), moments.count)
        if self._validate_args:
            expected = "semidefinite, and not singular to 16 digits beside the prior"
            require_that("the scatter of [x, y]", scatter, joint[..., -1, -1] > 0, expected)
        return _unwhitened(state, joint, state.df + moments.count)

    def _times(self, other: "MatrixNormalInverseWishart", df: Tensor) -> State:
        state = self._state.to(torch.float64)
        loc, root, _, scale_tril = other._state.to(torch.float64)
        whitener = _whitener(state._replace(loc=state.loc - loc))
        of_x, of_y = whitener.split([self._rows, self._dim], -1)
        rows = side_by_side(linalg.identity_like(whitener), of_x @ root, of_y @ scale_tril)
        return _unwhitened(state, linalg.factor_of_rows(rows), df)

    @classmethod
    def _from_state(cls, state: State) -> "MatrixNormalInverseWishart":
        loc, root, df, scale_tril = state
        return MatrixNormalInverseWishart(
            loc, None, df, scale_tril=scale_tril, validate_args=False, row_precision_tril=root
        )

    @staticmethod
    def _as_matrices(loc: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        return loc, precision

    def _scaled_rows(self, rows: Tensor) -> Tensor:
        return linalg.matmul(linalg.invert_lower(self._precision).mT, rows) + self._loc

    @classmethod
    def _coefficient_score(
        cls, value: Tensor, factor: Tensor, loc: Tensor, precision: Tensor
    ) -> Tensor:
        p, q = loc.shape[-2:]
        gap = linalg.matmul((value - loc).mT, precision)
        squares = linalg.sum_of_squares(linalg.solve_triangular(factor, gap, upper=False))
        return (q * linalg.half_log_det(precision) - p * q / 2 * LOG_2PI).add(squares, alpha=-0.5)


def _whitener(state: State) -> Tensor:
    """The map that takes a row `[x, y]` to `x` under `K` and `y - x M` under the scale."""
    of_x, of_y = linalg.invert_lower(state.precision), linalg.invert_lower(state.scale_tril)
    top = torch.nn.functional.pad(of_x, (0, of_y.shape[-1]))
    return stacked(top, side_by_side(-of_y @ state.loc.mT, of_y))


def _unwhitened(state: State, joint: Tensor, df: Tensor) -> State:
    """The parameters whose joint scatter has the factor `joint` under `_whitener(state)`."""
    p = state.loc.shape[-2]
    root, lower = state.precision @ joint[..., :p, :p], state.scale_tril @ joint[..., p:, :]
    change = linalg.solve_triangular(root.mT, lower[..., :p].mT, upper=True)
    return State(state.loc + change, root, df, lower[..., p:])


register_divergence(MatrixNormalInverseWishart, MatrixNormalInverseWishart)(conjugate_kl)
