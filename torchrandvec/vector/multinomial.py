"""The multinomial distribution."""

import pyro.distributions
import torch
from torch import Generator, Size, Tensor
from torch.distributions import constraints as stock

from ..core.distribution import Distribution, Parameter, once_per_call
from ..core.linalg import row_sums
from ..core.linalg.block_scores import score_in_blocks
from ..core.linalg.log_sums import cancels_safely, log_weights, weighted_logs
from ..core.noise import binomial
from ..core.parameters import TensorLike, as_tensor_like, as_tensors, exactly_one
from ..core.validation import require_shape, require_that, validating
from ..special.multigamma import multigamma_remainder
from .supports import Counts
from .weights import require_some_weight, shares, sum_of_others

# The counts up to which each dtype holds every whole number.
_FLOAT32_COUNTS, _FLOAT64_COUNTS = 2.0**24, 2.0**53 - 1
_ENTROPY_NODES = 64  # on either side of a count's mean


class Multinomial(Distribution, pyro.distributions.Multinomial):
    """The counts of `d` outcomes in `n` trials, with probability `n! prod(p_j^x_j / x_j!)`.

    The cost of a draw is bounded, however large `n` is.
    float32 cannot count past `2^24`: with a larger `n`, the law and its draws are float64.

    Args:
        total_count: the number of trials `n`, below `2^53`; it may differ across the batch.
        probs: non-negative weights of shape `(..., d)`. As in torch, `p` is their normalisation.
        logits: the logarithms of such weights, in their place; `-inf` rules an outcome out.

    Example:
        >>> rv.Multinomial([10, 10**6], [0.2, 0.3, 0.5]).sample().sum(-1).tolist()
        [10.0, 1000000.0]
    """

    arg_constraints = {
        "total_count": stock.nonnegative_integer,
        "probs": stock.independent(stock.nonnegative, 1),
        "logits": stock.real_vector,
    }

    total_count = Parameter()  # type: ignore[assignment]

    def __init__(
        self,
        total_count: TensorLike = 1,
        probs: TensorLike | None = None,
        logits: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        name, given = exactly_one(probs=probs, logits=logits)
        count, weights = as_tensors(**{"total_count": total_count, name: given})
        validate = validating(validate_args)
        self._count_bound = _FLOAT32_COUNTS if count.dtype == torch.float32 else _FLOAT64_COUNTS
        if isinstance(total_count, (int, float)):
            self._count_bound = total_count
        else:
            exact = as_tensor_like("total_count", total_count, count.double())
            self._count_bound = binomial.count_bound(exact, validate) or self._count_bound
        if self._count_bound > _FLOAT32_COUNTS:
            count = as_tensor_like("total_count", total_count, count.double())
            weights = as_tensor_like(name, given, count)
        require_shape(name, weights, "d")
        # Logits of -inf are valid, so the general check sees finite stand-ins for them.
        checked = weights.clamp_min(-1e38) if validate and logits is not None else weights
        super().__init__({"total_count": count, name: checked}, weights.shape[-1:], validate_args)
        self._arguments[name] = weights
        if validate:
            require_that("total_count", count, count <= _FLOAT64_COUNTS, "below 2^53")
            if logits is None:
                require_some_weight(name, weights)
            else:
                require_that(name, weights, weights.isfinite().any(-1), "finite in some entry")
        self._total_count, self._weights, self._are_logits = count, weights, logits is not None

    @stock.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> Counts:  # type: ignore[override]
        return Counts(self._total_count.detach())

    @property
    def probs(self) -> Tensor:
        return self._result(self._probs)

    @property
    def logits(self) -> Tensor:
        return self._result(self._logits)

    @property
    def param_shape(self) -> Size:
        return self.batch_shape + self.event_shape

    @property
    def mean(self) -> Tensor:
        return self._result(self._total_count[..., None] * self._probs)

    @property
    def variance(self) -> Tensor:
        probs = self._probs
        return self._result(self._total_count[..., None] * probs * sum_of_others(probs))

    def entropy(self) -> Tensor:
        """A sum over each count's binomial law, at a cost that does not grow with `n`."""
        n, p = self._total_count.double()[..., None, None], self._probs[..., None]
        q = sum_of_others(self._probs)[..., None]
        # The terms are smooth, so a step of a third of a standard deviation is exact to rounding.
        step = ((n * p * q).detach().sqrt() / 3).floor().clamp_min(1)
        offsets = torch.arange(-_ENTROPY_NODES, _ENTROPY_NODES + 1, device=p.device)
        x = (n * p).detach().round() + step * offsets
        possible = (x >= 0) & (x <= n) & ((p > 0) | (x == 0)) & ((q > 0) | (x == n))
        x = torch.where(possible, x, torch.where(q > 0, 0, n))
        own = _poisson_surprise(x, n, p, log_weights(p))
        others = _poisson_surprise(n - x, n, q, log_weights(q))
        whole = _factorial_remainder(n)
        chance = (whole - own - others).exp() * step * possible
        entropy = (chance * own).sum((-2, -1)) - whole[..., 0, 0]
        return self._expanded(entropy.to(self._like.dtype))

    @once_per_call
    def _probs(self) -> Tensor:
        return self._weights.double().softmax(-1) if self._are_logits else shares(self._weights)

    @once_per_call
    def _logits(self) -> Tensor:
        if self._are_logits:
            return self._weights.double().log_softmax(-1)
        return log_weights(self._probs)

    def _result(self, vector: Tensor) -> Tensor:
        return self._expanded(vector.to(self._like.dtype), 1)

    @property
    def _numbers_per_density(self) -> int:
        return self._parameter_shape.numel() + self.event_shape[0]

    def _draw(self, shape: Size, generator: Generator | None) -> Tensor:
        total, probs = self._total_count.double(), self._probs
        counts = binomial.multinomial(total, probs, shape, generator, self._count_bound)
        return counts.to(self._like.dtype)

    def _log_prob(self, value: Tensor) -> Tensor:
        x = value.double()
        n = row_sums(x)
        if cancels_safely(n, value.dtype):
            log_ways = (n + 1).lgamma() - row_sums((x + 1).lgamma())
            result = log_ways + weighted_logs(x, self._logits)
        else:  # independent Poisson counts, given their total
            batch = self._weights.shape[:-1]
            surprise = score_in_blocks(_total_surprise, batch, x, self._probs, self._logits)
            result = _factorial_remainder(n) - surprise
        return result.to(value.dtype)


def _factorial_remainder(x: Tensor) -> Tensor:
    """`log x! - (x log x - x)`, which is small however large `x` is."""
    positive = x.clamp_min(1)
    return (multigamma_remainder(positive, 1) + positive.log()).masked_fill(x == 0, 0)


def _total_surprise(x: Tensor, p: Tensor, log_p: Tensor) -> Tensor:
    return row_sums(_poisson_surprise(x, row_sums(x)[..., None], p, log_p))


def _poisson_surprise(x: Tensor, n: Tensor, p: Tensor, log_p: Tensor) -> Tensor:
    """Minus the log probability of `x` under Poisson(`n p`), without terms of size `x log x`."""
    absent, excluded = x == 0, log_p.isneginf()
    log_ratio = torch.where(absent | excluded, 0, log_p + (n / x.clamp_min(1)).clamp_min(1).log())
    deviance = torch.where(absent, n * p, x * (log_ratio.expm1() - log_ratio))
    return deviance.masked_fill(excluded & ~absent, torch.inf) + _factorial_remainder(x)
