"""A distribution that integrates out the coordinates marked NaN."""

from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution as Law
from torch.distributions.constraints import Constraint, dependent_property

from ..copulas.cube import CubeDistribution
from ..copulas.joint import CopulaDistribution
from ..core.cpu.blocks import contiguous, map_rows
from ..core.distribution import Distribution, as_sample_shape
from ..core.linalg.observed import numbers_per_row
from ..core.parameters import Shape, TensorLike, as_incomplete, broadcast_shapes
from ..core.validation import require, require_shape
from . import copulas, location_scale
from .family import Family
from .support import OrMissing


class NanMasked(Distribution):
    """`distribution` as a likelihood for rows in which NaN marks a missing coordinate.

    The density of a row is the marginal density of its observed coordinates, and is 1 if there are
    none. Each row may have its own pattern. Masked entries of a NumPy array, and the nulls of a
    pandas or polars frame, count as missing too. Draws are complete rows.

    Args:
        distribution: a `MultivariateNormal` or `MultivariateStudentT`, from this library, torch
            or Pyro; any copula but a vine; or a `CopulaDistribution` over such a copula.

    Example:
        >>> law = rv.NanMasked(rv.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]]))
        >>> rows = [[2.0, torch.nan], [torch.nan, torch.nan]]
        >>> law.log_prob(rows).exp()
        tensor([0.0540, 1.0000])
        >>> law.impute(rows)[0, 0]
        tensor(2.)
    """

    has_rsample = True

    def __init__(self, distribution: Law, validate_args: bool | None = None) -> None:
        self._law, self._family = _with_family(distribution)
        self.has_rsample = self._law.has_rsample
        self._draws_in_a_loop = self._law._draws_in_a_loop
        super().__init__(
            {"distribution": self._law},
            self._law.event_shape,
            validate_args,
            batch_shapes={"distribution": self._law._parameter_shape},
            like=self._law._like,
        )
        self._batch_shape = self._law.batch_shape

    @dependent_property(event_dim=1)
    def support(self) -> Constraint:
        return OrMissing(self._law.support, self._typical())

    @property
    def distribution(self) -> Distribution:
        """The law of complete rows; a stock one has become this library's class of that name."""
        return self._expand_to_own_batch(self._law)

    @property
    def mean(self) -> Tensor:
        return self.distribution.mean

    @property
    def variance(self) -> Tensor:
        return self.distribution.variance

    def entropy(self) -> Tensor:
        return self.distribution.entropy()

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log density of the observed coordinates of each row."""
        return super().log_prob(as_incomplete("value", value))

    def impute(
        self, value: TensorLike, generator: Generator | None = None, *, sample_shape: Shape = ()
    ) -> Tensor:
        """`value`, with its missing entries drawn exactly from their law given the rest of the row.

        The result has the shape of `value` broadcast with the batch, after `sample_shape`. Where
        the distribution has `rsample`, it is differentiable in the parameters and the data.
        """
        law, value = self._align_with("value", as_incomplete("value", value))
        require_shape("value", value, *self._event_shape)
        leading = broadcast_shapes({"value": value.shape[:-1], "the distribution": law.batch_shape})
        law._require_generator(generator)
        if self._validate_args:
            law._validate_sample(value)
        shape = as_sample_shape(sample_shape) + leading
        value, law = value.expand(shape + self._event_shape), law._for_one_call()

        def complete(rows: Tensor) -> Tensor:
            observed = ~rows.isnan()
            return torch.where(
                observed, rows, law._family.draw(law._law, rows, observed, generator)
            )

        outer = shape[: len(shape) - len(self._parameter_shape)]
        if not law._splits(outer):
            return contiguous(complete(value))
        rows = value.reshape(-1, *value.shape[len(outer) :])
        whole = map_rows(complete, rows, rows=len(rows), row_elements=self._numbers_per_draw)
        return whole.reshape(value.shape)

    def _log_prob(self, value: Tensor) -> Tensor:
        return self._family.log_prob(self._law, value, ~value.isnan())

    def _sample(self, sample_shape: Shape, generator: Generator | None) -> Tensor:
        return self.distribution._sample(sample_shape, generator)

    def _validate_sample(self, value: Tensor) -> None:
        require("value", torch.where(value.isnan(), self._typical(), value), self._law.support)

    def _typical(self) -> Tensor:
        return self._family.typical(self._law)

    @property
    def _numbers_per_draw(self) -> int:
        return self._parameter_shape.numel() * numbers_per_row(self._event_shape[0], self._like)

    def _goes_anywhere(self) -> bool:
        return self._law._goes_anywhere()

    def _for_one_call(self) -> "NanMasked":
        law = super()._for_one_call()
        law._law = self._law._for_one_call()
        return law


def _with_family(law: Any) -> tuple[Distribution, Family]:
    if isinstance(law, (CubeDistribution, CopulaDistribution)):
        return law, copulas.family_of(law)
    if (found := location_scale.with_family(law)) is not None:
        return found
    raise ValueError(
        "distribution must be a MultivariateNormal, a MultivariateStudentT, a copula or a "
        f"CopulaDistribution, but got {type(law).__name__}"
    )
