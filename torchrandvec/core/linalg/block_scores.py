"""Scoring many vectors under many parameters where no matrix product would do."""

from collections.abc import Callable

from torch import Size, Tensor

from .pairwise import crossed, score_pairs

_TEMPORARIES = 4


def score_in_blocks(
    score: Callable[..., Tensor], batch: Size, value: Tensor, *parameters: Tensor
) -> Tensor:
    """`score(value, *parameters)` in about the memory of its result, backward too.

    `batch` is that of the parameters. `score` must use each, and close over no gradient.
    """
    shapes = value.shape[:-1], batch
    if not crossed(*shapes):
        return score(value, *parameters)
    cost = _TEMPORARIES * value.shape[-1]
    return score_pairs(None, score, value, *parameters, shapes=shapes, cost=cost)
