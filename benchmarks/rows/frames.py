"""Uniform frames."""

from functools import partial

import numpy as np
from scipy import stats

import torchrandvec as rv
from torchrandvec.core import noise

from ..row import Row, Work, same_law


def haar_floor(d, n, setting):
    noise.normal((n * d * (d + 1) // 2,), setting.like)
    return setting.like.new_empty(n, d, d).fill_(1)


def haar_draws(d, n, setting):
    n, rng = n * setting.scale, np.random.default_rng(0)
    options = {"dtype": setting.dtype, "device": setting.device, "validate_args": setting.validate}
    return Work(
        lambda: rv.UniformOrthogonal(d, **options).sample((n,)),
        {"SciPy": lambda: stats.ortho_group.rvs(d, size=n, random_state=rng)},
        same_law,
        partial(haar_floor, d, n, setting),
    )


ROWS = [Row("Haar frames, 3 x 3, n 1e5", 5, partial(haar_draws, 3, 100_000))]
