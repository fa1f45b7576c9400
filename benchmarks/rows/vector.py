"""Multinomial draws."""

import numpy as np

import torchrandvec as rv
from torchrandvec.core import noise

from ..row import Row, Work, same_law


def multinomial_draws(setting):
    count, d, n = 10_000, 10, 1000 * setting.scale
    probs = np.arange(1, d + 1) / (d * (d + 1) / 2)
    tensor, rng = setting.tensor(probs), np.random.default_rng(0)

    def floor():
        noise.uniform(((d - 1) * n,), setting.like)
        return setting.like.new_empty(n, d).fill_(1)

    return Work(
        lambda: rv.Multinomial(count, tensor, validate_args=setting.validate).sample((n,)),
        {"NumPy": lambda: rng.multinomial(count, probs, size=n)},
        same_law,
        floor,
    )


ROWS = [Row("Multinomial draws, count 1e4, d 10, n 1e3", 1, multinomial_draws)]
