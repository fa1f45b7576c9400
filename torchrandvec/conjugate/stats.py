"""Sufficient statistics of Gaussian data."""

from typing import Any

import torch
import torch.distributed
from torch import Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints, storage
from ..core.backend.distributed import sum_over_ranks
from ..core.calls import protect_methods
from ..core.parameters import TensorLike, as_tensors, broadcast_shapes
from ..core.validation import (
    require,
    require_finite,
    require_shape,
    require_that,
    surely_finite,
    validating,
)
from .moments import Moments


class GaussianStats:
    """The count, mean and centred scatter of weighted rows, which merge and separate exactly.

    They are held as float64 moments about a point near the mean. So data far from the origin loses
    nothing, and everything is smooth in the weights, even where they are all zero.

    Args:
        count: the total weight, of shape `(...)`.
        mean: the weighted mean, of shape `(..., d)`.
        scatter: the weighted sum of `(x - mean) (x - mean)'`, of shape `(..., d, d)`.

    Example:
        >>> stats = rv.GaussianStats.from_data([[1, 2], [3, 6]])
        >>> stats = stats + rv.GaussianStats.from_data([[5, 1]])
        >>> stats.count, stats.mean
        (tensor(3.), tensor([3., 3.]))
    """

    def __init__(
        self,
        count: TensorLike,
        mean: TensorLike,
        scatter: TensorLike,
        validate_args: bool | None = None,
    ) -> None:
        count, mean, scatter = as_tensors(count=count, mean=mean, scatter=scatter)
        require_shape("mean", mean, "d")
        require_shape("scatter", scatter, mean.shape[-1], mean.shape[-1])
        broadcast_shapes(
            {"count": count.shape, "mean": mean.shape[:-1], "scatter": scatter.shape[:-2]}
        )
        if validating(validate_args):
            require("count", count, stock.nonnegative)
            require_finite("mean", mean)
            require("scatter", scatter, constraints.symmetric)
            values = torch.linalg.eigvalsh(scatter.detach().double())
            semidefinite = values[..., 0] >= -constraints.ROUNDING * values[..., -1]
            require_that("scatter", scatter, semidefinite, "positive semidefinite")
        self._dtype = mean.dtype
        self._moments = Moments.centred(count.double(), mean.double(), scatter.double())

    @classmethod
    def from_data(
        cls,
        data: TensorLike,
        weights: TensorLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> "GaussianStats":
        """Summarise `data` of shape `(..., n, d)`, with non-negative `weights` of `(..., n)`."""
        if weights is None:
            (data,) = as_tensors(data=data)
        else:
            data, weights = as_tensors(data=data, weights=weights)
        if data.dim() < 2 or data.shape[-1] == 0:
            raise ValueError(f"data must have shape (..., n, d), but got {tuple(data.shape)}")
        if weights is not None:
            require_shape("weights", weights, data.shape[-2])
            broadcast_shapes({"data": data.shape[:-2], "weights": weights.shape[:-1]})
            if validating(validate_args):
                require("weights", weights, stock.nonnegative)
        moments = Moments.of_rows(data, weights)
        if validating(validate_args) and not surely_finite(moments.second):
            require_finite("data", data)
        return cls._of(moments, data.dtype)

    @classmethod
    def _of(cls, moments: Moments, dtype: torch.dtype) -> "GaussianStats":
        stats = object.__new__(cls)
        stats._moments, stats._dtype = moments, dtype
        return stats

    @property
    def batch_shape(self) -> Size:
        return self._moments.batch_shape

    @property
    def count(self) -> Tensor:
        return self._moments.count.to(self._dtype).expand(self.batch_shape)

    @property
    def mean(self) -> Tensor:
        """The weighted mean; zero where the count is."""
        return self._moments.mean.to(self._dtype).expand(*self.batch_shape, -1)

    @property
    def scatter(self) -> Tensor:
        return self._moments.scatter.to(self._dtype).expand(*self.batch_shape, -1, -1)

    def __add__(self, other: "GaussianStats") -> "GaussianStats":
        if not isinstance(other, GaussianStats):
            return NotImplemented
        return self._of(self._moments.plus(other._moments), self._common_dtype(other))

    def __radd__(self, other: int) -> "GaussianStats":
        """Lets the built-in `sum`, which starts from 0, merge a list."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self, other: "GaussianStats") -> "GaussianStats":
        if not isinstance(other, GaussianStats):
            return NotImplemented
        dtype = self._common_dtype(other)
        rest = self._moments.minus(other._moments)
        if validating():
            require_that("the count left by a removal", rest.count, rest.count >= 0, "non-negative")
        return self._of(rest, dtype)

    def all_reduce(self, group: Any = None) -> "GaussianStats":
        """The total over a `torch.distributed` group, returned on every rank.

        Every rank must call it, with the same batch shape and `d`; a rank without data passes the
        statistics of zero rows. Gradients flow if every rank also calls `backward`.
        """
        if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
            raise ValueError(
                "all_reduce needs a process group: call torch.distributed.init_process_group first"
            )
        return self._of(self._moments.total(lambda x: sum_over_ranks(x, group)), self._dtype)

    def _common_dtype(self, other: "GaussianStats") -> torch.dtype:
        return torch.promote_types(self._dtype, other._dtype)

    def __getstate__(self) -> dict[str, Any]:
        moments = self._moments
        fields = {"count": moments.count, "mean": moments.mean, "scatter": moments.scatter}
        return {"format": storage.FORMAT, "dtype": self._dtype, "arguments": fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        storage.check_format(state, "GaussianStats")
        self._dtype, self._moments = state["dtype"], Moments.centred(**state["arguments"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "GaussianStats":
        return self._of(storage.deep_copy(self._moments, memo), self._dtype)

    def __repr__(self) -> str:
        dim = self._moments.centre.shape[-1]
        return f"GaussianStats(count: {self.count}, d: {dim}, dtype: {self._dtype})"


protect_methods(GaussianStats)
