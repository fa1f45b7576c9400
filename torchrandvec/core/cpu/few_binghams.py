"""What scoring needs of a few small Bingham laws, in NumPy.

Their arithmetic takes no time beside the overhead of the forty operations that torch needs for it.
NumPy's calls are cheaper, and its complex numbers halve their number.
"""

import numpy as np
import torch
from torch import Tensor

from ..backend.device import on_host
from ..linalg.unit_vectors import is_mild

_MOST_EIGENVALUES = 192  # up to here this is 1.5 to 2.5 times as fast, and then torch catches up
_LARGEST_ENTRY = 1e30  # a product of eight gaps is then finite


def few_binghams(
    matrix: Tensor, nodes: np.ndarray, weights: np.ndarray
) -> tuple[Tensor, ...] | None:
    """Each matrix less its top eigenvalue, flattened; the highest log density; the mean `x x'`.

    All are in the `form_dtype` of the first. It gives None off the host, and for many
    matrices, or huge ones.

    Args:
        matrix: of shape `(k, d, d)` with `d <= 8`. The results have no gradient in it.
        nodes, weights: the normaliser is `Re sum(weights prod_j (nodes + gaps_j)^(-1/2))`.
    """
    count, size, _ = matrix.shape
    if not on_host(matrix) or count * size > _MOST_EIGENVALUES:
        return None
    wide = matrix.numpy(force=True).astype(np.float64)
    if not np.abs(wide).max() <= _LARGEST_ENTRY:
        return None
    values, axes = np.linalg.eigh((wide + wide.swapaxes(1, 2)) / 2)
    top = values[:, -1:]
    z = (top - values).T[:, :, None] + nodes
    bisector = z + np.abs(z)  # the root of z is this over sqrt(2 Re bisector)
    terms = weights / bisector.prod(0) * np.sqrt((2 * bisector.real).prod(0))
    total = terms.real.sum(-1)
    squares = (terms / z).real.sum(-1) / (2 * total)
    shifted = wide.reshape(count, -1)
    shifted[:, :: size + 1] -= top
    results = shifted, -np.log(total), (axes * squares.T[:, None]) @ axes.swapaxes(1, 2)
    narrow = matrix.dtype == torch.float32 and is_mild(shifted.min(), size)
    return tuple(torch.from_numpy(each.astype(np.float32) if narrow else each) for each in results)
