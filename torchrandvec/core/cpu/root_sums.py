"""The sums of a small contour integral, in NumPy's complex numbers.

A few hundred terms take no time beside the overhead of torch's twenty real operations.
"""

import numpy as np
import torch
from torch import Tensor

from ..backend.device import tuned

_MOST_GAPS = 192  # up to here this is 1.5 to 2.5 times as fast, and then torch catches up
_LARGEST_GAP = 1e30  # the product of nine such is finite


def few_root_sums(
    gaps: Tensor, nodes: np.ndarray, weights: np.ndarray
) -> tuple[Tensor, Tensor] | None:
    """`log Re sum(weights prod_j (nodes + gaps_j)^(-1/2))`, and minus its slope in each gap.

    `gaps` is float64, of shape `(..., d)` with `d < 10`, and the nodes are above the real axis.
    It gives None unless there are few gaps, on the host and without a gradient.
    """
    if not (tuned(gaps) and 0 < gaps.numel() <= _MOST_GAPS):
        return None
    rows = gaps.numpy().reshape(-1, gaps.shape[-1])
    if not rows.max() <= _LARGEST_GAP:
        return None
    z = rows.T[:, :, None] + nodes
    bisector = z + np.abs(z)  # the root of z is this over sqrt(2 Re bisector)
    terms = weights / bisector.prod(0) * np.sqrt((2 * bisector.real).prod(0))
    total = terms.real.sum(-1)
    slopes = ((terms / z).real.sum(-1) / (2 * total)).T.reshape(gaps.shape)
    return torch.from_numpy(np.log(total).reshape(gaps.shape[:-1])), torch.from_numpy(slopes)
