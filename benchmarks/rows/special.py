"""Special functions."""

import numpy as np
import pyro
from scipy import special

import torchrandvec as rv

from ..row import Row, Work, same_values


def gamma_quantile(setting):
    p = np.random.default_rng(0).uniform(size=1_000_000 * setting.scale)
    tensor = setting.tensor(p)

    def ours():
        with pyro.validation_enabled(setting.validate):
            return rv.special.gammaincinv(4.0, tensor)

    return Work(ours, {"SciPy": lambda: special.gammaincinv(4.0, p)}, same_values)


ROWS = [Row("Gamma quantile, one shape, n 1e6", 5, gamma_quantile)]
