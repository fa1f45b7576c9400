"""Scoring many vectors under many parameters, where the direct formula takes several passes."""

from collections.abc import Callable

from torch import Size, Tensor

from .pairwise import Expansion, crossed, score_pairs

_TEMPORARIES = 4


def score_in_blocks(
    score: Callable[..., Tensor],
    batch: Size,
    value: Tensor,
    *parameters: Tensor,
    expansion: Expansion | None = None,
    width: int = 1,
) -> Tensor:
    """`score(value, *parameters)` in about the memory of its result, backward too.

    Args:
        score: it must use each parameter, and close over no gradient.
        batch: that of the parameters.
        expansion: the same score as a product, as `score_pairs` takes it, if there is one.
        width: how many numbers `score` works on for each entry of a vector.
    """
    shapes = value.shape[:-1], batch
    if not crossed(*shapes):
        return score(value, *parameters)
    cost = _TEMPORARIES * width * value.shape[-1]
    return score_pairs(expansion, score, value, *parameters, shapes=shapes, cost=cost)
