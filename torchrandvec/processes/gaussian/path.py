"""The law of a Gaussian process at given inputs."""

import math
from functools import partial
from typing import Any

from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ...core import linalg
from ...core.backend.deferred import Deferred
from ...core.backend.device import known_true
from ...core.distribution import Distribution, Parameter, comparable, register_divergence
from ...core.linalg.block_scores import score_in_blocks
from ...core.linalg.distances import distance_terms
from ...core.parameters import TensorLike
from ...core.validation import require, require_shape, validating
from ...vector.normal import MultivariateNormal
from .covariances import (
    DeferredCovariance,
    DenseCovariance,
    MarkovCovariance,
    add_to_diagonal,
    sort_points,
    whiten,
)
from .evaluation import NUGGET_PER_POINT, Evaluation, Process, factor, per_point, require_definite
from .recipe import in_float64

_LOG_TWO_PI = math.log(2 * math.pi)
# Covariances are factored at once if they hold at most this many numbers, or are this small.
_EAGER_NUMBERS, _EAGER_POINTS = 1 << 20, 32


class GaussianPath(Distribution):
    """The values of a Gaussian process at `m` inputs: what `process(times)` returns.

    The law is `N(mean(times), K + diag(noise) + nugget I)`. Whatever the dtype of the results, `K`
    is computed and factored in float64. For the exponential kernel on a line, without
    observations, draws and densities take time linear in `m` and `K` is never formed. With
    any kernel, so do `mean` and `variance`: a large `K` is formed only when it is needed.

    Args:
        process: a `GaussianProcess`.
        times: inputs of shape `(m,)` or `(..., m, p)`, in any order.
        noise: the variance of independent noise on each value; it broadcasts against the values.
        nugget: a variance that keeps a nearly singular `K` positive definite; its axes are batch
            axes. The default is the size of float64 rounding: `3.6e-15` times the kernel's
            variance for each input and observation. On the linear route it is 0, or that of one
            input if some repeat. The attribute of this name holds what was used.

    Example:
        >>> process = rv.GaussianProcess(rv.kernels.SquaredExponential())
        >>> law = process(torch.linspace(500, 501, 513))
        >>> law.sample().shape, law.nugget
        (torch.Size([513]), tensor(1.8225e-12))
    """

    arg_constraints = {"nugget": stock.nonnegative}
    support = stock.real_vector
    has_rsample = True
    nugget = Parameter()

    def __init__(
        self,
        process: Process,
        times: TensorLike,
        noise: TensorLike = 0.0,
        validate_args: bool | None = None,
        *,
        nugget: TensorLike | None = None,
    ) -> None:
        validate = validating(validate_args)
        given = {"noise": noise} if nugget is None else {"noise": noise, "nugget": nugget}
        at = Evaluation(process, times, validate, **given)
        require_shape("times", at.points, "m", "p")
        count, dim = at.points.shape[-2:]
        noise, nugget = at.tensors["noise"], at.tensors.get("nugget")
        self.process, self.times = process, at.tensors["times"]
        super().__init__(
            {"process": process, "times": self.times, "noise": noise, "nugget": nugget},
            (count,),
            validate_args,
            batch_shapes={**at.shapes, "noise": per_point(noise, count).shape[:-1]},
            like=at.times,
        )
        if validate:
            require("noise", noise, stock.nonnegative)
        markov = process.kernel._is_exponential and dim == 1 and not at.conditioned
        self._covariance: DenseCovariance | DeferredCovariance | MarkovCovariance
        noise, nugget = in_float64(noise), None if nugget is None else in_float64(nugget)
        if markov:
            self._loc = at.prior_mean
            self._covariance, nugget = _markov(at, noise, nugget, process.kernel.ard, validate)
        else:
            nugget = NUGGET_PER_POINT * at.total_count * at.variance if nugget is None else nugget
            self._loc, self._covariance = _dense(at, nugget[..., None] + noise, validate)
        self._nugget = nugget.to(self._like.dtype)

    @property
    def mean(self) -> Tensor:
        return self._result(self._loc, 1)

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    def variance(self) -> Tensor:
        return self._result(self._covariance.diagonal(), 1)

    @property
    def scale_tril(self) -> Tensor:
        return self._result(self._covariance.factor(), 2)

    @property
    def covariance_matrix(self) -> Tensor:
        tril = self._covariance.factor()
        return self._result(linalg.symmetrize(tril @ tril.mT), 2)

    def entropy(self) -> Tensor:
        log_det, _ = self._covariance.terms(self._loc.new_zeros(self.event_shape))
        return self._result((log_det + self.event_shape[0] * (1 + _LOG_TWO_PI)) / 2, 0)

    def to_multivariate_normal(self) -> MultivariateNormal:
        """The same law in dense form, for its marginals, conditionals and affine images."""
        loc, tril = (each.to(self._like.dtype) for each in (self._loc, self._covariance.factor()))
        law = MultivariateNormal(loc, scale_tril=tril, validate_args=self._validate_args)
        return law.expand(self.batch_shape)

    def _result(self, tensor: Tensor, event_dim: int) -> Tensor:
        return self._expanded(tensor.to(self._like.dtype), event_dim)

    def _widened(self) -> "GaussianPath":
        law = self._shallow_copy()
        law._like = self._like.double()
        return law

    def _for_one_call(self) -> "GaussianPath":
        law = super()._for_one_call()
        if isinstance(self._covariance, DeferredCovariance):
            law._covariance = DenseCovariance(self._covariance.factor())
        return law

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        return (self._loc + self._covariance.draw(shape, generator)).to(self._like.dtype)

    def _log_prob(self, value: Tensor) -> Tensor:
        covariance = self._covariance
        if isinstance(covariance, DeferredCovariance):
            covariance = DenseCovariance(covariance.factor())
        is_dense = isinstance(covariance, DenseCovariance)
        fields = ("tril",) if is_dense else ("rate", "variance", "nugget", "gaps")

        def energy(value: Tensor, loc: Tensor, *tensors: Any) -> Tensor:
            rebuilt = covariance._replace(**dict(zip(fields, tensors)))
            log_det, quadratic = rebuilt.terms(value.double() - loc)
            return (log_det + quadratic + value.shape[-1] * _LOG_TWO_PI).to(value.dtype)

        tensors = self._loc, *(getattr(covariance, name) for name in fields)
        terms = _under_one_factor if is_dense and tensors[1].shape[:-2].numel() == 1 else None
        return -0.5 * score_in_blocks(
            energy, self._parameter_shape, value, *tensors, expansion=terms
        )


def _under_one_factor(value: Tensor, loc: Tensor, tril: Tensor) -> tuple[Tensor, Tensor]:
    """`-2 log_prob` as a product, for which each path and each mean is whitened once.

    They are not centred: a nearly singular factor would magnify a centre that is not smooth.
    """
    paths, means = (whiten(tril.reshape(tril.shape[-2:]), each) for each in (value, loc))
    offset = 2 * linalg.half_log_det(tril)[..., None] + value.shape[-1] * _LOG_TWO_PI
    return distance_terms(paths, means, offset)


def _dense(
    at: Evaluation, extra: Tensor, validate: bool
) -> tuple[Tensor, DenseCovariance | DeferredCovariance]:
    """The mean, and the covariance with `extra` on its diagonal."""
    count = at.points.shape[-2]
    if count <= _EAGER_POINTS or at.variance_shape.numel() * count <= _EAGER_NUMBERS:
        mean, matrix = at.posterior()
        return mean, DenseCovariance(factor(add_to_diagonal(matrix, extra), validate))
    mean, variance = at.moments()
    tril = Deferred(partial(_factor_of, at, extra, validate))
    return mean, DeferredCovariance(variance + extra, tril)


def _factor_of(at: Evaluation, extra: Tensor, validate: bool) -> Tensor:
    return factor(add_to_diagonal(at.posterior()[1], extra), validate)


def _markov(
    at: Evaluation, noise: Tensor, nugget: Tensor | None, ard: bool, validate: bool
) -> tuple[MarkovCovariance, Tensor]:
    points = at.points[..., 0]
    order, gaps = sort_points(points)
    if nugget is None:
        repeats = (gaps == 0).any(-1)
        # Without repeats the nugget is a constant 0, which the covariance can skip.
        nugget = gaps.new_zeros(())
        if not known_true(lambda: ~repeats, gaps):
            nugget = NUGGET_PER_POINT * at.variance * repeats.double()
    rate = (at.lengthscale if ard else at.lengthscale[..., None]).reciprocal()
    extra = nugget[..., None] + noise
    covariance = MarkovCovariance(points, rate, at.variance[..., None], extra, order, gaps)
    if validate and not known_true(lambda: gaps > 0, gaps):
        require_definite(covariance.terms(points.new_zeros(points.shape[-1]))[0].isfinite())
    return covariance, nugget


@register_divergence(GaussianPath, GaussianPath)
def _path_kl(p: GaussianPath, q: GaussianPath) -> Tensor:
    if p._like.dtype != q._like.dtype:  # without calling a float32 mean function again
        p, q = p._widened(), q._widened()
    p, q, shape = comparable(p, q)
    first, second = p._covariance.factor(), q._covariance.factor()
    ratio = linalg.solve_triangular(second, first, upper=False)
    _, distance = DenseCovariance(second).terms(p._loc - q._loc)
    spread = ratio.square().sum((-2, -1)) - p.event_shape[0]
    return ((spread + distance) / 2 - linalg.half_log_det(ratio)).to(p._like.dtype).expand(shape)
