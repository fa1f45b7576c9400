"""Uniform frames, and a training step on rotations."""

from functools import partial

import numpy as np
import torch
from scipy import stats

import torchrandvec as rv
from torchrandvec.core import noise

from ..row import Row, Work, same_law
from .directional import matrices, training_step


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


def matrix_fisher_step(setting):
    """The baseline is another law, so its gradients are not ours: both only have to be usable."""

    def check(ours, theirs):
        assert all(each.isfinite().all() and each.any() for each in (*ours, *theirs))

    sets = 256 * setting.scale
    fisher = 8 * torch.randn(sets, 3, 3, generator=torch.Generator().manual_seed(0))
    ours, baseline = (
        training_step(cls, [matrix.to(setting.device)], setting.validate)
        for cls, matrix in [(rv.MatrixFisher, fisher), (rv.Bingham, *matrices(sets))]
    )
    return Work(ours, {"our Bingham step (baseline)": baseline}, check)


ROWS = [
    Row("Haar frames, 3 x 3, n 1e5", 5, partial(haar_draws, 3, 100_000)),
    Row("matrix Fisher training step, 256 sets, float32", 0.8, matrix_fisher_step, needs_grad=True),
]
