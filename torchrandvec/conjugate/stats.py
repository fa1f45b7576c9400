"""Sufficient statistics of Gaussian data."""

from typing import Any

import torch
import torch.distributed
from torch import Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints, linalg, storage
from ..core.backend.device import known_true
from ..core.backend.distributed import sum_over_ranks
from ..core.calls import protect_methods
from ..core.parameters import (
    TensorLike,
    as_count,
    as_data,
    as_exact,
    as_tensor_like,
    broadcast_shapes,
)
from ..core.validation import require, require_finite, require_shape, require_that, validating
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
        (count, mean, scatter), self._dtype = as_data(count=count, mean=mean, scatter=scatter)
        require_shape("mean", mean, "d")
        require_shape("scatter", scatter, mean.shape[-1], mean.shape[-1])
        broadcast_shapes(
            {"count": count.shape, "mean": mean.shape[:-1], "scatter": scatter.shape[:-2]}
        )
        if validating(validate_args):
            require("count", count, stock.nonnegative)
            require_finite("mean", mean)
            require("scatter", scatter, constraints.symmetric)
            require_that("scatter", scatter, _semidefinite(scatter), "positive semidefinite")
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
        data, weights, dtype = _read_rows(data, weights, validate_args)
        moments = Moments.of_rows(data, weights)
        if validating(validate_args) and not known_true(moments.second.isfinite, data):
            require_finite("data", data)
        return cls._of(moments, dtype)

    @classmethod
    def from_labels(
        cls,
        data: TensorLike,
        labels: TensorLike,
        num_groups: int,
        weights: TensorLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> "GaussianStats":
        """Summarise the rows of each group, on a new last batch axis of size `num_groups`.

        `labels`, of shape `(..., n)`, are integers below `num_groups`. A group may be empty.
        """
        data, weights, dtype = _read_rows(data, weights, validate_args)
        groups, labels = as_count("num_groups", num_groups, 1), as_exact("labels", labels)[0]
        require_shape("labels", labels, data.shape[-2])
        weights = data.new_ones(data.shape[-2]) if weights is None else weights
        shape = broadcast_shapes(
            {"data": data.shape[:-1], "labels": labels.shape, "weights": weights.shape}
        )
        whole = labels.long().clamp(0, groups - 1)
        if validating(validate_args):
            require_finite("data", data)
            require_that("labels", labels, whole == labels, f"integers from 0 to {groups - 1}")
        else:
            whole = labels.long()
        whole = whole.to(data.device).expand(shape)
        moments = Moments.of_groups(data.expand(*shape, -1), whole, weights.expand(shape), groups)
        return cls._of(moments, dtype)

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
        return self._left(self._moments.minus(other._moments), self._common_dtype(other))

    def __getitem__(self, index: Any) -> "GaussianStats":
        """The statistics of some groups. The index is into the batch axes, as for a tensor."""
        index = index if isinstance(index, tuple) else (index,)
        return self._of(self._moments.select(index), self._dtype)

    def add_at(self, index: Any, row: TensorLike, weight: TensorLike = 1.0) -> "GaussianStats":
        """New statistics, with one `row` of shape `(d,)` added to the group `self[index]`.

        A `weight` of -1 removes a row that was added before.
        """
        moments = self._moments
        weights = moments.second.new_zeros(self.batch_shape)
        row = as_tensor_like("row", row.double() if isinstance(row, Tensor) else row, weights)
        if not isinstance(weight, (int, float)):
            weight = as_tensor_like("weight", weight, weights)
        if row.shape != moments.centre.shape[-1:]:
            raise ValueError(
                f"row must have shape ({moments.centre.shape[-1]},), but got {tuple(row.shape)}; "
                "for several rows, add GaussianStats.from_labels"
            )
        weights[index] = weight
        if validating():
            require_finite("row", row)
            require_finite("weight", weights)
        updated = moments.plus_row(row, weights)
        if isinstance(weight, (int, float)) and weight >= 0:
            return self._of(updated, self._dtype)
        return self._left(updated.cleared(moments.count), self._dtype)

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

    def _left(self, rest: Moments, dtype: torch.dtype) -> "GaussianStats":
        if validating():
            require_that("the count left by a removal", rest.count, rest.count >= 0, "non-negative")
        return self._of(rest, dtype)

    def _common_dtype(self, other: "GaussianStats") -> torch.dtype:
        return torch.promote_types(self._dtype, other._dtype)

    def __getstate__(self) -> dict[str, Any]:
        moments = self._moments
        fields = {"count": moments.count, "mean": moments.mean, "scatter": moments.scatter}
        state = {"format": storage.FORMAT, "dtype": self._dtype, "arguments": fields}
        ours = ("_moments", "_dtype", "_provenance")
        return state | {"attributes": {k: v for k, v in vars(self).items() if k not in ours}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        storage.check_format(state, "GaussianStats")
        self._dtype, self._moments = state["dtype"], Moments.centred(**state["arguments"])
        vars(self).update(state.get("attributes", {}))

    def __deepcopy__(self, memo: dict[int, Any]) -> "GaussianStats":
        new = memo[id(self)] = object.__new__(type(self))
        vars(new).update(storage.deep_copy(vars(self), memo))
        return new

    def __repr__(self) -> str:
        dim = self._moments.centre.shape[-1]
        return f"GaussianStats(count: {self.count}, d: {dim}, dtype: {self._dtype})"


protect_methods(GaussianStats)


def require_rows(data: Tensor) -> None:
    """Refuse what is no table of rows; it may have none."""
    if data.dim() < 2 or data.shape[-1] == 0:
        raise ValueError(f"data must have shape (..., n, d), but got {tuple(data.shape)}")


def _read_rows(
    data: TensorLike, weights: TensorLike | None, validate_args: bool | None
) -> tuple[Tensor, Tensor | None, torch.dtype]:
    if weights is None:
        (data,), dtype = as_data(data=data)
        require_rows(data)
        return data, None, dtype
    (data, weights), dtype = as_data(data=data, weights=weights)
    require_rows(data)
    require_shape("weights", weights, data.shape[-2])
    broadcast_shapes({"data": data.shape[:-2], "weights": weights.shape[:-1]})
    if validating(validate_args):
        require("weights", weights, stock.nonnegative)
    return data, weights, dtype


def _semidefinite(matrix: Tensor) -> Tensor:
    """Whether each has a factor once rounding is allowed for; eigenvalues would cost a wait."""
    matrix = matrix.detach().double()
    slack = constraints.ROUNDING * linalg.diagonal(matrix).abs().sum(-1) + 1e-300
    raised = torch.addcmul(matrix, slack[..., None, None], linalg.identity_like(matrix))
    return torch.linalg.cholesky_ex(raised).info == 0
