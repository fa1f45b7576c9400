"""Rows with missing coordinates, in the form that a copula's hooks take."""

import math

import torch
from torch import Tensor

from ...core.parameters import broadcast_shapes
from ...special.tails import Tails
from ..cube import CubeDistribution


def masked_rows(copula: CubeDistribution, tails: Tails, observed: Tensor) -> tuple[Tails, Tensor]:
    """Tails with one half in the missing places, and the mask, both over the copula's batch."""
    sides = [torch.where(observed, side, -math.log(2)) for side in tails]
    batches = {"value": sides[0].shape[:-1], "the copula": copula._parameter_shape}
    shape = (*broadcast_shapes(batches), observed.shape[-1])
    return Tails(*(side.expand(shape) for side in sides)), observed.expand(shape)
