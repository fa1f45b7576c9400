"""What the matrix normal and t share: both are `M + A Z B'` for a `Z` with no preferred axes."""

from torch import Tensor
from torch.distributions import constraints as stock

from ..core import linalg
from ..core.distribution import Distribution, Parameter, once_per_call
from ..core.linalg import triangular
from ..core.parameters import TensorLike, as_tensors
from ..core.validation import require_shape


class Separable(Distribution):
    """A matrix law with one lower factor `A` for its rows and one, `B`, for its columns."""

    support = stock.independent(stock.real, 2)
    has_rsample = True

    loc = Parameter(2)
    row_scale_tril = Parameter(2)
    col_scale_tril = Parameter(2)

    def __init__(self, given: dict[str, TensorLike], validate_args: bool | None) -> None:
        """`given` ends with the arguments for `M`, the rows and the columns."""
        arguments = dict(zip(given, as_tensors(**given)))
        (_, self._loc), *scales = list(arguments.items())[-3:]
        require_shape("loc", self._loc, "n", "p")
        for (name, scale), size in zip(scales, self._loc.shape[-2:]):
            require_shape(name, scale, size, size)
        factors = {name: linalg.scale_factor(name, scale) for name, scale in scales}
        self._row_scale_tril, self._col_scale_tril = factors.values()
        own = {name: factor for name, factor in factors.items() if "precision" not in name}
        super().__init__(arguments, self._loc.shape[-2:], validate_args, factors=own)

    @property
    def mode(self) -> Tensor:
        return self.loc

    def _in_support_if_finite(self, value: Tensor) -> bool:
        return True

    @property
    def _entry_scales(self) -> Tensor:
        """`U[i, i] V[j, j]`, for `U = A A'` and `V = B B'`."""
        rows, cols = self._row_scale_tril.square().sum(-1), self._col_scale_tril.square().sum(-1)
        return rows[..., :, None] * cols[..., None, :]

    @property
    def _log_jacobian(self) -> Tensor:
        n, p = self.event_shape
        rows = linalg.half_log_det(self._row_scale_tril)
        return (p * rows).add(linalg.half_log_det(self._col_scale_tril), alpha=n)

    @once_per_call
    def _inverse_factors(self) -> tuple[Tensor, Tensor]:
        return triangular.invert(self._row_scale_tril), triangular.invert(self._col_scale_tril)

    def _whitened(self, value: Tensor) -> Tensor:
        """The `Z` that gives `value`."""
        gap, rows, cols = value - self._loc, self._row_scale_tril, self._col_scale_tril
        if gap.shape[:-2] != rows.shape[:-2] or gap.shape[:-2] != cols.shape[:-2]:
            rows, cols = self._inverse_factors  # a shared factor is inverted once
            return linalg.sandwich(rows, gap, cols)
        half = linalg.solve_triangular(rows, gap, upper=False)
        return linalg.solve_triangular(cols, half.mT, upper=False).mT
