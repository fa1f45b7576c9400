"""Densities and entropies of any distribution, where torch's `Independent` fails on no events."""

from torch import Tensor
from torch.distributions import Distribution as Law

from ..parameters import broadcast_shapes


def log_prob_of(law: Law, value: Tensor) -> Tensor:
    """`law.log_prob(value)`, also for an empty batch."""
    leading = value.shape[: value.dim() - len(law.event_shape)]
    shape = broadcast_shapes({"value": leading, "the distribution": law.batch_shape})
    return law.log_prob(value) if shape.numel() else value.new_zeros(shape)


def entropy_of(law: Law, like: Tensor) -> Tensor:
    """`law.entropy()` in the dtype of `like`, also for an empty batch."""
    return (
        law.entropy().to(like.dtype) if law.batch_shape.numel() else like.new_zeros(law.batch_shape)
    )
