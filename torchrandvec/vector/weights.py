"""Non-negative weights along the last axis."""

from torch import Tensor
from torch.nn.functional import pad

from ..core.validation import require_that


def require_some_weight(name: str, weights: Tensor) -> None:
    """Refuse weights that cannot be normalised."""
    total = weights.detach().double().sum(-1)
    met = (total > 0) & total.isfinite()
    require_that(name, weights, met, "positive in at least one entry, with a finite sum")


def shares(weights: Tensor) -> Tensor:
    """The weights over their sum, in float64."""
    weights = weights.double()
    return weights / weights.sum(-1, keepdim=True)


def sum_of_others(weights: Tensor) -> Tensor:
    """For each entry, the sum of the rest, which subtraction would lose beside a large entry."""
    before = pad(weights[..., :-1].cumsum(-1), (1, 0))
    after = pad(weights[..., 1:].flip(-1).cumsum(-1).flip(-1), (0, 1))
    return before + after
