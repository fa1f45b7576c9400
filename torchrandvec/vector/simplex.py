"""The uniform law on the simplex."""

import math

import torch
from torch import Generator, Size, Tensor
from torch.nn.functional import pad

from ..core import noise
from ..core.distribution import Distribution
from ..core.linalg import row_sums
from ..core.parameters import Device, as_count, working_dtype
from .dirichlet import Dirichlet


class UniformSimplex(Dirichlet):
    """Uniform vectors of `dim` non-negative numbers with sum 1: the Dirichlet law of all ones.

    The density of the first `dim - 1` coordinates is `(dim - 1)!`.

    Args:
        dim: the number of coordinates.
        method: `"exponential"` divides exponential draws by their sum, in `O(dim)`; `"spacings"`
            takes the gaps between `dim - 1` sorted uniforms, in `O(dim log dim)`.
        dtype: the dtype of draws.
        device: the device of draws.

    Example:
        >>> law = rv.UniformSimplex(4, method="spacings")
        >>> law.log_prob(law.sample()).exp()
        tensor(6.)
    """

    arg_constraints = {}

    def __init__(
        self,
        dim: int,
        method: str = "exponential",
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
        validate_args: bool | None = None,
    ) -> None:
        dim = as_count("dim", dim, 1)
        if method not in ("exponential", "spacings"):
            raise ValueError(f"method must be 'exponential' or 'spacings', but got {method!r}")
        self.method = method
        self._concentration = ones = torch.ones(dim, dtype=working_dtype(dtype), device=device)
        arguments = {"dim": dim, "method": method, "dtype": ones.dtype, "device": ones.device}
        Distribution.__init__(self, arguments, (dim,), validate_args, like=ones)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        if self.method == "exponential":
            weights = noise.exponential(shape + self.event_shape, self._like, generator)
            return weights / row_sums(weights)[..., None]
        # Differences of float32 uniforms would keep few digits of a small gap, or none.
        cuts = noise.uniform((*shape, self.event_shape[0] - 1), self._like.double(), generator)
        ends = pad(pad(cuts.sort().values, (1, 0)), (0, 1), value=1.0)
        return ends.diff().to(self._like.dtype)

    def _log_prob(self, value: Tensor) -> Tensor:
        return value.new_full(value.shape[:-1], math.lgamma(self.event_shape[0]))
