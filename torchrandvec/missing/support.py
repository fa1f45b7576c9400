"""The support of a distribution, with NaN allowed in any coordinate."""

from collections.abc import Hashable

import torch
from torch import Tensor
from torch.distributions import biject_to, transform_to
from torch.distributions import constraints as stock

from ..core.constraints import Constraint
from ..core.stock.inspection import check_events


class OrMissing(Constraint):
    """Rows that lie in `complete` once their NaN entries are replaced by those of `typical`."""

    event_dim = 1

    def __init__(self, complete: stock.Constraint, typical: Tensor) -> None:
        self.complete, self.typical = complete, typical
        self.is_discrete = complete.is_discrete

    def conditions(self, value: Tensor, tolerance: float) -> dict[str, Tensor]:
        filled = torch.where(value.isnan(), self.typical, value)
        return {f"in {self.complete} where it is not NaN": check_events(self.complete, filled)}

    def measure(self) -> Hashable:
        return self.complete

    def __repr__(self) -> str:
        return f"OrMissing({self.complete})"


# A latent variable has no missing coordinates.
biject_to.register(OrMissing, lambda support: biject_to(support.complete))
transform_to.register(OrMissing, lambda support: transform_to(support.complete))
