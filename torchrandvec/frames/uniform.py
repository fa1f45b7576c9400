"""Uniform laws on frames: Stiefel manifolds and the orthogonal groups."""

import math

import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core import constraints
from ..core.constraints import log_stiefel_volume, special_orthogonal
from ..core.distribution import Distribution, comparable, register_divergence
from ..core.noise.haar import draw_frames
from ..core.parameters import Device, as_count, working_dtype


class _UniformFrame(Distribution):
    """The Haar law on `n x k` frames, or on those of determinant 1."""

    has_rsample = True
    special = False

    @property
    def mean(self) -> Tensor:
        return self._like.new_full(self.shape(), float(self._is_one_point))

    @property
    def variance(self) -> Tensor:
        variance = 0.0 if self._is_one_point else 1 / self._event_shape[0]
        return self._like.new_full(self.shape(), variance)

    def entropy(self) -> Tensor:
        return self._like.new_full(self._batch_shape, self._log_volume)

    @property
    def _is_one_point(self) -> bool:
        return self.special and self._event_shape[0] == 1

    @property
    def _log_volume(self) -> float:
        return log_stiefel_volume(*self._event_shape) - (math.log(2) if self.special else 0.0)

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        n, k = self._event_shape
        return draw_frames(shape, n, k, self.special, self._like, generator)

    def _log_prob(self, value: Tensor) -> Tensor:
        # Tied to the value, so that a sampler that differentiates a lone uniform site gets zero.
        result = value[..., 0, 0] * 0 - self._log_volume
        if self.special and not self._validate_args:
            return result.masked_fill(torch.linalg.det(value.detach()) < 0, -math.inf)
        return result


class UniformStiefel(_UniformFrame):
    """The uniform law on `n x k` matrices with orthonormal columns.

    Its density is one over the manifold's measure, `2^k pi^(nk/2) / Gamma_k(n/2)`.

    Args:
        n: the number of rows.
        k: the number of columns, from 1 to `n`.
        dtype: the dtype of draws.
        device: their device.

    Example:
        >>> frames = rv.UniformStiefel(5, 2).sample((10,))
        >>> torch.allclose(frames.mT @ frames, torch.eye(2), atol=1e-5)
        True
    """

    support = constraints.stiefel

    def __init__(
        self,
        n: int,
        k: int,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
        validate_args: bool | None = None,
    ) -> None:
        self.n, self.k = as_count("n", n, 1), as_count("k", k, 1)
        if self.k > self.n:
            raise ValueError(f"k must be at most n = {self.n}, but got {self.k}")
        like = torch.zeros((), dtype=working_dtype(dtype), device=device)
        arguments = {"n": self.n, "k": self.k, "dtype": like.dtype, "device": like.device}
        super().__init__(arguments, (self.n, self.k), validate_args, like=like)


class UniformOrthogonal(_UniformFrame):
    """The Haar law on orthogonal matrices, or on rotations.

    The orthogonal group has the measure of `UniformStiefel(dim, dim)`, and the rotations are half
    of it.

    Args:
        dim: the number of rows and of columns.
        special: whether to keep to rotations, which have determinant 1.
        dtype: the dtype of draws.
        device: their device.

    Example:
        >>> torch.linalg.det(rv.UniformOrthogonal(3, special=True).sample((4,))).round()
        tensor([1., 1., 1., 1.])
    """

    def __init__(
        self,
        dim: int,
        special: bool = False,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
        validate_args: bool | None = None,
    ) -> None:
        if special not in (True, False):
            raise ValueError(f"special must be True or False, but got {special!r}")
        self.dim, self.special = as_count("dim", dim, 1), bool(special)
        like = torch.zeros((), dtype=working_dtype(dtype), device=device)
        arguments = {"dim": dim, "special": special, "dtype": like.dtype, "device": like.device}
        super().__init__(arguments, (self.dim, self.dim), validate_args, like=like)

    @stock.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> stock.Constraint:
        return special_orthogonal if self.special else constraints.stiefel


@register_divergence(_UniformFrame, _UniformFrame)
def _kl_uniform_uniform(p: _UniformFrame, q: _UniformFrame) -> Tensor:
    p, q, shape = comparable(p, q)
    divergence = math.inf if q.special and not p.special else q._log_volume - p._log_volume
    return p._like.new_full(shape, divergence)
