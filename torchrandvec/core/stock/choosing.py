"""Drawing each member of a batch from the one of several laws that was chosen for it."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution as Law

from ..backend.device import on_host
from .sampling import draw_from


def draw_chosen(
    laws: Sequence[Law], choice: Tensor, like: Tensor, generator: Generator | None
) -> Tensor:
    """At each place, a draw of `laws[choice]`; their batch shapes broadcast to that of `choice`."""
    shape, event_shape = choice.shape, laws[0].event_shape
    draws = like.new_empty(shape + event_shape)
    for k, law in enumerate(laws):
        chosen = choice == k
        if on_host(choice) and not law.batch_shape:  # draw only as many as are needed
            rows = chosen.view(-1).nonzero()[:, 0]
            if len(rows):
                own = draw_from(law, rows.shape, generator).to(like.dtype)
                draws.view(-1, *event_shape).index_copy_(0, rows, own)
            continue
        split = len(shape) - len(law.batch_shape)
        law = law if law.batch_shape == shape[split:] else law.expand(shape[split:])
        own = draw_from(law, shape[:split], generator).to(like.dtype)
        draws = torch.where(chosen[(..., *(None,) * len(event_shape))], own, draws)
    return draws
