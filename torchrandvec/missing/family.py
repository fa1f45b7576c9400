"""What must be known about a family of distributions to use it on incomplete rows."""

from typing import Any

from torch import Generator, Tensor


class Family:
    """Each method takes rows `value`, which hold NaN wherever the mask `observed` is false."""

    def log_prob(self, law: Any, value: Tensor, observed: Tensor) -> Tensor:
        """The log density of the observed coordinates, from the unexpanded parameters."""
        raise NotImplementedError

    def draw(
        self, law: Any, value: Tensor, observed: Tensor, generator: Generator | None
    ) -> Tensor:
        """Rows of the full batch shape, of which only the missing entries will be used."""
        raise NotImplementedError

    def typical(self, law: Any) -> Tensor:
        """Values that lie in the support in every coordinate, without a gradient."""
        raise NotImplementedError
