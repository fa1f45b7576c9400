"""Incomplete rows of the multivariate normal and t laws."""

import math
from typing import Any

import pyro.distributions
import torch
from torch import Generator, Tensor

from ..core import linalg, noise
from ..core.backend.strides import unexpanded
from ..core.linalg.observed import ObservedFactor
from ..core.noise import gamma
from ..special.stirling import log_gamma_ratio
from ..vector.location_scale import LocationScale
from ..vector.normal import MultivariateNormal
from ..vector.student import MultivariateStudentT, log1p_form
from .family import Family

_LOG_TWO_PI = math.log(2 * math.pi)


class _Normal(Family):
    def log_prob(self, law: Any, value: Tensor, observed: Tensor) -> Tensor:
        factor = ObservedFactor(law._scale_tril, observed)
        count = observed.sum(-1, dtype=value.dtype)
        kernel = self.log_kernel(law, factor.whiten(value - law._loc), count)
        return torch.sub(kernel - factor.half_log_det, count, alpha=_LOG_TWO_PI / 2)

    def draw(
        self, law: Any, value: Tensor, observed: Tensor, generator: Generator | None
    ) -> Tensor:
        # The regression cancels as many digits as the scale matrix's condition number has.
        factor = ObservedFactor(law._scale_tril.double(), observed)
        centred = torch.where(observed, value.double() - law._loc, 0.0)
        z = self.spherical_noise(law, factor.whiten(centred), observed.sum(-1), generator)
        return (factor.complete(centred, z) + law._loc).to(value.dtype)

    def typical(self, law: Any) -> Tensor:
        return law._like.new_zeros(())

    def log_kernel(self, law: Any, whitened: Tensor, count: Tensor) -> Tensor:
        """The log density of `count` standard coordinates, less the normal's constant."""
        return _squares(whitened) / -2

    def spherical_noise(
        self, law: Any, whitened: Tensor, count: Tensor, generator: Generator | None
    ) -> Tensor:
        """Further standard coordinates, given `count` of them."""
        return noise.normal(whitened.shape, whitened, generator)


class _StudentT(_Normal):
    """Given `k` coordinates with the form `q`, the rest is t with `df + k` degrees of freedom."""

    def log_kernel(self, law: Any, whitened: Tensor, count: Tensor) -> Tensor:
        df, dim = law._finite_df, whitened.shape[-1]
        kernel = (df + count) / -2 * log1p_form(_squares, df, whitened)
        halves = torch.arange(dim + 1, dtype=df.dtype, device=df.device) / 2
        ratios = log_gamma_ratio(df[..., None] / 2, halves).expand(*kernel.shape, -1)
        return kernel + ratios.gather(-1, count.long().expand(kernel.shape)[..., None])[..., 0]

    def spherical_noise(
        self, law: Any, whitened: Tensor, count: Tensor, generator: Generator | None
    ) -> Tensor:
        df = law._finite_df.double().clamp_max(1e18)  # no sample can tell the law from the normal
        log_gamma = gamma.log_gamma((df + count) / 2, count.shape, generator)
        stretch = (((df / 2).log() + log1p_form(_squares, df, whitened) - log_gamma) / 2).exp()
        return super().spherical_noise(law, whitened, count, generator) * stretch[..., None]


def with_family(law: Any) -> tuple[LocationScale, Family] | None:
    """A normal or t law as one of this library's, and its family; None for any other."""
    normal = isinstance(law, torch.distributions.MultivariateNormal)
    if not (normal or isinstance(law, pyro.distributions.MultivariateStudentT)):
        return None
    if not isinstance(law, LocationScale):
        loc, tril = unexpanded(law.loc), law._unbroadcasted_scale_tril
        loc = loc.expand(*loc.shape[:-1], tril.shape[-1])
        ours = (
            MultivariateNormal(loc, scale_tril=tril, validate_args=False)
            if normal
            else MultivariateStudentT(unexpanded(law.df), loc, tril, validate_args=False)
        )
        law = ours.expand(law.batch_shape)
    return law, _Normal() if normal else _StudentT()


def _squares(z: Tensor) -> Tensor:
    return linalg.row_sums(z.square())
